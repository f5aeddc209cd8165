"""Loss over that of the best baseline with its rate tuned in hindsight.

Run `python -m benchmarks.learning`, with names of suites to run only those.
"""

import sys
from collections.abc import Callable

import jax
import numpy as np
import optax

import pfmd_optax as pfmd
from benchmarks import report, tasks

RATES = [*10 ** np.arange(-5, 2.6, 0.5)]
Optimizers = dict[str, optax.GradientTransformation]


def losses(
    task: tasks.Task,
    build: Callable[[float], optax.GradientTransformation],
    rates: list[float],
) -> np.ndarray:
    """The mean over the seeds for each rate. A run that diverges scores infinity."""
    score = jax.jit(lambda rate, run: task.score(build(rate), run))
    means = np.array([np.mean([score(rate, run) for run in task.runs]) for rate in rates])
    return np.where(np.isfinite(means), means, np.inf)


def gradient_bound(task: tasks.Task) -> float:
    """The largest gradient at the start, a favour to the learners that need a bound."""
    params, batches = task.runs[0]
    norms = jax.lax.map(
        lambda batch: optax.tree.norm(jax.grad(task.objective)(params, batch)), batches
    )
    return float(norms.max())


def contenders(task: tasks.Task, schedule: optax.Schedule, recipe: str) -> Optimizers:
    bound, contrib = gradient_bound(task), optax.contrib
    scaled = optax.scale_by_schedule(schedule)
    recipes = {
        "adaptive": pfmd.adaptive(),
        "tracking": pfmd.tracking(),
        "tuned": pfmd.tuned(optax.adam(schedule)),
    }
    return {
        recipe: recipes[recipe],
        "cocob": optax.chain(contrib.cocob(), scaled),
        "dog": contrib.dog(schedule),
        "dowg": contrib.dowg(schedule),
        "prodigy": contrib.prodigy(schedule),
        "dadapt_adamw": contrib.dadapt_adamw(schedule),
        "mechanize(adam)": contrib.mechanize(optax.adam(schedule)),
        "static": optax.chain(pfmd.static(bound), scaled),
        "dynamic": optax.chain(pfmd.dynamic(bound, task.steps), scaled),
        "optimistic": optax.chain(pfmd.optimistic(bound), scaled),
        "scale_free": optax.chain(pfmd.scale_free(), scaled),
    }


def evaluate(task: tasks.Task, recipe: str) -> tuple[str, dict[str, float]]:
    """The best baseline, and each contender's loss over its loss."""
    baselines = {"SGD": optax.sgd, "AdaGrad": optax.adagrad, "Adam": optax.adam}
    schedule = optax.constant_schedule(1.0)
    if recipe == "tuned":
        baselines = {"Adam": optax.adam}
        schedule = optax.cosine_decay_schedule(1.0, task.steps)

    def sweep(make: Callable[..., optax.GradientTransformation]) -> np.ndarray:
        return losses(task, lambda rate: make(lambda t: rate * schedule(t)), RATES)

    def loss(optimizer: optax.GradientTransformation) -> float:
        return losses(task, lambda _: optimizer, [1.0])[0]

    sweeps = {name: sweep(make) for name, make in baselines.items()}
    winner = min(sweeps, key=lambda name: sweeps[name].min())
    best, rate = sweeps[winner].min(), RATES[sweeps[winner].argmin()]
    ratios = {k: loss(v) / best for k, v in contenders(task, schedule, recipe).items()}
    return f"{best:.3g} ({winner}, {rate:.0e})", ratios


SUITES = {
    "convex": (tasks.convex, "adaptive"),
    "convex-held-out": (tasks.convex_held_out, "adaptive"),
    "drifting": (tasks.drifting, "tracking"),
    "drifting-held-out": (tasks.drifting_held_out, "tracking"),
    "neural": (tasks.neural, "tuned"),
    "neural-small": (tasks.neural_small, "tuned"),
    "neural-held-out": (tasks.neural_held_out, "tuned"),
}


def run(suite: str) -> None:
    make_tasks, recipe = SUITES[suite]
    results = {task.name: evaluate(task, recipe) for task in make_tasks()}
    ratios = np.array([list(found.values()) for _, found in results.values()])
    labels = [[name, best] for name, (best, _) in results.items()]
    rows = [
        [*label, *(f"{x:.2f}" if x < 100 else f"{x:.0e}" for x in row)]
        for label, row in zip(
            [*labels, ["**geometric mean**", ""]],
            [*ratios, np.exp(np.log(ratios).mean(axis=0))],
            strict=True,
        )
    ]
    names = next(iter(results.values()))[1]
    report.table(suite, ["task", "best baseline", *names], rows)


if __name__ == "__main__":
    report.machine()
    for name in sys.argv[1:] or SUITES:
        run(name)
