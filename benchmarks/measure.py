"""The losses of optimizers on one task: sweeps, shared programs and the cache."""

import collections
import hashlib
import pathlib
import pickle
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
import optax

from benchmarks import vowpal
from benchmarks.contenders import BASELINES, SETTINGS, Build, Contender
from benchmarks.filters import FILTERS
from benchmarks.suites import drift, linear
from benchmarks.task import Task

CACHE = pathlib.Path(".bench_cache")
_MARGIN, _WIDEST = 2, 40
_programs: dict[Hashable, Any] = {}


def losses(
    task: Task, build: Build, number: float, key: Hashable, padded: bool = True
) -> np.ndarray:
    """An array of seeds by measures. A run that diverges scores infinity."""
    program = _programs.setdefault(
        (task.train, build, key), jax.jit(lambda x, run: task.train(build(x, task), run))
    )
    runs = task.runs if padded else map(linear.unpadded, task.runs)
    found = np.array([program(np.float32(number), run) for run in runs], float)
    return np.where(np.isfinite(found), found, np.inf)


def forget_programs() -> None:
    """Thousands of them would exhaust the process's memory maps."""
    if len(_programs) > 100:
        _programs.clear()
        jax.clear_caches()


def _cached(task: Task, name: str, compute: Callable[[], Any]) -> Any:
    digest = hashlib.sha1(
        f"{task.name} {name} {jax.__version__} {optax.__version__}".encode()
    )
    for x in jax.tree.leaves(task.runs[0]):
        digest.update(np.asarray(x).ravel()[:4096].tobytes())
    file = CACHE / f"{digest.hexdigest()}.pickle"
    if not file.exists():
        CACHE.mkdir(exist_ok=True)
        file.write_bytes(pickle.dumps(compute()))
    return pickle.loads(file.read_bytes())


def _filtered(task: Task, name: str) -> dict[float, np.ndarray]:
    found = collections.defaultdict(list)
    for x, y in map(linear.examples, task.runs):
        for setting, predictions in FILTERS[name](x, y).items():
            errors = (predictions - y)[int(drift.UNSCORED * len(y)) :]
            found[setting].append([np.mean(np.nan_to_num(errors, nan=np.inf) ** 2)])
    return {k: np.array(x) for k, x in found.items() if len(x) == len(task.runs)}


def sweep(task: Task, baseline: str) -> dict[float, np.ndarray]:
    """The losses on a half-decade grid, widened until no best rate is near an edge.

    A filter or a peer has a grid of its own.
    """
    if baseline in SETTINGS:
        build, values = SETTINGS[baseline]
        return _cached(
            task, baseline, lambda: {x: losses(task, build, x, ()) for x in values}
        )
    if baseline in FILTERS:
        return _cached(task, baseline, lambda: _filtered(task, baseline))

    def compute() -> dict[float, np.ndarray]:
        found: dict[int, np.ndarray] = {}
        wanted = set(task.first_rates)
        while missing := wanted - set(found):
            found |= {
                k: losses(task, BASELINES[baseline], 10 ** (k / 2), ()) for k in missing
            }
            grid = sorted(found)
            for means in np.transpose([found[k].mean(axis=0) for k in grid]):
                # If it is best not to learn at all, the loss levels off at small rates.
                level = (
                    np.isclose(means[0], means[:2], rtol=1e-4).all() and task.floor is None
                )
                best = grid[np.argmin(means)]
                if not (level and np.isclose(means[0], means.min(), rtol=1e-4)):
                    wanted |= set(range(best - _MARGIN, best + _MARGIN + 1))
            if len(wanted) > _WIDEST:
                raise RuntimeError(f"{baseline} has no best rate on {task.name}.")
        return {10 ** (k / 2): found[k] for k in sorted(found)}

    return _cached(task, baseline, compute)


def at_its_best(task: Task, names: tuple[str, ...]) -> np.ndarray:
    """The losses at the best setting, which is chosen for each measure apart."""
    found = np.array([x for name in names for x in sweep(task, name).values()])
    best = found.mean(axis=1).argmin(axis=0)
    return np.transpose([found[setting, :, i] for i, setting in enumerate(best)])


def _gradient_bound(task: Task) -> float:
    """The largest gradient at the start, a favour to the learners that need a bound."""
    params, data, stream, steps = task.runs[0]
    gradients = jax.vmap(jax.grad(linear.objective), (None, 0, None))(params, stream, data)
    return float(jax.vmap(optax.tree.norm)(gradients)[:steps].max())


def contend(task: Task, name: str, contender: Contender) -> np.ndarray:
    def compute() -> np.ndarray:
        if contender.bounded:
            return losses(task, contender.build, _gradient_bound(task), task.steps)
        return losses(task, contender.build, 0.0, (), contender.padded)

    return compute() if contender.ours else _cached(task, name, compute)


def vowpal_wabbit(task: Task) -> np.ndarray:
    return _cached(task, "Vowpal", lambda: np.array([vowpal.train(x) for x in task.runs]))
