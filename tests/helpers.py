"""Streams and loops that the tests share."""

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

enable_x64 = jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64

ROUNDS = 1200
NORMS = ["global", "leaf", "coordinate"]
BLOCKS = {
    "global": [slice(0, 8)],
    "leaf": [slice(0, 3), slice(3, 7), slice(7, 8)],
    "coordinate": [slice(i, i + 1) for i in range(8)],
}


# These undo the flags of conftest.py.
_DEFAULT_FLAGS = (
    {"xla_cpu_use_fusion_emitters": True, "xla_cpu_parallel_codegen_split_count": 32}
    if jax.__version_info__ < (0, 11)
    else None
)


def compiled(function, *arguments, **options):
    """As a user's `jit` compiles it: optimized, with XLA's default flags."""
    assert not jax.config.read("jax_disable_most_optimizations")
    return jax.jit(function, **options).lower(*arguments).compile(_DEFAULT_FLAGS)


def as_tree(x):
    """Eight numbers as three leaves."""
    return {"a": x[:3], "b": [x[3:7].reshape(2, 2), x[7]]}


def flat(tree):
    return ravel_pytree(tree)[0]


def varied_stream():
    """Zeros, a long faint push, a strong reversal, a spike and loud noise.

    With a bound near 1, the faint push takes the mirror map to its linear branch.
    """
    rng = np.random.default_rng(0)
    gradients = rng.normal(0, 0.003, (ROUNDS, 8))
    gradients[:900] += [0.1, *rng.uniform(-0.01, 0.01, 7)]
    gradients[900:1150] += [-0.3, *rng.uniform(-0.2, 0.2, 7)]
    gradients[1150:] = rng.normal(0, 0.7, (50, 8))
    gradients[:2], gradients[2, 0], gradients[1000, :4] = 0, 1, 5
    return gradients


def step(optimizer, params, state, gradient, **extra):
    updates, state = optimizer.update(gradient, state, params, **extra)
    return optax.apply_updates(params, updates), state


def feed(optimizer, params, gradients, **extras):
    """The parameters after each of the stacked gradients, and the last state."""

    def body(carry, item):
        carry = step(optimizer, *carry, item[0], **item[1])
        return carry, carry[0]

    carry = params, optimizer.init(params)
    (_, state), path = jax.lax.scan(body, carry, (gradients, extras))
    return path, state


def offsets(optimizer, gradients, **extras):
    """The iterates for gradients of shape (T, 8), played on a tree away from zero."""
    start = jnp.linspace(-1, 1, 8)
    path, _ = feed(optimizer, as_tree(start), jax.vmap(as_tree)(gradients), **extras)
    return np.asarray(jax.vmap(flat)(path) - start)


def assert_transcribes(optimizer, reference, norm, cases, extras=None, first=1, **options):
    gradients, met = varied_stream(), set()
    gradients[2] *= first
    blocks = [list(reference(gradients[:, b], met, **options)) for b in BLOCKS[norm]]
    expected = np.concatenate(blocks, axis=1)
    assert met >= set(cases)
    assert np.abs(expected).max() > 1e-3
    found = offsets(optimizer, gradients, **extras or {})
    # The update that leaves a large iterate is rounded at that iterate's size.
    before = np.abs(np.roll(expected, 1, axis=0))
    assert np.all(
        np.abs(found - expected) <= 1e-8 * np.abs(expected) + 1e-13 * (1 + before)
    )


def descend(optimizer, params, steps, target=3.0, **extra):
    """The last parameters and state on the gradient p − target."""

    def body(carry, _):
        gradient = jax.tree.map(lambda p: p - target, carry[0])
        return step(optimizer, *carry, gradient, **extra), None

    return jax.lax.scan(body, (params, optimizer.init(params)), length=steps)[0]


def all_finite(tree):
    return all(np.isfinite(np.asarray(x, complex)).all() for x in jax.tree.leaves(tree))


def import_nnx():
    """Skips the test if JAX is too new for NNX, which imports its private names."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)
