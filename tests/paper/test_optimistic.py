import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import pfmd_optax as pfmd
from tests import reference
from tests.helpers import as_tree, assert_transcribes, feed, step, varied_stream

CASES = ["quadratic", "linear", "clipped"]


@pytest.mark.parametrize("rho", [None, 0.0, 0.3])
def test_equals_the_pseudocode(float64, rho):
    options = {"lipschitz": 1.0, "epsilon": 0.7, "rho": rho}
    optimizer = pfmd.optimistic(**options)
    assert_transcribes(optimizer, reference.optimistic, "global", CASES, **options)


def test_given_guesses_equal_the_pseudocode(float64):
    guesses = 1.1 * np.roll(varied_stream(), -1, axis=0)
    assert_transcribes(
        pfmd.optimistic(1.0, k=4.0),
        reference.optimistic,
        "global",
        CASES,
        extras={"guess": jax.vmap(as_tree)(guesses)},
        guesses=guesses,
        lipschitz=1.0,
        k=4.0,
    )


def play_implicitly(optimizer, loss, stream, dimension):
    """Guesses that each loss repeats. Returns w_1 ... w_T, residuals and gradients."""
    run = pfmd.regret.play(
        optimizer,
        jnp.zeros(dimension),
        stream,
        loss,
        extra=lambda item: {"value_fn": loss, "item": item, "unwanted": 1},
        observe=lambda params, state: (params, pfmd.diagnostics(state).residual),
    )
    path, residuals = run.observed
    return (
        run,
        np.asarray(path),
        residuals,
        np.asarray(jax.vmap(jax.grad(loss))(path, stream)),
    )


def smooth(params, item):
    """1-Lipschitz, with curvatures a factor of 100 apart."""
    scales = jnp.geomspace(0.1, 1, len(params))
    return jnp.sqrt(1 + jnp.sum((scales * (params - item)) ** 2))


@pytest.mark.parametrize("epsilon", [1.0, 1e8])
def test_implicit_step_meets_the_optimality_condition(float64, epsilon):
    targets = np.random.default_rng(0).normal(2, 0.3, (60, 12))
    optimizer = pfmd.optimistic(1.0, epsilon=epsilon)
    _, path, residuals, gradients = play_implicitly(optimizer, smooth, targets, 12)
    guesses = np.asarray(jax.vmap(jax.grad(smooth))(path[1:], targets[:-1]))
    assert residuals.max() < 1e-9

    # ∇ψ(w) = θ − ∇ℓ̂(w), with ψ from the theorem.
    errors = gradients[:-1] - np.concatenate([np.zeros((1, 12)), guesses[:-1]])
    v = 16 + np.cumsum(np.sum(errors**2, axis=1))
    size = np.linalg.norm(path[1:], axis=1)
    f = np.log1p(size * np.sqrt(v) * np.log(v) ** 2 / epsilon)
    eta = np.minimum(np.sqrt(f / v), 0.5)
    dual = path[1:] * (3 * (f / eta + eta * v) / size)[:, None]
    np.testing.assert_allclose(dual, -np.cumsum(gradients[:-1], 0) - guesses, atol=1e-8)


@pytest.mark.slow
def test_the_solver_settles_where_fixed_point_iteration_oscillates(float64):
    target, epsilon = np.full(12, 2.0), 1e8
    first = np.asarray(jax.grad(smooth)(np.zeros(12), target))
    v = 16 + first @ first

    def iterated(m):
        alpha = reference.static_alpha(v, 1.0, epsilon, None)
        w = reference.mirror_map(-first - m, v, 2.0, alpha, 3.0, set())
        return np.asarray(jax.grad(smooth)(w, target))

    m = np.zeros(12)
    for _ in range(50):
        m = iterated(m)
    assert np.linalg.norm(iterated(m) - m) > 0.5

    optimizer = pfmd.optimistic(1.0, epsilon=epsilon)
    path = play_implicitly(optimizer, smooth, np.tile(target, (2, 1)), 12)[1]
    found = np.asarray(jax.grad(smooth)(path[1], target))
    np.testing.assert_allclose(iterated(found), found, atol=1e-6)


