"""What each constant of the heuristics and of `streaming` earns, on the tuning halves.

Run `python -m benchmarks.ablation`, with names of optimizers to run only those. A row turns
one mechanism off, or moves a constant that cannot be turned off.
"""

import contextlib
import functools
import pkgutil
import sys
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import optax

from benchmarks import learning, measure, report, summary
from benchmarks.contenders import CONTENDERS
from benchmarks.suites import linear
from benchmarks.task import Task
from pfmd_optax._heuristics.tracking import rule as tracking

_NEVER = 1e9
_TUNED: list[tuple[str, Any]] = [
    ("_heuristics.tuned.search._CAUTION", 1.0),
    ("_heuristics.tuned.search._HORIZON", 10.0),
    ("_heuristics.tuned.search._FASTEST", 1.0),
    ("_heuristics.tuned.search._GAIN", 1.0),
    ("_heuristics.tuned.search._CHANCE", -_NEVER),
    ("_heuristics.tuned.search._STRIDE", _NEVER),
    ("_heuristics.tuned.search._LEAST_SIZE", 1e-3),
    ("_heuristics.tuned.search._FEW", 0.0),
    ("_heuristics.tuned.search._NEAR", _NEVER),
    ("_heuristics.tuned.search._AGREEMENT", 1.0),
    ("_heuristics.tuned.search._BOOST_POWER", 0.0),
    ("_heuristics.tuned.search._BOOST_WINDOW", _NEVER),
]
# For each optimizer, its suites and the changes to try.
CHANGES: dict[str, tuple[list[str], list[tuple[str, Any]]]] = {
    **{
        f"tuned({base})": (["nonconvex"], _TUNED)
        for base in ("Adam, cosine", "AdamW", "Muon", "momentum")
    },
    "adaptive": (
        ["convex"],
        [
            ("_heuristics.adaptive.rule._K", 1.5),
            ("_heuristics.adaptive.rule._ALPHA", 1.0),
            ("_heuristics.adaptive.rule.SHARING", 0.0),
            ("_heuristics.adaptive.rule.SHARING_POWER", 1.0),
            ("_heuristics.adaptive.rule._HEADROOM", 1.0),
            ("_heuristics.adaptive.rule._RARE_HEADROOM", 8.0),
            ("_heuristics.adaptive.rule._WARY_ROUNDS", _NEVER),
            ("_heuristics.adaptive.rule._LARGE", _NEVER),
            ("_heuristics.adaptive.damping._GAIN", 0.0),
            ("_heuristics.adaptive.damping._FALL", 0.0),
            ("_heuristics.adaptive.damping._RISE", 0.0),
            ("_heuristics.adaptive.damping._RANGE", 1.0),
            ("_heuristics.adaptive.damping._WINDOW", 10.0),
            ("_heuristics.adaptive.damping._TRACE_KEEP", 0.0),
            ("_heuristics.heuristic.GROWTH", _NEVER),
        ],
    ),
    "tracking": (
        ["drift"],
        [
            ("_heuristics.tracking.rule._FIRST_STEP", 0.1),
            ("_heuristics.tracking.rule._AGREEMENT_WINDOW", 10),
            ("_heuristics.tracking.rule._LEAST_DISAGREEMENT", 0.0),
            ("_heuristics.tracking.rule._FIRST_LEAK", 0.25),
            ("_heuristics.tracking.rule._MOST_LEAK", 0.05),
            ("_heuristics.tracking.rule._LEAST_LEAK", 0.25),
            ("_heuristics.tracking.rule.LARGEST", _NEVER),
            ("_heuristics.tracking.rule._SEARCH", 0.0),
            ("_heuristics.tracking.delay._RISE", _NEVER),
            ("_heuristics.tracking.rule._SETTLING", 0.0),
            ("_heuristics.tracking.rule._SETTLING_ROUNDS", 1.0),
            ("_heuristics.tracking.rule._SLOW", tracking._SLOW._replace(gain=0.0)),
            ("_heuristics.tracking.rule._FAST", tracking._FAST._replace(gain=0.0)),
            ("_heuristics.tracking.rule._FAST", tracking._FAST._replace(leak=0.0)),
            ("_heuristics.tracking.rule._OWN", tracking._OWN._replace(gain=0.0)),
        ],
    ),
    "streaming": (
        ["convex", "drift", "real", "generated", "batched", "dirty"],
        [
            ("_streaming.streaming._STEADY_PRIOR", 0.01),
            ("_streaming.streaming._FILTER_PRIOR", 0.3),
            ("_streaming.streaming._ADAPTIVE_PRIOR", 1e-30),
            ("_streaming.streaming._CORRECTED_PRIOR", 1e-30),
            ("_streaming.streaming._DRIFTS", (1e-5, 1e-3, 1e-3, 0.1, 0.1, 10.0)),
            ("_streaming.hedge._POWER", 0),
            ("_streaming.mixture._LEAST_GAP", 0.0),
            ("_streaming.outliers._GROWTH", 1e20),
            ("_streaming.filters._FIRST_VARIANCE", 10.0),
            ("_streaming.filters._BATCH_VARIANCE", 0.0),
            ("_streaming.filters._DIFFUSE_VARIANCE", 1.0),
            ("_streaming.filters._WAIT", 0),
            ("_streaming.filters.FLOOR", 0.0),
            ("_streaming.filters._SUFFICIENT", -_NEVER),
            ("_streaming.filters._FAST", _NEVER),
            ("_streaming.filters._LEAD", _NEVER),
            ("_streaming.confidence._NEGLIGIBLE", 0.0),
            ("_streaming.outliers._SHORTEST", _NEVER),
            ("_streaming.walls._FIRST_ROUNDS", 0),
            ("_streaming.walls._SURPRISE", _NEVER),
        ],
    ),
}
_MOST_WEIGHTS = 40  # For an optimizer that keeps a matrix. Larger tasks would take hours.


def _changed(name: str, chosen: jax.Array, task: Task) -> optax.GradientTransformation:
    """The optimizer with one change. The choice is traced, so all share a program."""
    suites, changes = CHANGES[name]
    build = functools.partial(CONTENDERS[suites[0]][name].build, 0.0, task)

    def update(*arguments: Any, **extra: Any) -> Any:
        with contextlib.ExitStack() as stack:
            for i, (constant, value) in enumerate(changes):
                target = f"pfmd_optax.{constant}"
                pick = functools.partial(jnp.where, chosen == i)
                stack.enter_context(
                    mock.patch(
                        target, jax.tree.map(pick, value, pkgutil.resolve_name(target))
                    )
                )
            return optax.with_extra_args_support(build()).update(*arguments, **extra)

    return optax.GradientTransformationExtraArgs(build().init, update)


_BUILDS = {name: functools.partial(_changed, name) for name in CHANGES}


def _contend(suite: str, half: str, task: Task, name: str) -> learning.Results:
    labels = [
        f"{constant.partition('.')[2]} = {value}" for constant, value in CHANGES[name][1]
    ]
    contender = CONTENDERS[suite][name]
    padded = contender.padded
    if not padded and optax.tree.size(linear.unpadded(task.runs[0]).params) > _MOST_WEIGHTS:
        return {}
    return {
        label: (measure.losses(task, _BUILDS[name], i, (), padded), contender.against)
        for i, label in enumerate([name, *labels], start=-1)
    }


if __name__ == "__main__":
    report.machine()
    for name in sys.argv[1:] or CHANGES:
        contend = functools.partial(_contend, name=name)
        summary.show(learning.run(CHANGES[name][0], ["tuning"], contend))
