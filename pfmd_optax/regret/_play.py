"""Running an optimizer on a stream, and measuring its regret."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import trees
from pfmd_optax._core.blocks import Blocks
from pfmd_optax._core.numerics import Tree
from pfmd_optax._streaming.reading import ReadingState

Loss = Callable[[Tree, Any], jax.Array]


def _linear(params: Tree, gradient: Tree) -> jax.Array:
    return Blocks().dot(gradient, params)


def norm(tree: Tree) -> jax.Array:
    floats = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x, jnp.float32)), tree)
    return Blocks().measure(floats, any_scale=True).length


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Run:
    """What `play` returns.

    Attributes:
        params: The parameters after the last round.
        state: The optimizer's state after it.
        losses: The loss of each round, taken before its update.
        gradient_norms: The norm of each round's gradient.
        observed: What `observe` gave in each round, stacked.
        stream: The stream, as the adversary played it if there was one.
        loss: The loss function.
    """

    params: Tree
    state: optax.OptState
    losses: jax.Array
    gradient_norms: jax.Array
    observed: Any
    stream: Any
    loss: Loss = dataclasses.field(metadata={"static": True})


def play(
    optimizer: optax.GradientTransformation,
    params: Tree,
    stream: Any,
    loss: Loss | None = None,
    *,
    adversary: Callable[[Tree, Any], Any] | None = None,
    extra: Callable[[Any], Mapping[str, Any]] | None = None,
    observe: Callable[[Tree, optax.OptState], Any] | None = None,
) -> Run:
    """Runs any Optax optimizer on a stream, one update for each item, in one `lax.scan`.

    It can be vmapped over streams, parameters and hyperparameters. It records each round's
    loss and gradient norm, and whatever `observe` returns. It passes the loss to
    `streaming`, `best_of` and `kalman`.

    Args:
        optimizer: An Optax transformation.
        params: The initial parameters.
        stream: A tree of arrays with one item for each round along the first axis.
        loss: `(params, item) -> loss`. By default the item is a gradient g, and the
            loss is ⟨g, params⟩.
        adversary: `(params, item) -> item`, to choose the item after seeing the iterate.
        extra: `item -> dict` of extra arguments for `update`, such as `hint`.
        observe: `(params, state) -> anything` to record before each update.

    Examples:
        >>> run = pfmd.regret.play(optax.sgd(1.0), 0.0, jnp.ones(3))
        >>> print(run.losses, pfmd.regret.static_regret(run, -2.0))
        [ 0. -1. -2.] [2. 3. 3.]
    """
    if isinstance(optimizer, optax.MultiSteps):  # Optax would drop its extra arguments.
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    learner = optax.with_extra_args_support(optimizer)

    def round_(carry: tuple[Tree, Any], item: Any) -> tuple[tuple[Tree, Any], Any]:
        params, state = carry
        item = item if adversary is None else adversary(params, item)
        if loss is None:
            value, gradient = _linear(params, item), optax.tree.cast_like(item, params)
        else:
            value, gradient = jax.value_and_grad(loss)(params, item)
            gradient = optax.tree.conj(gradient)
        observed = None if observe is None else observe(params, state)
        arguments = {} if extra is None else dict(extra(item))
        if any(trees.find(state, ReadingState)):  # It would change the steps of others.
            arguments.setdefault("value_fn", lambda p: (loss or _linear)(p, item))
        updates, state = learner.update(gradient, state, params, **arguments)
        kept = value, norm(gradient), observed, None if adversary is None else item
        return (optax.apply_updates(params, updates), state), kept

    params = jax.tree.map(jnp.asarray, params)
    last, (*kept, chosen) = jax.lax.scan(round_, (params, learner.init(params)), stream)
    played = stream if adversary is None else chosen
    return Run(last[0], last[1], kept[0], kept[1], kept[2], played, loss or _linear)


def static_regret(run: Run, comparator: Tree) -> jax.Array:
    """The regret against fixed parameters, after each round."""
    theirs = jax.vmap(lambda item: run.loss(comparator, item))(run.stream)
    return jnp.cumsum(run.losses - theirs)


def dynamic_regret(run: Run, comparators: Tree) -> jax.Array:
    """The regret against parameters stacked over the rounds, after each round."""
    return jnp.cumsum(run.losses - jax.vmap(run.loss)(comparators, run.stream))


def path_length(comparators: Tree) -> jax.Array:
    """Σ ‖u_s − u_{s−1}‖ of parameters stacked over the rounds, after each round.

    Examples:
        >>> print(pfmd.regret.path_length(jnp.array([1.0, 3.0, 2.0])))
        [0. 2. 3.]
    """
    moves = jax.tree.map(lambda u: jnp.diff(u, axis=0, prepend=u[:1]), comparators)
    return jnp.cumsum(jax.vmap(norm)(moves))
