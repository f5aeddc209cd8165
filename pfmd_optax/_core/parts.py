"""Tries a user's regularizer and penalty on sample values, and refuses faulty ones."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np

from pfmd_optax._core.penalties import Penalty, RadialPenalty
from pfmd_optax._core.regularizers import Regularizer, Seen

_RADII = np.geomspace(1e-3, 1e6, 28)
_NORMS = 0.9, 0.2, 0.6  # Of three rounds' gradients, in units of the bound.
_TOLERANCE = 0.01
_TRACED = jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError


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
        f"{wrong[0]:.3g}. If you replaced one, replace "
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
            "The penalty's derivative is negative or NaN at some radii. For no penalty "
            "there, return `jnp.fmax(derivative, 0)`. To forbid a radius, return infinity."
        )
    if (values[1:] < (1 - _TOLERANCE) * values[:-1]).any():
        return (
            "The penalty's derivative falls as the radius grows. It is not convex, so a "
            "step would not minimize the objective. Return a derivative that never falls, "
            "as in `pfmd.radial_penalty(lambda radius, norm, seen: strength * radius)`."
        )
    return None


def require_sound(
    regularizer: Regularizer, penalty: Penalty | RadialPenalty | None
) -> None:
    """Raises the first fault. Parts that hold traced numbers cannot be tried, and pass."""
    fault = None
    with contextlib.suppress(*_TRACED), jax.ensure_compile_time_eval():
        fault = _inverse_fault(regularizer)
        if fault is None and penalty is not None:
            fault = _penalty_fault(regularizer, penalty)
    if fault is not None:
        raise ValueError(fault)
