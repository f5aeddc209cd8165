"""`tracking` on gradients that arrive late."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pfmd_optax as pfmd
from tests.problems import absolute, regression, squared

pytestmark = pytest.mark.slow


def late(optimizer, delay):
    """Gives the optimizer each gradient this many steps late."""

    def update(gradient, queue, _):
        queue = jnp.roll(queue, 1, axis=0).at[0].set(gradient)
        return queue[delay], queue

    return optax.chain(
        optax.GradientTransformation(lambda x: jnp.zeros((51, *x.shape)), update), optimizer
    )


def pinball(q, y):
    return jnp.maximum(0.9 * (y - q), 0.1 * (q - y)).mean()


def late_runs(loss, size, stream):
    """The runs at the delays 0 to 50."""
    return jax.vmap(
        lambda d: pfmd.regret.play(late(pfmd.tracking(), d), jnp.zeros(size), stream, loss)
    )(jnp.arange(51))


@pytest.mark.parametrize(
    ("loss", "size", "stream"),
    [
        (squared, 3, regression(10_000)),
        (absolute, 3, regression(10_000)),
        (pinball, 1, np.random.default_rng(0).normal(size=(10_000, 1))),
        (pinball, 20, np.random.default_rng(0).normal(size=(10_000, 20))),
    ],
    ids=["squared", "absolute", "a quantile", "20 quantiles"],
)
def test_tracking_learns_from_late_gradients(loss, size, stream):
    runs = late_runs(loss, size, stream)
    losses = runs.losses[:, 5000:].mean(axis=1)
    assert abs(runs.params).max() < 100
    saturated = pfmd.diagnostics(runs.state).saturated
    assert saturated[0] == 0 and saturated[20] > 0
    assert losses[np.array([5, 10, 20])].max() < (5 if loss is absolute else 3) * losses[0]


@pytest.mark.parametrize("period", [12, 48, 200])
def test_tracking_does_not_take_a_season_for_a_delay(period):
    rng, t = np.random.default_rng(0), np.arange(4000)
    targets = np.sin(2 * np.pi * t / period) + rng.normal(0, 0.05, len(t))
    run = pfmd.regret.play(pfmd.tracking(), 0.0, targets, optax.squared_error)
    assert run.state.learner.delay.patience == 0 and run.losses[1000:].mean() < 0.15
