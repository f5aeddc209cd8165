import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

from pfmd_optax import regret

STILL = optax.set_to_zero()


def tables():
    """Plain features, raw ones, collinear ones, and huge and tiny ones."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 8))
    y = x @ rng.normal(size=8) + rng.normal(size=300)
    raw, twice = (x + 5) * np.geomspace(0.01, 1000, 8), x[:, [0, 0, 1, 2, 3, 4, 5, 6]]
    return np.float32([x, raw, twice, 1e6 * x, 1e-6 * x]), np.float32(y)


def least_squares(x, y):
    return np.mean((x @ np.linalg.lstsq(x, y)[0] - y) ** 2)


def least_deviations(x, y):
    """By the dual linear program."""
    return -optimize.linprog(-y, A_eq=x.T, b_eq=0 * x[0], bounds=(-1, 1)).fun / len(y)


@pytest.mark.parametrize(("power", "least"), [(2, least_squares), (1, least_deviations)])
def test_equals_an_exact_solver(power, least):
    def best(x):
        def loss(p, row):
            return abs(row[0] @ jnp.append(p["w"], p["b"]) - row[1]) ** power

        first = {"w": jnp.zeros(7), "b": 0.0}
        found = regret.best_in_hindsight(regret.play(STILL, first, (x, y), loss))
        return jnp.append(found["w"], found["b"])

    features, y = tables()
    for x, w in zip(np.float64(features), jax.vmap(best)(features), strict=True):
        found = np.mean(abs(x @ np.float64(w) - y) ** power)
        assert found == pytest.approx(least(x / x.std(axis=0), np.float64(y)), rel=1e-5)


def test_a_loss_that_is_not_finite_at_zero():
    run = regret.play(STILL, 50.0, jnp.array([1.0, 3.0]), lambda w, y: w - y * jnp.log(w))
    assert regret.best_in_hindsight(run) == pytest.approx(2, rel=1e-3)


def test_a_run_that_diverged():
    run = regret.play(optax.sgd(1e30), 0.0, jnp.arange(5.0), optax.l2_loss)
    assert regret.best_in_hindsight(run) == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize("loss", [None, lambda w, g: w * g, lambda w, g: jnp.nan * w])
def test_refuses_a_loss_with_no_minimum(loss):
    with pytest.raises(ValueError, match="no minimum"):
        regret.best_in_hindsight(regret.play(STILL, 0.0, jnp.ones(3), loss))


def test_refuses_a_large_model_and_several_runs():
    def play(params):
        return regret.play(STILL, params, jnp.ones(3), lambda w, y: jnp.sum((w - y) ** 2))

    with pytest.raises(ValueError, match="at most 1024"):
        regret.best_in_hindsight(play(jnp.zeros(1025)))
    with pytest.raises(ValueError, match="vmap"):
        regret.best_in_hindsight(jax.vmap(play)(jnp.zeros(2)))
