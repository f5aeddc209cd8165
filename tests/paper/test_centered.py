"""The general step against the paper's objective, with ψ integrated numerically."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.integrate
import scipy.optimize
from numpy.linalg import norm

import pfmd_optax as pfmd
from tests.helpers import NORMS, feed, offsets, varied_stream

EPSILON, ETA, ROUNDS = 200.0, 0.3, 12


def static_slope(x, squares):
    v = 4 + squares
    f = np.log1p(x * np.sqrt(v) * np.log(v) ** 2 / EPSILON)
    return 3 * (2 * np.sqrt(v * f) if f <= v else f + v)


def dynamic_slope(x, squares):
    v = 4 + squares
    return 2 * np.log1p(x * v * np.log(v) ** 2 / EPSILON) / ETA


def own_slope(x, squares):
    return (1 + squares) ** 0.5 * (x + x**3)


def own(norm="global"):
    regularizer = pfmd.Regularizer(lambda x, seen: own_slope(x, seen["squares"]))
    return pfmd.centered_mirror_descent(regularizer, pfmd.norm_penalty(0.1), norm=norm)


# The optimizer, Ψ′, and the penalty's weight.
LEARNERS = {
    "static": (lambda: pfmd.static(1.0, epsilon=EPSILON), static_slope, lambda g: 0),
    "dynamic_fixed": (
        lambda: pfmd.dynamic_fixed(1.0, ETA, epsilon=EPSILON),
        dynamic_slope,
        lambda g: 2 * ETA * norm(g) ** 2,
    ),
    "own": (own, own_slope, lambda g: 0.1),
}


def loss(w, target):
    return (1 + ((w - target) ** 2).sum()) ** 0.5


class Game:
    """A run, and the paper's functions for it. Only "own" steps implicitly."""

    def __init__(self, name):
        build, self.slope, self.weight = LEARNERS[name]
        self.implicit = name == "own"
        self.targets = np.random.default_rng(0).normal(1.5, 0.5, (ROUNDS, 2))
        run = pfmd.regret.play(
            build(),
            jnp.zeros(2),
            self.targets,
            loss,
            extra=lambda target: {"value_fn": loss, "target": target},
            observe=lambda params, _: params,
        )
        self.w = np.vstack([run.observed, run.params])
        self.g = np.asarray(jax.vmap(jax.grad(loss))(run.observed, self.targets))
        self.squares = np.cumsum([0, *np.sum(self.g**2, axis=1)])

    def loss(self, t, w):
        return loss(w, self.targets[t]) if self.implicit else self.g[t] @ w

    def psi(self, t, w):
        return scipy.integrate.quad(
            self.slope, 0, norm(w), (self.squares[t],), epsabs=1e-13, epsrel=1e-13
        )[0]

    def dual(self, t, w):
        return w / norm(w) * self.slope(norm(w), self.squares[t]) if w.any() else w

    def bregman(self, t, a, b):
        return self.psi(t, a) - self.psi(t, b) - self.dual(t, b) @ (a - b)

    def penalty(self, t, w):
        return self.weight(self.g[t]) * norm(w)

    def composite(self, t, w):
        return self.psi(t + 1, w) - self.psi(t, w) + self.penalty(t, w)


@pytest.mark.parametrize("name", LEARNERS)
def test_each_step_is_the_argmin(float64, name):
    game = Game(name)
    for t in (0, 5, ROUNDS - 1):

        def objective(w, t=t):
            return game.loss(t, w) + game.bregman(t, w, game.w[t]) + game.composite(t, w)

        options = {"xatol": 1e-8, "fatol": 1e-15}
        best = scipy.optimize.minimize(
            objective, [1, 1], method="Nelder-Mead", options=options
        )
        np.testing.assert_allclose(game.w[t + 1], best.x, atol=1e-6)


@pytest.mark.parametrize("name", LEARNERS)
def test_the_strong_lemma_is_an_equality(float64, name):
    game = Game(name)
    w, u = game.w, np.random.default_rng(1).normal(size=(ROUNDS, 2))
    regret = sum(game.loss(t, w[t]) - game.loss(t, u[t]) for t in range(ROUNDS))
    total = game.psi(ROUNDS, u[-1]) - game.bregman(ROUNDS, u[-1], w[-1])
    total += sum(game.dual(t, w[t]) @ (u[t - 1] - u[t]) for t in range(1, ROUNDS))
    for t in range(ROUNDS):
        g, new = game.g[t], w[t + 1]
        slope = np.asarray(jax.grad(game.loss, argnums=1)(t, new))
        slope = slope + game.weight(g) * new / norm(new)
        total += game.penalty(t, u[t])
        total += g @ (w[t] - new) - game.bregman(t, new, w[t]) - game.composite(t, new)
        total -= game.loss(t, u[t]) - game.loss(t, new) - slope @ (u[t] - new)
        total -= game.penalty(t, u[t]) - game.penalty(t, new)
        total -= game.loss(t, new) - game.loss(t, w[t]) - g @ (new - w[t])
    assert regret == pytest.approx(total, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("norm", NORMS)
def test_exported_parts_rebuild_the_learners_with_no_inverse(float64, norm):
    static = pfmd.static_regularizer(2.0, k=1.5)._replace(inverse=None)
    dynamic = pfmd.dynamic_regularizer(2.0, ETA)._replace(inverse=None)
    penalty = pfmd.norm_penalty(lambda size: 2 * ETA * size**2)
    for parts, learner in [
        ((static,), pfmd.static(2.0, k=1.5, norm=norm)),
        ((dynamic, penalty), pfmd.dynamic_fixed(2.0, ETA, norm=norm)),
    ]:
        found = offsets(pfmd.centered_mirror_descent(*parts, norm=norm), varied_stream())
        np.testing.assert_allclose(found, offsets(learner, varied_stream()), 1e-8, 1e-12)


def test_a_regularizer_keeps_sums_of_its_own():
    regularizer = pfmd.Regularizer(
        lambda x, seen: x * (seen["sizes"] + seen["rounds"]),
        sums={"sizes": lambda size, seen: size},
    )
    path, _ = feed(pfmd.centered_mirror_descent(regularizer), 0.0, jnp.array([3.0, -1.0]))
    np.testing.assert_allclose(path, [-3 / 4, -2 / 6], rtol=1e-6)


@pytest.mark.parametrize("implicit", [False, True])
def test_l1_finds_the_lasso_solution_with_exact_zeros(float64, implicit):
    target = jnp.array([2.0, 0.05, -1.0, -0.02])

    def squared(params, targets):
        return optax.l2_loss(params, targets).sum()

    run = pfmd.regret.play(
        own("coordinate"),
        jnp.zeros(4),
        jnp.tile(target, (3000, 1)),
        squared,
        extra=lambda y: {"value_fn": squared if implicit else None, "targets": y},
    )
    assert (run.params[1::2] == 0).all()
    np.testing.assert_allclose(run.params[::2], [1.9, -0.9], atol=0.02)
    assert pfmd.diagnostics(run.state).residual < 1e-6
