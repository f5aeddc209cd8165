"""Radial penalties against a numerical argmin, and the refusal of faulty parts."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.linalg import norm as length

import pfmd_optax as pfmd
from tests.helpers import NORMS, all_finite, descend, offsets, varied_stream

BOUND, ROUNDS = 4.0, 8
BLOCKS = {"global": [[0, 1, 2]], "leaf": [[0, 1], [2]], "coordinate": [[0], [1], [2]]}
# φ and φ′ of the radius, the gradient's norm and the sum of squares.
PENALTIES = {
    "elastic net": (lambda r, g, v: 0.3 * r + 0.4 * r**2, lambda r, g, v: 0.3 + 0.8 * r),
    "adaptive cubic": (lambda r, g, v: g * v * r**3, lambda r, g, v: 3 * g * v * r**2),
    "a kink": (lambda r, g, v: 2 * max(r - 0.5, 0), lambda r, g, v: 2.0 * (r > 0.5)),
}


def psi(r, squares):
    """Ψ in units of the bound."""
    return (0.1 + squares) ** 0.5 * (r**2 / 2 + r**4 / 4)


def slope(r, squares):
    return (0.1 + squares) ** 0.5 * (r + r**3)


def loss(params, target):
    error = jnp.append(*params) - target if isinstance(params, tuple) else params - target
    return (1 + (error**2).sum() + error.sum() ** 2) ** 0.5


# Each penalty and each norm takes both kinds of step.
@pytest.mark.parametrize(
    ("name", "norm", "implicit"),
    [
        *zip(PENALTIES, NORMS, [False] * 3, strict=True),
        *zip(PENALTIES, np.roll(NORMS, 1).tolist(), [True] * 3, strict=True),
    ],
)
def test_each_step_is_the_argmin(float64, name, norm, implicit):
    phi, derivative = PENALTIES[name]
    optimizer = pfmd.centered_mirror_descent(
        pfmd.Regularizer(lambda r, seen: slope(r, seen["squares"]), lipschitz=BOUND),
        pfmd.radial_penalty(lambda r, g, seen: derivative(r, g, seen["squares"])),
        norm=norm,
    )
    targets = np.random.default_rng(0).normal([2, -1, 0.1], 0.3, (ROUNDS, 3))
    run = pfmd.regret.play(
        optimizer,
        (jnp.zeros(2), jnp.zeros(1)),
        targets,
        loss,
        extra=lambda y: {"value_fn": loss if implicit else None, "target": y},
        observe=lambda params, _: jnp.append(*params),
    )
    w, g = (
        np.asarray(run.observed),
        np.asarray(jax.vmap(jax.grad(loss))(run.observed, targets)),
    )
    assert pfmd.diagnostics(run.state).clipped == 0

    def objective(x, t):
        """Algorithm 1's, in which ψ_t cancels but for its gradient at w_t."""
        total = loss(x, targets[t]) if implicit else g[t] @ x
        for b in BLOCKS[norm]:
            before, after = (np.sum(g[:s, b] ** 2) / BOUND**2 for s in (t, t + 1))
            r = length(w[t, b])
            dual = w[t, b] / r * slope(r, before) if r else w[t, b]
            total += BOUND * (psi(length(x[b]), after) - dual @ x[b])
            total += phi(length(x[b]), length(g[t, b]), after)
        return total

    for t in (0, 3, ROUNDS - 2):
        best, options = np.ones(3), {"xatol": 1e-9, "fatol": 1e-15, "maxfev": 3000}
        for _ in range(4):  # The simplex may collapse at a kink, so restart it.
            best = scipy.optimize.minimize(
                objective, best, t, "Nelder-Mead", options=options
            ).x
        assert objective(w[t + 1], t) <= objective(best, t) + 1e-9
        np.testing.assert_allclose(w[t + 1], best, atol=1e-4)


def static_with(penalty, **options):
    return pfmd.centered_mirror_descent(pfmd.static_regularizer(2.0), penalty, **options)


@pytest.mark.slow
@pytest.mark.parametrize("norm", NORMS)
def test_a_linear_one_equals_norm_penalty(float64, norm):
    linear = pfmd.radial_penalty(lambda radius, size, seen: size / 4 + 0.002)
    plain = pfmd.norm_penalty(lambda size: size / 4 + 0.002)
    found, expected = (
        offsets(static_with(x, norm=norm), varied_stream()) for x in (linear, plain)
    )
    assert abs(expected).max() > 1e-3
    np.testing.assert_allclose(found, expected, 1e-10, 1e-13)


def test_an_infinite_derivative_is_a_constraint():
    ball = pfmd.radial_penalty(lambda radius, *_: jnp.where(radius > 0.5, jnp.inf, 0))
    params, state = descend(static_with(ball), 1.0, 300)
    assert params == pytest.approx(1.5, abs=1e-5) and pfmd.diagnostics(state).clipped == 0


@pytest.mark.parametrize("bad", [-1.0, np.nan])
@pytest.mark.parametrize("kind", [pfmd.norm_penalty, pfmd.radial_penalty])
def test_a_bad_derivative_is_refused(kind, bad):
    with pytest.raises(ValueError, match="negative or NaN"):
        static_with(kind(lambda *_: bad)).init(1.0)


def test_a_derivative_that_turns_bad_in_the_run_is_counted():
    late = pfmd.radial_penalty(lambda r, _, seen: r * jnp.sqrt(40 - seen["rounds"]) / 100)
    params, state = descend(static_with(late, norm="coordinate"), jnp.ones(2), 50)
    assert all_finite(state) and (params > 1).all()
    assert pfmd.diagnostics(state).clipped == 10


def test_a_penalty_that_is_not_convex_is_refused():
    with pytest.raises(ValueError, match="not convex"):
        static_with(pfmd.radial_penalty(lambda r, *_: 1 / (1 + r))).init(1.0)


STATIC = pfmd.static_regularizer(1.0)


@pytest.mark.parametrize("compile_", [lambda f: f, jax.jit], ids=["plain", "jitted"])
@pytest.mark.parametrize(
    "change",
    [
        {"derivative": lambda r, seen: r},
        {"derivative": lambda r, seen: STATIC.derivative(r, seen) + 1e-3 * r},
        {"inverse": lambda slope, seen: slope},
    ],
    ids=["derivative", "a small term", "inverse"],
)
def test_an_inverse_that_does_not_invert_is_refused(change, compile_):
    with pytest.raises(ValueError, match=r"does not invert.*inverse=None"):
        compile_(pfmd.centered_mirror_descent(STATIC._replace(**change)).init)(jnp.ones(2))


def test_sound_parts_pass():
    def init(regularizer):
        pfmd.centered_mirror_descent(regularizer, pfmd.norm_penalty(0.1)).init(jnp.ones(2))

    for size in (1e-20, 1.0, 1e20):
        init(pfmd.static_regularizer(size, rho=0.0, k=0.1))
        init(pfmd.static_regularizer(1.0, epsilon=size))
        init(pfmd.dynamic_regularizer(size, 1e-4 / size))
    init(pfmd.Regularizer(lambda r, _: jnp.expm1(r), lambda x, _: jnp.log1p(x)))
    init(pfmd.Regularizer(lambda r, _: jnp.tanh(r), lambda x, _: jnp.arctanh(x)))
    jax.vmap(lambda x: init(pfmd.static_regularizer(x, epsilon=x)))(jnp.ones(2))
    optax.inject_hyperparams(lambda x: static_with(pfmd.norm_penalty(x)))(0.1).init(1.0)
