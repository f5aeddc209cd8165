"""Checks that each optimizer gives the CPU's results on JAX's default device.

Run `python -m pfmd_optax.selftest`. It also times a step beside Adam's, and exits non-zero
on a mismatch. With only a CPU, it runs the program that a GPU would get in the GPU's place.
"""

import functools
import operator
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

import pfmd_optax as pfmd
from pfmd_optax._core import trees
from pfmd_optax._core.numerics import Sum, Tree
from pfmd_optax._streaming.filters import FilterState
from pfmd_optax._wrappers.average import AverageState

__all__ = ["main"]

_Optimizer: TypeAlias = optax.GradientTransformationExtraArgs
_STEPS, _HOSTILE_STEPS, _BATCH, _BOUND = 400, 48, 16, 4.0
_TOLERANCE = 0.01  # Of the largest entry. Rounding stays far below it.
_LOSS_TOLERANCE = 0.05  # In training, rounding feeds back into the gradients.
_LARGE = [(2048, 2048)] * 4 + [(2048,)] * 8


def _tuned(g: Any) -> _Optimizer:
    adam = optax.adam(optax.cosine_decay_schedule(1.0, _STEPS))
    return pfmd.tuned(optax.chain(optax.scale(_BOUND / g), adam))


def _with_a_loss(inner: _Optimizer, g: Any) -> _Optimizer:
    """Each step's gradient, clipped, is the target of a squared loss."""

    def update(updates: Tree, state: Any, params: Tree = None, **_: Any) -> Any:
        def loss(point: Tree) -> jax.Array:
            errors = jax.tree.map(lambda p, u: p + jnp.clip(u / g, -1, 1), point, updates)
            return g * optax.tree.norm(errors, squared=True)

        return inner.update(jax.grad(loss)(params), state, params, value_fn=loss)

    return optax.GradientTransformationExtraArgs(inner.init, update)


# Each takes the bound on the gradients. Those of the first table are also timed.
_TIMED: dict[str, Callable[[Any], _Optimizer]] = {
    "static": pfmd.static,
    "scale_free": lambda g: pfmd.scale_free(),
    "dynamic": lambda g: pfmd.dynamic(g, 2**16),
    "proven": lambda g: pfmd.proven(),
    "adaptive": lambda g: pfmd.adaptive(),
    "tracking": lambda g: pfmd.tracking(),
    "tuned": _tuned,
}
_OTHERS: dict[str, Callable[[Any], _Optimizer]] = {
    "scale_free, leaf": lambda g: pfmd.scale_free(norm="leaf"),
    "proven, shared": lambda g: pfmd.proven(shared=True),
    "proven_tracking": lambda g: pfmd.proven_tracking(),
    "optimistic": pfmd.optimistic,
    "centered_mirror_descent": lambda g: pfmd.centered_mirror_descent(
        pfmd.static_regularizer(g)._replace(inverse=None), pfmd.norm_penalty(g / 1e5)
    ),
    "clip_to_hints, leash, hinted": lambda g: pfmd.clip_to_hints(
        pfmd.leash(pfmd.hinted(norm="coordinate"))
    ),
    "magnitude_direction, ader": lambda g: pfmd.magnitude_direction(
        pfmd.static(g), pfmd.ader(g, _STEPS)
    ),
    "lazy": lambda g: pfmd.lazy(pfmd.static(2 * g), 2),
    "add, grid, dynamic_fixed": lambda g: pfmd.add(
        pfmd.grid(lambda x: pfmd.dynamic_fixed(g, x / g), [0.1, 0.2])
    ),
    "average, constrain": lambda g: pfmd.average(
        pfmd.constrain(pfmd.static(g), optax.projections.projection_non_negative)
    ),
    "incremental": lambda g: pfmd.incremental(pfmd.static(g)),
    "best_of": lambda g: _with_a_loss(
        pfmd.best_of(pfmd.grid(lambda x: optax.sgd(x / g), [0.01, 0.1])), g
    ),
    "kalman": lambda g: _with_a_loss(pfmd.kalman(1e-3), g),
    "streaming": lambda g: _with_a_loss(pfmd.streaming(), g),
}


def _network(x: Any) -> Tree:
    """The parameters, from 34 numbers. Compilers treat one-entry leaves apart."""
    layers = {"in": x[:16].reshape(2, 8), "shift": x[16:24], "out": x[24:32]}
    return {**layers, "bias": x[32:33], "unused": x[33]}


