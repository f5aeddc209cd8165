"""Tries a user's regularizer and penalty on sample values, and refuses faulty ones.

Parts that hold traced numbers cannot be tried, and pass.
"""

import jax
import jax.numpy as jnp
import numpy as np

from pfmd_optax._paper.parts import Penalty, Radial, RadialPenalty, Regularizer, Seen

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


def _is_known(holds: jax.Array) -> bool:
    return not isinstance(holds, jax.core.Tracer) and bool(holds)


def _require_inverse(regularizer: Regularizer, inverse: Radial) -> None:
    seen = _seen(regularizer)

    def is_wrong(radius: jax.Array) -> jax.Array:
        """Where the derivative is flat, the inverse may give any radius of that slope."""
        slope = regularizer.derivative(radius, seen)
        found = inverse(slope, seen)
        is_right = jnp.isclose(found, radius, _TOLERANCE, 0)
        is_right |= jnp.isclose(regularizer.derivative(found, seen), slope, _TOLERANCE, 0)
        return jnp.any(jnp.isfinite(slope) & ~is_right)

    wrong = jax.vmap(is_wrong)(jnp.asarray(_RADII))
    if _is_known(wrong.any()):
        raise ValueError(
            "The regularizer's `inverse` does not invert its `derivative` at a radius of "
            f"{_RADII[wrong.argmax()]:.3g}. If you replaced one, replace "
            "both, or use `regularizer._replace(derivative=yours, inverse=None)`."
        )


def _require_convex(regularizer: Regularizer, penalty: Penalty | RadialPenalty) -> None:
    bound, seen = regularizer.lipschitz, _seen(regularizer)
    norm = jnp.asarray(_NORMS[-1] * (1 if bound is None else bound))
    values = jax.vmap(lambda x: penalty.derivative(x, norm, seen))(jnp.asarray(_RADII))
    if _is_known(~(values >= 0).all()):
        raise ValueError(
            "The penalty's derivative is negative or NaN at some radii. For no penalty "
            "there, return `jnp.fmax(derivative, 0)`. To forbid a radius, return infinity."
        )
    if _is_known((values[1:] < (1 - _TOLERANCE) * values[:-1]).any()):
        raise ValueError(
            "The penalty's derivative falls as the radius grows. It is not convex, so a "
            "step would not minimize the objective. Return a derivative that never falls, "
            "as in `pfmd.radial_penalty(lambda radius, norm, seen: strength * radius)`."
        )


def require(regularizer: Regularizer, penalty: Penalty | RadialPenalty | None) -> None:
    with jax.ensure_compile_time_eval():
        if regularizer.inverse is not None:
            _require_inverse(regularizer, regularizer.inverse)
        if penalty is not None:
            _require_convex(regularizer, penalty)
