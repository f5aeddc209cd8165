"""What a learning task is, and the training loop that most of them share."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks import schedule_free_plus

Objective = Callable[[Any, Any, Any], jax.Array]


class Run(NamedTuple):
    """One seed of a task. All of it is traced, so tasks of one shape share a program.

    Attributes:
        params: The first parameters.
        data: Whatever the objective reads.
        stream: An item for each step, such as the rows of a batch. It may be padded.
        steps: How many of the items to learn from.
    """

    params: Any
    data: Any
    stream: Any
    steps: int


Train = Callable[[optax.GradientTransformation, Run], jax.Array]


@dataclasses.dataclass(frozen=True)
class Task:
    """A workload.

    Attributes:
        name: Its name in the results.
        train: Gives a run's losses, one for each measure of the suite.
        draw: Makes the run of a seed.
        seeds: How many runs there are.
        floor: For a loss with an arbitrary offset. The score is then the gap to the
            best run plus this.
        least: Added to the losses of the last measure, where they can reach 0.
        decay: The decoupled weight decay of every optimizer that has one.
        first_rates: The sweep of a baseline begins at the rates 10^(k/2) for these k.
    """

    name: str
    train: Train
    draw: Callable[[np.random.Generator], Run]
    seeds: int = 3
    floor: float | None = None
    least: float = 0.0
    decay: float = 0.0
    first_rates: Sequence[int] = range(-8, 1)

    @functools.cached_property
    def runs(self) -> list[Run]:
        draws = [self.draw(np.random.default_rng(seed)) for seed in range(self.seeds)]
        return jax.tree.map(jnp.asarray, draws)

    @functools.cached_property
    def steps(self) -> int:
        """Kept after `runs` is freed, since a shared program may be traced again."""
        return int(self.runs[0].steps)


def halves(groups: Iterable[list[Task]]) -> dict[str, list[Task]]:
    """Deals the groups out in turn. Tasks on one data set are one group."""
    dealt = list(groups)
    return {
        half: [task for group in dealt[first::2] for task in group]
        for first, half in enumerate(["tuning", "held-out"])
    }


def learn(
    optimizer: optax.GradientTransformation,
    carry: tuple[Any, optax.OptState],
    objective: Callable[..., jax.Array],
    *inputs: Any,
    longest: float | None = None,
) -> tuple[tuple[Any, optax.OptState], jax.Array]:
    """The next parameters and state, and the loss. Gradients are clipped to `longest`."""
    params, state = carry
    loss, grads = jax.value_and_grad(objective)(params, *inputs)
    if longest is not None:
        grads = optax.projections.projection_l2_ball(grads, longest)
    update = optax.with_extra_args_support(optimizer).update
    extra = {"value": loss, "value_fn": lambda p: objective(p, *inputs)}
    updates, state = update(grads, state, params, **extra)
    return (optax.apply_updates(params, updates), state), loss


def to_evaluate(params: Any, state: optax.OptState) -> Any:
    """The weights that the optimizer's authors would score."""
    if isinstance(state, optax.contrib.ScheduleFreeState):
        return optax.contrib.schedule_free_eval_params(state, params)
    return state.average if isinstance(state, schedule_free_plus.State) else params


def descend(
    optimizer: optax.GradientTransformation,
    objective: Objective,
    run: Run,
    unscored: float = 0.0,
) -> tuple[Any, jax.Array]:
    """The weights to evaluate, and the mean loss of each item before it was learned.

    That mean leaves out the first `unscored` share of the steps.
    """
    first = jnp.floor(unscored * run.steps)

    def step(t: jax.Array, carry: Any) -> Any:
        item = jax.tree.map(lambda x: x[t], run.stream)
        learner, loss = learn(optimizer, carry[0], objective, item, run.data)
        return learner, carry[1] + jnp.where(t >= first, loss, 0)

    carry = (run.params, optimizer.init(run.params)), jnp.zeros(())
    learner, total = jax.lax.fori_loop(0, run.steps, step, carry)
    return to_evaluate(*learner), total / (run.steps - first)


def fit(objective: Objective, score: Callable[[Any, Any], jax.Array]) -> Train:
    """Training that is judged by `score(params, data)` at its end."""

    def train(optimizer: optax.GradientTransformation, run: Run) -> jax.Array:
        return score(descend(optimizer, objective, run)[0], run.data)[None]

    return train


def batches(rng: np.random.Generator, rows: int, steps: int, size: int) -> np.ndarray:
    """The row numbers of each step's batch, shuffled anew in each pass."""
    passes = -(-steps * size // rows)
    order = np.concatenate([rng.permutation(rows) for _ in range(passes)])
    return order[: steps * size].reshape(steps, size)
