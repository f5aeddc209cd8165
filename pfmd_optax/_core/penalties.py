"""Composite penalties φ(w) = λ‖w‖."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from pfmd_optax._core import checks
from pfmd_optax._core.checks import Number


class Penalty(NamedTuple):
    """The weight λ of a round, as a function of the norm of its gradient."""

    weight: Callable[[jax.Array], jax.Array]


def norm_penalty(strength: Number | Callable[[jax.Array], jax.Array]) -> Penalty:
    """The penalty λ‖w‖ for `centered_mirror_descent`.

    ‖w‖ is the distance from the initial parameters. The penalty shortens the dual vector
    by λ in each round, and stops at zero. With `norm="coordinate"` it is L1 and gives
    exact zeros; with `norm="leaf"` it is the group lasso.

    Args:
        strength: λ, in the gradients' own units, or a function that gives it from
            the norm of the round's clipped gradient.

    Examples:
        A gradient below λ moves nothing:

        >>> lasso = pfmd.centered_mirror_descent(
        ...     pfmd.static_regularizer(4.0), pfmd.norm_penalty(2.5), norm="coordinate"
        ... )
        >>> run = pfmd.regret.play(lasso, 1.0, jnp.full(500, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        1.0
    """
    if callable(strength):
        return Penalty(strength)
    strength = checks.non_negative("strength", strength)
    return Penalty(lambda norm: jnp.full_like(norm, strength))