@pytest.mark.slow
def test_regret_stops_growing_on_a_fixed_loss(float64):
    targets = jnp.full((20_000, 3), 2.0)
    run, *_ = play_implicitly(pfmd.optimistic(1.0), smooth, targets, 3)
    regret = pfmd.regret.static_regret(run, targets[0])
    assert regret[9999] > 1
    assert regret[-1] - regret[9999] < 1e-6


LINKS = {
    "absolute": lambda z, y: jnp.abs(z - y),
    "hinge": lambda z, y: optax.losses.hinge_loss(z, y),
    "logistic": lambda z, y: jax.nn.softplus(-y * z),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LINKS)
def test_losses_of_one_prediction_are_solved_exactly(float64, name):
    rng, link, epsilon = np.random.default_rng(1), LINKS[name], 3e3
    features = rng.normal(size=(80, 4))
    features /= np.linalg.norm(features, axis=1, keepdims=True)
    labels = np.sign(features[:, 0])

    def loss(params, item):
        return link(item[0] @ params, item[1])

    optimizer = pfmd.optimistic(1.0, epsilon=epsilon)
    _, path, residuals, gradients = play_implicitly(optimizer, loss, (features, labels), 4)
    assert residuals.max() < 1e-10

    slope, theta, m, v, kinks = jax.jit(jax.grad(link)), 0, 0, 16.0, 0
    for g, x, y, found in zip(gradients, features, labels, path[1:], strict=False):
        theta, v = theta - g, v + np.sum((g - m) ** 2)
        alpha = reference.static_alpha(v, 1.0, epsilon, None)

        def w(c, theta=theta, v=v, x=x, alpha=alpha):
            return reference.mirror_map(theta - c * x, v, 2.0, alpha, 3.0, set())

        c = scipy.optimize.bisect(
            lambda c, x=x, y=y: c - slope(x @ w(c), y), -1.5, 1.6, xtol=1e-15
        )
        m, kinks = c * x, kinks + (abs(x @ w(c) - y) < 1e-9)
        np.testing.assert_allclose(found, w(c), atol=1e-8)
    assert kinks > 2 or name == "logistic"


@pytest.mark.slow
def test_a_stopped_solver_says_so():
    optimizer = pfmd.optimistic(1.0, epsilon=1e6, max_evaluations=4)
    _, path, residuals, _ = play_implicitly(optimizer, smooth, jnp.full((20, 5), 2.0), 5)
    assert residuals.max() > 1e-2
    assert np.isfinite(path).all()


@pytest.mark.slow
def test_float32_solves_to_its_own_precision():
    optimizer = pfmd.optimistic(1.0, epsilon=1e4)
    assert play_implicitly(optimizer, smooth, jnp.full((50, 5), 2.0), 5)[2].max() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["guess", "value_fn"])
def test_guesses_are_clipped_and_guarded(kind):
    optimizer, params = pfmd.optimistic(1.0), jnp.zeros(2)

    @jax.jit
    def guessing(size):
        guess = {"guess": jnp.array([size, 0]), "value_fn": lambda p: size * p[0]}[kind]
        state = optimizer.init(params)
        moved, state = step(optimizer, params, state, jnp.array([0.5, 0]), **{kind: guess})
        return moved, pfmd.diagnostics(state)

    np.testing.assert_allclose(guessing(1e30)[0], guessing(1.0)[0], rtol=1e-5)
    assert (guessing(1e30)[1].clipped, guessing(1.0)[1].clipped) == (1, 0)
    moved, found = guessing(jnp.nan)
    assert (moved.any(), found.skipped, found.steps) == (False, 1, 0)


def test_conflicting_or_misshapen_guesses_are_refused():
    optimizer, params = pfmd.optimistic(1.0), jnp.zeros(2)
    with pytest.raises(ValueError, match="not both"):
        step(optimizer, params, optimizer.init(params), params, guess=params, value_fn=sum)
    with pytest.raises(ValueError, match="guess has shape"):
        feed(optimizer, params, jnp.ones((3, 2)), guess=jnp.ones(3))
