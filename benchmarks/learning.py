"""Loss over that of the best baseline with its rate tuned in hindsight.

`python -m benchmarks.learning` runs the held-out halves, and writes docs/results.csv and
the figures. With options it only prints a summary, unless `--save` is among them.
"""

import argparse
import functools
import multiprocessing
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np

from benchmarks import measure, report, summary, vowpal
from benchmarks.contenders import CONTENDERS, SWEPT_PEERS
from benchmarks.suites import (
    batched,
    convex,
    dirty,
    drift,
    generated,
    nonconvex,
    real,
    sparse,
)
from benchmarks.task import Task

SUITES: dict[str, Any] = {
    "convex": convex,
    "drift": drift,
    "real": real,
    "generated": generated,
    "batched": batched,
    "dirty": dirty,
    "sparse": sparse,
    "nonconvex": nonconvex,
}
# Each optimizer's losses by seed and measure, and the baselines that it is compared with.
Results = dict[str, tuple[np.ndarray, tuple[str, ...]]]
Contend = Callable[[str, str, Task], Results]
HALVES = ("tuning", "held-out")


@functools.cache
def _tasks(suite: str) -> dict[str, list[Task]]:
    return SUITES[suite].tasks()


def _contend(suite: str, half: str, task: Task, names: list[str]) -> Results:
    chosen = {
        name: contender
        for name, contender in CONTENDERS[suite].items()
        if not names or name in names
    }
    results = {k: (measure.contend(task, k, v), v.against) for k, v in chosen.items()}
    if suite == "convex" and not names and vowpal.applies(task.runs[0]):
        against = CONTENDERS[suite]["adaptive"].against
        results[summary.VOWPAL] = measure.vowpal_wabbit(task), against
    against = next(iter(CONTENDERS[suite].values())).against
    for name, settings in SWEPT_PEERS.get(suite, {}).items():
        if not names or name in names:
            results[name] = measure.at_its_best(task, settings), against
    return results


def _rows(suite: str, half: str, task: Task, results: Results) -> Iterator[summary.Row]:
    groups = {against for _, against in results.values()}
    sweeps = {name: measure.sweep(task, name) for group in groups for name in group}
    every = [x for x, _ in results.values()] + [
        x for s in sweeps.values() for x in s.values()
    ]
    offset = 0.0 if task.floor is None else np.min(every) - task.floor

    for i, scored in enumerate(SUITES[suite].MEASURES):
        offset -= task.least * (scored == SUITES[suite].MEASURES[-1])
        for name, (losses, against) in results.items():
            means = {(b, r): x[:, i].mean() for b in against for r, x in sweeps[b].items()}
            baseline, rate = min(means, key=means.__getitem__)
            best = sweeps[baseline][rate][:, i] - offset
            yield summary.Row(
                suite, half, scored, task.name, name, baseline, rate,
                losses[:, i] - offset, best,
            )  # fmt: skip


def _work(job: tuple[str, str, int, Contend]) -> list[summary.Row]:
    suite, half, index, contend = job
    task = _tasks(suite)[half][index]
    rows = list(_rows(suite, half, task, contend(suite, half, task)))
    del task.__dict__["runs"]
    measure.forget_programs()
    return rows


def _take_a_core(cores: Any) -> None:
    """These programs are too small for XLA's threads, so each core runs its own."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})


def on_all_cores(work: Callable[[Any], Any], jobs: Sequence[Any]) -> list[Any]:
    # XLA's older CPU emitters compile faster. JAX 0.12 refuses the flag.
    if jax.__version_info__ < (0, 11):
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
    context = multiprocessing.get_context("spawn")
    usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0, 1}
    cores = context.Queue()
    for core in usable:
        cores.put(core)
    results = []
    with ProcessPoolExecutor(len(usable), context, _take_a_core, (cores,)) as pool:
        for result in pool.map(work, jobs):
            results.append(result)
            print(f"{len(results)} of {len(jobs)} tasks", end="\r", file=sys.stderr)
    return results


def run(suites: list[str], halves: list[str], contend: Contend) -> list[summary.Row]:
    jobs = [
        (s, h, i, contend) for s in suites for h in halves for i in range(len(_tasks(s)[h]))
    ]
    return [row for rows in on_all_cores(_work, jobs) for row in rows]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suite", nargs="+", choices=SUITES)
    parser.add_argument("--half", nargs="+", choices=HALVES)
    parser.add_argument("--only", nargs="+", metavar="OPTIMIZER")
    parser.add_argument("--save", action="store_true", help="replace these rows in docs/")
    asked = parser.parse_args()
    report.machine()
    contend = functools.partial(_contend, names=asked.only or [])
    rows = run(asked.suite or list(SUITES), asked.half or ["held-out"], contend)
    summary.show(rows)
    if asked.save:
        summary.save(summary.with_saved(rows))
    elif not any(vars(asked).values()):
        summary.save(rows)


if __name__ == "__main__":
    main()
