"""The constructor `best_of`."""

from collections.abc import Sequence

import jax.numpy as jnp
import optax

from pfmd_optax._core import checks
from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.blocks import Blocks
from pfmd_optax._core.checks import Number
from pfmd_optax._core.devices import AxisName
from pfmd_optax._streaming.mixture import Mixture
from pfmd_optax._streaming.reading import Reading
from pfmd_optax._wrappers.grid import Grid, as_member


def best_of(
    *members: optax.GradientTransformation | Grid,
    prior: Sequence[Number] | None = None,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """Runs each optimizer on parameters of its own, and plays a mean of the best ones.

    So `best_of(grid(optax.adam, rates))` is a sweep in one pass over a stream. Call
    `update(grads, state, params, value_fn=loss)`. Each member costs one gradient and one
    more value of that loss. What an earlier transformation did to `grads`, such as
    clipping or weight decay, counts for every member.

    The weights are AdaHedge's, on the members' losses, with round t counted about as t⁴,
    and a wild round hardly at all. A member that diverges or turns NaN has no weight. The
    losses must be convex: a mean of good networks is not a good network.

    `diagnostics` gives the `weights`, and a `regret_bound` against every member. That bound
    is computed from the run, and is not small in advance. It adds to any bound of a member.

    Args:
        *members: One or more optimizers, ours or Optax's, or `grid`s of them.
        prior: A positive number for each argument, in proportion to its first weight. Every
            member of a grid gets the grid's number. By default all are equal.
        axis_name: The mesh axes that `shard_map` splits. By default the members'.

    References:
        De Rooij, van Erven, Grünwald and Koolen, *Follow the Leader If You Can, Hedge If
        You Must*, JMLR 2014.

    Examples:
        >>> optimizer = pfmd.best_of(pfmd.grid(optax.sgd, [1e-4, 0.1, 1e4]))
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(100, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}", pfmd.diagnostics(run.state).weights.round(2))
        3.0 [0. 1. 0.]
    """
    if not members:
        raise checks.refuse("members", members, "at least one Optax transformation")
    prior = [1.0] * len(members) if prior is None else prior
    if jnp.isscalar(prior) or len(prior) != len(members):
        raise checks.refuse("prior", prior, f"a list of {len(members)} numbers")
    axes = (as_member("members", x, None, axis_name).blocks.axis_name for x in members)
    axis_name = next((x for x in axes if x is not None), None)
    learners = tuple(as_member("members", x, None, axis_name) for x in members)
    numbers = tuple(checks.positive("prior", x) for x in prior)
    return adapt(Reading(Mixture(learners, numbers, Blocks("global", axis_name))))