def _loss(params: Tree, points: jax.Array) -> jax.Array:
    """The logistic loss of a network that tells a disc from its outside."""
    hidden = jnp.tanh(jnp.dot(points, params["in"], precision="highest") + params["shift"])
    logits = jnp.dot(hidden, params["out"], precision="highest") + params["bias"]
    inside = jnp.sum((points - 0.5) ** 2, axis=1) < 1
    return optax.sigmoid_binary_cross_entropy(logits, inside).mean()


def _step(optimizer: Any, carry: Any, gradient: Tree) -> Any:
    updates, state = optimizer.update(gradient, carry[1], carry[0])
    return optax.apply_updates(carry[0], updates), state


def _run(make: Callable[[Any], _Optimizer], scale: Any, fed: Any, trains: Any) -> Any:
    """Trains, or else plays the gradients `fed`. Returns iterates, the loss and counts."""
    rng, optimizer = np.random.default_rng(0), make(_BOUND * scale)
    start = jnp.where(trains, rng.normal(0, 0.5, 34).astype("f"), 0)
    batches = jnp.asarray(rng.normal(size=(_STEPS, _BATCH, 2)), "float32")

    def body(t: jax.Array, carry: Any) -> Any:
        loss, found = jax.value_and_grad(_loss)(carry[0][0], batches[t])
        gradient = optax.tree.where(trains, found, _network(fed[t]))
        return _step(optimizer, carry[0], gradient), carry[1] + loss / _STEPS

    first = (_network(start), optimizer.init(_network(start))), jnp.float32(0)
    steps = jnp.where(trains, _STEPS, _HOSTILE_STEPS)
    (params, state), loss = jax.lax.fori_loop(0, steps, body, first)
    record = pfmd.diagnostics(state)
    counts = ravel_pytree((record.steps, record.skipped, record.member_skips))[0]
    return _iterates(optax.tree.sub(params, _network(start)), state), loss, counts


def _iterates(move: Tree, state: Any) -> jax.Array:
    """The move, and each iterate in the state whose fault the move could hide."""
    hidden = [x.mean for x in trees.find(state, AverageState)]
    for filters in trees.find(state, FilterState):
        each = range(len(filters.scale))
        hidden += [jax.tree.map(operator.itemgetter(i), filters.offsets) for i in each]
    return jnp.stack([ravel_pytree(x)[0] for x in (move, *hidden)])


def _hostile() -> Iterator[tuple[str, np.float32, np.ndarray]]:
    """Each stream's name, scale and gradients. The last entry is never above 1e-39."""
    noise = np.random.default_rng(0).normal(0.3, 0.2, (_HOSTILE_STEPS, 34)).astype("f")
    noise[:, -1] = 0
    rough, faint = noise.copy(), noise.copy()
    rough[:2], rough[10], rough[15, 0], rough[20, 1], rough[30, 32] = (
        0,
        0,
        1e6,
        np.nan,
        np.inf,
    )
    faint[0], faint[:, -1] = 1e-39, 1e-39
    for scale in np.array([1, 1e-11, 1e-25, 1e25], np.float32):
        yield f"gradients of size {scale:.0e}", scale, scale * rough
    yield "subnormal gradients", np.float32(1), faint


def _on_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    jitted, cpu = jax.jit(function), jax.devices("cpu")[0]
    return lambda *x: jax.device_get(jitted(*jax.device_put(x, cpu)))


def _on_device(function: Callable[..., Any], *example: Any) -> Callable[..., Any]:
    if jax.default_backend() == "cpu":
        anywhere = [jax.export.DisabledSafetyCheck.platform()]
        export = jax.export.export(
            jax.jit(function), platforms=["cuda"], disabled_checks=anywhere
        )
        function = export(*example).call
    jitted = jax.jit(function)
    return lambda *x: jax.device_get(jitted(*x))


def _differs(found: Any, expected: Any, tolerance: float = _TOLERANCE) -> bool:
    """True for NaN, too."""
    return not np.max(np.abs(found - expected)) <= tolerance * np.max(np.abs(expected))


