"""Running an optimizer on a stream."""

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


def linear(params: Tree, gradient: Tree) -> jax.Array:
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
        adversary_state: The adversary's state after the last round, if it has one.
    """

    params: Tree
    state: optax.OptState
    losses: jax.Array
    gradient_norms: jax.Array
    observed: Any
    stream: Any
    loss: Loss = dataclasses.field(metadata={"static": True})
    adversary_state: Any = None


def play(
    optimizer: optax.GradientTransformation,
    params: Tree,
    stream: Any,
    loss: Loss | None = None,
    *,
    adversary: Callable[..., Any] | None = None,
    adversary_state: Any = None,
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
        adversary_state: The first state of an adversary that has one. It is then
            `(params, item, state) -> (item, state)`.
        extra: `item -> dict` of extra arguments for `update`, such as `hint`.
        observe: `(params, state) -> anything` to record before each update.

    Examples:
        >>> run = pfmd.regret.play(optax.sgd(1.0), 0.0, jnp.ones(3))
        >>> print(run.losses, pfmd.regret.static_regret(run, -2.0))
        [ 0. -1. -2.] [2. 3. 3.]
    """
    if adversary is None and adversary_state is not None:
        raise ValueError("`adversary_state` needs an `adversary`.")
    if isinstance(optimizer, optax.MultiSteps):  # Optax would drop its extra arguments.
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    learner = optax.with_extra_args_support(optimizer)

    def round_(carry: tuple[Tree, Any, Any], item: Any) -> tuple[Any, Any]:
        params, state, memory = carry
        if adversary is not None and adversary_state is not None:
            item, memory = adversary(params, item, memory)
        elif adversary is not None:
            item = adversary(params, item)
        if loss is None:
            value, gradient = linear(params, item), optax.tree.cast_like(item, params)
        else:
            value, gradient = jax.value_and_grad(loss)(params, item)
            gradient = optax.tree.conj(gradient)
        observed = None if observe is None else observe(params, state)
        arguments = {} if extra is None else dict(extra(item))
        if any(trees.find(state, ReadingState)):  # It would change the steps of others.
            arguments.setdefault("value_fn", lambda p: (loss or linear)(p, item))
        updates, state = learner.update(gradient, state, params, **arguments)
        kept = value, norm(gradient), observed, None if adversary is None else item
        return (optax.apply_updates(params, updates), state, memory), kept

    params = jax.tree.map(jnp.asarray, params)
    first = params, learner.init(params), adversary_state
    (params, state, memory), (losses, norms, observed, chosen) = jax.lax.scan(
        round_, first, stream
    )
    played = stream if adversary is None else chosen
    return Run(params, state, losses, norms, observed, played, loss or linear, memory)
