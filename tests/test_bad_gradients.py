"""Gradients that are huge, late, or mostly of no use."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import projections

import pfmd_optax as pfmd
from tests.problems import absolute, regression, squared

pytestmark = pytest.mark.slow


def with_wild_rows(rows):
    """The regression with one wild target or feature, in each of several rows."""
    streams = []
    for row in (0, 1, 2, 1500):
        (x, y), (wild_x, wild_y) = regression(rows), regression(rows)
        wild_x[row, 0], wild_y[row] = 9999, 999_999
        streams += [(x, wild_y), (wild_x, y)]
    return jax.tree.map(lambda *x: np.stack(x), *streams)


@pytest.mark.parametrize(
    "optimizer",
    [
        pfmd.proven(),
        pfmd.proven(shared=True),
        pfmd.proven_tracking(),
        pfmd.adaptive(),
        pfmd.tracking(),
    ],
    ids=["proven", "shared", "proven_tracking", "adaptive", "tracking"],
)
def test_after_one_wild_row_it_recovers_before_adam(optimizer):
    def last_losses(optimizer):
        run = jax.vmap(lambda x: pfmd.regret.play(optimizer, jnp.zeros(3), x, squared))
        return run(with_wild_rows(10_000)).losses[:, -1000:].mean(axis=1)

    assert last_losses(optimizer).max() < 0.015 < last_losses(optax.adam(0.01)).min()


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


def on_the_plane(w):
    return projections.projection_hyperplane(w, jnp.ones(5), 1.0)


@pytest.mark.parametrize("level", [100.0, 1e4])
@pytest.mark.parametrize("start", [np.full(5, 0.2), np.eye(5)[4]], ids=["centre", "corner"])
@pytest.mark.parametrize("projection", [projections.projection_simplex, on_the_plane])
def test_a_set_in_a_hyperplane(projection, start, level):
    """Five forecasts are mixed. Equal weights have a loss of 6, and the best 0.74."""
    errors = np.random.default_rng(0).normal(0, [1, 2, 4, 8, 8], (4000, 5))
    run = pfmd.regret.play(
        pfmd.constrain(pfmd.proven(), projection),
        start,
        level + errors,
        lambda w, forecasts: (w @ forecasts - level) ** 2,
    )
    assert run.losses[2000:].mean() < 0.85


def test_a_simplex_beside_a_weight_that_rests_on_its_bound():
    def project(params):
        return projections.projection_simplex(params[0]), jnp.maximum(params[1], 0)

    errors = np.random.default_rng(0).normal(0, [1, 2, 4, 8, 8], (4000, 5))
    run = pfmd.regret.play(
        pfmd.constrain(pfmd.proven(), project),
        (jnp.full(5, 0.2), jnp.zeros(())),
        100 + errors,
        lambda p, forecasts: (p[0] @ forecasts - 100) ** 2 + p[1],
    )
    assert run.losses[2000:].mean() < 0.9
