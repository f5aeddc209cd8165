"""Tries a user's regularizer and penalty on sample values, and warns of their faults."""

import contextlib
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from pfmd_optax._core.penalties import Penalty, RadialPenalty
from pfmd_optax._core.regularizers import Regularizer, Seen

_RADII = np.geomspace(1e-3, 1e6, 28)
_NORMS = 0.9, 0.2, 0.6  # Of three rounds' gradients, in units of the bound.
_TOLERANCE = 0.01


def _seen(regularizer: Regularizer) -> Seen:
    seen = dict.fromkeys(["rounds", *regularizer.sums], jnp.zeros(()))
    for norm in _NORMS:
        seen["rounds"] += 1
        for name, term in regularizer.sums.items():
            seen[name] += term(jnp.asarray(norm), dict(seen))
    return seen


def _inverse_fault(regularizer: Regularizer) -> str | None:
    inverse, seen = regularizer.inverse, _seen(regularizer)
    if inverse is None:
        return None

    def is_wrong(radius: jax.Array) -> jax.Array:
        """Where the derivative is flat, the inverse may give any radius of that slope."""
        slope = regularizer.derivative(radius, seen)
        found = inverse(slope, seen)
        is_right = jnp.isclose(found, radius, _TOLERANCE, 0)
        is_right |= jnp.isclose(regularizer.derivative(found, seen), slope, _TOLERANCE, 0)
        return jnp.any(jnp.isfinite(slope) & ~is_right)

    wrong = _RADII[np.asarray(jax.vmap(is_wrong)(jnp.asarray(_RADII)))]
    if not wrong.size:
        return None
    return (
        "The regularizer's `inverse` does not invert its `derivative` at a radius of "
        f"{wrong[0]:.3g}, and the steps follow `inverse`. If you replaced one, replace "
        "both, or use `regularizer._replace(derivative=yours, inverse=None)`."
    )


def _penalty_fault(
    regularizer: Regularizer, penalty: Penalty | RadialPenalty
) -> str | None:
    norm = jnp.asarray(
        _NORMS[-1] * (1 if regularizer.lipschitz is None else regularizer.lipschitz)
    )
    seen = _seen(regularizer)
    values = np.asarray(
        jax.vmap(lambda radius: penalty.derivative(radius, norm, seen))(jnp.asarray(_RADII))
    )
    if not (values >= 0).all():
        return (
            "The penalty's derivative is negative or NaN at some radii. It counts as 0 "
            "there, and `diagnostics` counts such steps as `clipped`. To forbid a radius, "
            "return infinity."
        )
    if (values[1:] < (1 - _TOLERANCE) * values[:-1]).any():
        return (
            "The penalty's derivative falls as the radius grows. It is not convex, so a "
            "step may not minimize the objective."
        )
    return None


def _warn(find_fault: Callable[[], str | None]) -> None:
    fault = None
    # Parts that hold traced numbers cannot be tried here, and must still run.
    with contextlib.suppress(Exception), jax.ensure_compile_time_eval():
        fault = find_fault()
    if fault is not None:
        warnings.warn(fault, stacklevel=6)


def warn_of_faults(
    regularizer: Regularizer, penalty: Penalty | RadialPenalty | None
) -> None:
    _warn(lambda: _inverse_fault(regularizer))
    if penalty is not None:
        _warn(lambda: _penalty_fault(regularizer, penalty))
