"""The ends of float32's range, and large models, compiled as a user compiles them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pfmd_optax as pfmd
from tests.helpers import all_finite, compiled, descend, feed, step


def fed(optimizer, params, gradients):
    return compiled(functools.partial(feed, optimizer, params), gradients)(gradients)


@pytest.mark.parametrize(
    "optimizer",
    [pfmd.static(1.0), pfmd.dynamic(1.0, 64), pfmd.scale_free(), pfmd.optimistic(1.0)],
    ids=["static", "dynamic", "scale_free", "optimistic"],
)
def test_sums_keep_growing_past_the_spacing(optimizer):
    """From a state as it is after 2²⁵ steps, where a plain sum would stand still."""

    def is_sum(node):
        return type(node).__name__ == "Sum"

    def sums(state):
        return [x for x in jax.tree.leaves(state, is_leaf=is_sum) if is_sum(x)]

    _, state = feed(optimizer, 0.0, jnp.ones(1))
    state = jax.tree.map(
        lambda x: x._replace(value=jnp.float32(2**25)) if is_sum(x) else x,
        state,
        is_leaf=is_sum,
    )
    resumed = optax.GradientTransformation(lambda _: state, optimizer.update)
    _, after = fed(resumed, 0.0, jnp.resize(jnp.array([1.0, -1.0]), 4000))
    assert sums(after) and all(total.value >= 2**25 + 990 for total in sums(after))


@pytest.mark.slow
def test_two_to_the_25_steps():
    optimizer, steps = pfmd.static(1.0), 2**25

    def body(t, carry):
        return step(optimizer, *carry, jnp.where(t % 2 == 0, 0.7, -0.7))

    _, state = compiled(
        lambda: jax.lax.fori_loop(0, steps, body, (0.0, optimizer.init(0.0)))
    )()
    assert pfmd.diagnostics(state).steps == state.learner.rounds == steps
    np.testing.assert_allclose(state.learner.sums["squares"].value, 0.49 * steps, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [
        pfmd.scale_free(),
        pfmd.proven(),
        pfmd.proven(shared=True),
        pfmd.adaptive(),
        pfmd.tracking(),
    ],
)
def test_the_supported_range_of_gradients(optimizer):
    gradients = np.random.default_rng(0).normal(1, 1, (100, 4)).astype(np.float32)
    path = compiled(lambda x: feed(optimizer, jnp.zeros(4), x)[0], gradients)
    for scale in (1e-30, 1e30):
        np.testing.assert_allclose(path(scale * gradients), path(gradients), rtol=1e-3)


def test_beyond_that_range():
    def one(size):
        path, state = fed(pfmd.static(1.0), jnp.zeros(2), jnp.full((1, 2), size))
        assert all_finite(state)
        return path[0], pfmd.diagnostics(state)

    np.testing.assert_allclose(one(1e37)[0], one(1.0)[0], rtol=1e-6)
    assert one(3e38)[1].skipped == 1
    assert not one(1e-42)[0].any()


def test_large_models_are_measured_at_some_steps():
    params, optimizer = jnp.ones(2**17 + 1), pfmd.add(optax.sgd(0.01))
    at_32, state = descend(optimizer, params, 32)
    found = pfmd.diagnostics(state)
    np.testing.assert_allclose(found.distance, jnp.linalg.norm(at_32 - 1), rtol=1e-4)
    np.testing.assert_allclose(found.step_size, 0.01, rtol=1e-4)
    assert (
        pfmd.diagnostics(step(optimizer, at_32, state, params)[1]).distance
        == found.distance
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("optimizer", "copies"),
    [
        (pfmd.static(1.0), 2),
        (pfmd.scale_free(), 2),
        (pfmd.static(1.0, norm="coordinate"), 3),
        (pfmd.dynamic(1.0, 65_536), 9),
        (pfmd.lazy(pfmd.dynamic(8.0, 65_536), 8), 11),
        (pfmd.proven(), 5),
        (pfmd.proven_tracking(), 10),
        (pfmd.adaptive(), 3),
        (pfmd.tracking(), 6),
        (pfmd.tuned(optax.adam(1.0)), 5),
        (pfmd.proven(shared=True), 5),
    ],
)
def test_state_size_and_no_copy_of_it(optimizer, copies):
    extra = {"value": 1.0}  # It is ignored, and must cost nothing.
    params = [jax.ShapeDtypeStruct((256, 512), jnp.float32)] * 6
    state, size = jax.eval_shape(optimizer.init, params), 6 * 2**17
    assert sum(x.size for x in jax.tree.leaves(state)) // size == copies
    if jax.default_backend() != "cpu":
        pytest.skip("`make bench-accelerators` has an accelerator's temporary memory.")
    if jax.__version_info__ < (0, 10):
        pytest.skip("Older JAX writes out the terms of every sum, as the manual says.")

    def train(params, state, gradient, extra):
        return step(optimizer, params, state, gradient, **extra)

    program = compiled(train, params, state, params, extra, donate_argnums=(0, 1))
    # The tether holds the gradient that it allows, and the gap that it leaves open.
    tether = 0 if optimizer.learner.follows else 2
    assert program.memory_analysis().temp_size_in_bytes < 4 * size * (1 + tether)
