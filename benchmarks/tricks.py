"""What each trick in `_core/backend/` earns: a cost without it, over the cost with it.

Run `python -m benchmarks.tricks`, with names of tricks to run only those.
"""

import contextlib
import sys
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax.numpy as jnp
import optax

from benchmarks import report, speed
from pfmd_optax._core.backend import conditions, elementary, packing, sums, tracing

_WORKLOADS: dict[str, tuple[Any, ...]] = {
    "step": (speed.layers(16), 32),
    "64 seeds": ([(1000,)], 7, 200, 64),
    "192 leaves": (speed.transformer(12), 8),
}


def _on_accelerators(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function as it is for platforms other than the CPU."""

    def replacement(*args: Any, **kwargs: Any) -> Any:
        module = sys.modules[function.__module__]
        with mock.patch.object(module, "by_platform", lambda _, other, *x: other(*x)):
            return function(*args, **kwargs)

    return replacement


def _reduction(x: Any, weights: Any = None) -> Any:
    if weights is not None:
        x *= weights.reshape(weights.shape + (1,) * (x.ndim - weights.ndim))
    return x.sum(0)


# Each trick, its plain replacement or None for the accelerators' path, and where it counts.
TRICKS: list[tuple[Any, Any, str, list[str]]] = [
    (conditions.when, None, "step", ["static", "dynamic"]),
    (conditions._in_any_run, lambda x: x, "64 seeds", ["static", "adaptive"]),
    (conditions.if_needed, None, "step", ["adaptive"]),
    (conditions.in_order, None, "step", ["proven", "tracking"]),
    (conditions.after, None, "step", ["static"]),
    (sums.totals, None, "step", ["adaptive"]),
    (sums.norm_at_any_scale, None, "step", ["static"]),
    (sums.sum_members, _reduction, "step", ["dynamic"]),
    (sums.for_member, lambda x, _: x, "step", ["proven_tracking"]),
    (elementary.expm1, jnp.expm1, "step", ["proven_tracking"]),
    (sums._pairwise, sum, "192 leaves", ["static", "adaptive"]),
    (tracing.traced_once, lambda f: f, "192 leaves", ["adaptive"]),
    (packing.call_packed, lambda f, *x: f(*x), "192 leaves", ["static", "proven"]),
]


def _without(trick: Any, plain: Any, name: str) -> optax.GradientTransformation:
    optimizer, replacement = speed.ours()[name], plain or _on_accelerators(trick)
    attribute: str = trick.__name__

    def update(*arguments: Any) -> Any:
        modules = [v for k, v in sys.modules.items() if k.startswith("pfmd_optax")]
        with contextlib.ExitStack() as stack:
            for module in modules:
                if vars(module).get(attribute) is trick:
                    stack.enter_context(mock.patch.object(module, attribute, replacement))
            return optimizer.update(*arguments)

    return optax.GradientTransformation(optimizer.init, update)


def _row(trick: Any, plain: Any, workload: str, name: str) -> list[str]:
    # `compare` divides by the entry that is named "adam".
    pair = {"adam": speed.ours()[name], "without": _without(trick, plain, name)}
    ours, other = speed.compare(pair, *_WORKLOADS[workload])
    return [trick.__name__, name, workload, other[3], other[7], f"{ours[5]} to {other[5]}"]


if __name__ == "__main__":
    report.machine()
    chosen = [x for x in TRICKS if x[0].__name__ in sys.argv[1:] or not sys.argv[1:]]
    rows = [_row(*x[:3], name) for x in chosen for name in x[3]]
    header = ["without", "optimizer", "workload", "step", "compile", "temporary"]
    report.table("tricks", header, rows)