def _small_faults(make: Callable[[Any], _Optimizer]) -> Iterator[str]:
    run = functools.partial(_run, make)
    training = np.float32(1), np.zeros((_HOSTILE_STEPS, 34), "f"), True
    runs = _on_device(run, *training), _on_cpu(run)
    for name, *inputs in _hostile():
        (moves, _, counts), (wanted, _, counted) = (x(*inputs, False) for x in runs)
        if any(map(_differs, moves, wanted)) or _differs(counts, counted, 0):
            yield name
    (moves, loss, counts), (_, wanted, _) = (x(*training) for x in runs)
    is_stuck = counts[0] < _STEPS or counts[1:].any() or not moves.any(axis=1).all()
    if is_stuck or _differs(loss, wanted, _LOSS_TOLERANCE):
        yield "training"


def _constant_hint_faults(optimizer: _Optimizer) -> Iterator[str]:
    """A GPU's h/h is below 1 for some h, which must not shrink the running sums."""

    def sums(hint: jax.Array) -> jax.Array:
        def body(t: jax.Array, carry: Any) -> Any:
            return _step(optimizer, carry, jnp.where(t % 2 == 0, hint, -hint))

        zero = jnp.zeros_like(hint)
        _, state = jax.lax.fori_loop(0, 2**12, body, (zero, optimizer.init(zero)))
        return jnp.stack([x.value for x in trees.find(state, Sum)])

    hints, each = np.linspace(1.001, 2, 48, dtype="f"), jax.vmap(sums)
    if not np.allclose(_on_device(each, hints)(hints), _on_cpu(each)(hints), rtol=2e-5):
        yield "a constant hint"


def _large_gradient() -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    return [1e-4 * rng.standard_normal(shape, dtype="f") for shape in _LARGE]


def _large_faults(optimizer: _Optimizer, gradient: Tree) -> Iterator[str]:
    def run(gradient: Tree) -> Any:
        def body(t: jax.Array, carry: Any) -> Any:
            return _step(optimizer, carry, [jnp.roll(x, t % 2, -1) for x in gradient])

        params = optax.tree.zeros_like(gradient)
        params, state = jax.lax.fori_loop(0, 4, body, (params, optimizer.init(params)))
        return ravel_pytree(params)[0], pfmd.diagnostics(state).step_size

    if any(map(_differs, _on_device(run, gradient)(gradient), _on_cpu(run)(gradient))):
        yield "a large model"


def _seconds(optimizer: Any, gradient: Tree) -> float:
    """A step's time with donated buffers: the median of several runs of 8 steps."""
    step = jax.jit(functools.partial(_step, optimizer), donate_argnums=0)
    gradient, params = jax.device_put(gradient), optax.tree.zeros_like(gradient)
    carry, times = (params, optimizer.init(params)), []
    for _ in range(4):
        begin = time.perf_counter()
        for _ in range(8):
            carry = step(carry, gradient)
        jax.block_until_ready(carry)
        times.append((time.perf_counter() - begin) / 8)
    return statistics.median(times[1:])


def main() -> None:
    """Prints a line for each optimizer, and raises `SystemExit` if any result differs."""
    try:
        jax.devices("cpu")
    except RuntimeError:
        sys.exit("The self-test needs JAX's CPU too. Add `cpu` to JAX_PLATFORMS.")
    if jax.default_backend() == "cpu":
        print("JAX finds only a CPU, so this compares the CPU's code with a GPU's, on it.")
    else:
        print(f"Comparing {jax.devices()[0].device_kind} with the CPU.")
    gradient, failed = _large_gradient(), []
    adam = _seconds(optax.adam(1e-3), gradient)
    size = optax.tree.size(gradient) / 1e6
    print(
        f"JAX {jax.__version__}. On {size:.0f}M parameters, Adam takes {adam * 1e3:.3g} ms."
    )
    print(f"\n{'':30}{'step over Adam':16}results")
    for name, make in (_TIMED | _OTHERS).items():
        faults, ratio = list(_small_faults(make)), ""
        if name in ("scale_free", "proven"):
            faults += _constant_hint_faults(make(_BOUND))
        if name in ("scale_free", "dynamic"):  # Their programs depend on the size.
            faults += _large_faults(make(_BOUND), gradient)
        if name in _TIMED:
            ratio = f"{_seconds(make(_BOUND), gradient) / adam:.2f}"
        verdict = f"DIFFER on {', '.join(faults)}" if faults else "agree"
        print(f"{name:30}{ratio:16}{verdict}", flush=True)
        failed += [name] if faults else []
    if failed:
        sys.exit(f"These differ from the CPU's results: {'; '.join(failed)}.")


if __name__ == "__main__":
    main()
