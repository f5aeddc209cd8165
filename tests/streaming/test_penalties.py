"""A penalty too small to matter changes nothing, with rare features or a kink."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pfmd_optax as pfmd
from pfmd_optax.regret import play

pytestmark = pytest.mark.slow

SEEDS, ROWS, SIZE = 8, 1200, 10
both = pytest.mark.parametrize("make", [pfmd.streaming, pfmd.kalman])
LOSSES = {
    "squared": optax.squared_error,
    "absolute": lambda z, y: abs(z - y),
    "hinge": lambda z, y: optax.hinge_loss(z, jnp.sign(y)),
}


@functools.cache
def _program(make):
    def run(x, y, kind, decay, ridge, lasso, start):
        def fit(w, row):
            return jax.lax.switch(kind, list(LOSSES.values()), row[0] @ w, row[1])

        def loss(w, row):
            return fit(w, row) + ridge * jnp.sum(w**2) + lasso * jnp.sum(abs(w))

        optimizer = optax.chain(optax.add_decayed_weights(decay), make())
        path = play(optimizer, jnp.full(SIZE, start), (x, y), loss, observe=lambda w, _: w)
        return jax.vmap(fit)(path.observed, (x, y))

    return jax.jit(jax.vmap(run, (0, 0, *[None] * 5)))


def losses(make, x, loss, decay=0.0, ridge=0.0, lasso=0.0, start=0.0):
    """The mean losses without the penalty, over the first 300 rows and over the others."""
    rng = np.random.default_rng(1)
    x = np.concatenate([np.ones((SEEDS, ROWS, 1)), x], axis=-1)
    y = x @ (rng.normal(size=SIZE) / abs(x).max(axis=(0, 1)))
    y += rng.normal(-np.median(y), 0.1, y.shape)
    stream = np.float32(x), np.float32(y)
    found = _program(make)(*stream, list(LOSSES).index(loss), decay, ridge, lasso, start)
    return np.array([found[:, :300].mean(), found[:, 300:].mean()])


def rare():
    return 1.0 * (np.random.default_rng(0).random((SEEDS, ROWS, SIZE - 1)) < 0.03)


@both
@pytest.mark.parametrize("loss", ["squared", "absolute"])
@pytest.mark.parametrize("penalty", ["decay", "ridge", "lasso"])
@pytest.mark.parametrize("start", [0.0, 0.01])
def test_a_penalty_is_no_feature(make, loss, penalty, start):
    found = losses(make, rare(), loss, start=start, **{penalty: 1e-6})
    assert (found < [1.2, 1.05] * losses(make, rare(), loss, start=start)).all()


@both
@pytest.mark.parametrize("penalty", ["decay", "ridge", "lasso"])
def test_a_penalty_alone_takes_a_weight_to_zero(make, penalty):
    rates = {"decay": 0.0, "ridge": 0.0, "lasso": 0.0, penalty: 0.1}

    def loss(w, y):
        return (w[0] - y) ** 2 + rates["ridge"] * w[1] ** 2 + rates["lasso"] * abs(w[1])

    optimizer = optax.chain(optax.add_decayed_weights(rates["decay"]), make())
    y = np.random.default_rng(0).normal(2, 0.1, 1000).astype(np.float32)
    assert abs(play(optimizer, jnp.ones(2), y, loss).params[1]) < 0.02


@both
@pytest.mark.parametrize("loss", ["absolute", "hinge"])
def test_a_ridge_does_not_hide_a_kink(make, loss):
    x = np.random.default_rng(0).normal(2, 1, (SEEDS, ROWS, SIZE - 1))
    x *= np.geomspace(0.1, 30, SIZE - 1)
    assert (losses(make, x, loss, ridge=1e-6) < 1.1 * losses(make, x, loss)).all()


def test_features_that_are_tiny_between_their_rare_values():
    """Each first value brings a huge residual, which the other features must not learn."""
    x = rare() + np.random.default_rng(2).normal(0, 1e-4, rare().shape)
    assert losses(pfmd.kalman, x, "squared")[1] < 1.1 * 0.1**2


def test_weight_decay_rewards_no_runaway_among_many_rare_features():
    """Above the filters' limit. A member that bets would follow a linear term forever."""
    rng, size = np.random.default_rng(0), 2000
    columns = rng.zipf(1.5, (3000, 3)) % size
    stream = columns, rng.normal(size=size)[columns].sum(axis=1) + rng.normal(0, 0.1, 3000)

    def mean_loss(decay):
        optimizer = optax.chain(optax.add_decayed_weights(decay), pfmd.streaming())
        return play(
            optimizer, jnp.zeros(size), stream, lambda w, z: abs(w[z[0]].sum() - z[1])
        ).losses.mean()

    plain, decayed = jax.vmap(mean_loss)(jnp.array([0, 1e-6]))
    assert decayed < 1.05 * plain
