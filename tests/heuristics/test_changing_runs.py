"""`tuned` on unlike leaves and on runs that change, within twice the best Adam's loss."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pfmd_optax as pfmd
from tests.problems import (
    digits,
    layers,
    network,
    small_loss,
    small_target,
    train,
    tuned_adam,
)

pytestmark = pytest.mark.slow

TEST_INPUTS = np.random.default_rng(100).normal(size=(4000, 8))


def over_adam(score, draw, steps, rates, *, constant=False):
    """Our mean score on three seeds, over that of Adam at the best of these rates."""
    shape = (lambda _: 1.0) if constant else optax.cosine_decay_schedule(1.0, steps)
    runs = jax.tree.map(
        lambda *x: jnp.asarray(np.stack(x)),
        *(draw(np.random.default_rng(i)) for i in range(3)),
    )

    def mean(optimizer):
        return jax.lax.map(lambda run: score(optimizer, *run), runs).mean()

    def adam(rate):
        return mean(optax.adam(lambda step: rate * shape(step)))

    sweep = jax.lax.map(adam, jnp.array(rates))
    assert 0 < sweep.argmin() < len(rates) - 1
    return mean(pfmd.tuned(optax.adam(shape))) / sweep.min()


def test_layers_that_thaw_late():
    def loss(params, item):
        frozen = [*jax.lax.stop_gradient(params[:-1]), params[-1]]
        return small_loss(optax.tree.where(item[0] < 1500, frozen, params), item[1])

    def score(optimizer, params, x):
        found, _ = train(optimizer, params, (np.arange(4000), x), loss)
        return small_loss(found, TEST_INPUTS)

    def draw(rng):
        return layers(rng, 8, 32, 32, 1), rng.normal(size=(4000, 32, 8))

    assert over_adam(score, draw, 4000, [0.003, 0.01, 0.03]) < 2


def test_a_trained_start_with_noisy_labels():
    rng = np.random.default_rng(0)
    adam = optax.adam(optax.cosine_decay_schedule(0.01, 12_000))
    batches = rng.normal(size=(12_000, 64, 8))
    trained, _ = train(adam, layers(rng, 8, 32, 32, 1), batches, small_loss)

    def score(optimizer, *stream):
        found, _ = train(optimizer, trained, stream, lambda p, item: small_loss(p, *item))
        return small_loss(found, TEST_INPUTS)

    def draw(rng):
        return rng.normal(size=(1000, 8, 8)), rng.normal(0, 0.5, (1000, 8))

    # Here it is best to learn nothing at all.
    optimizer = pfmd.tuned(optax.adam(optax.cosine_decay_schedule(1.0, 1000)))
    run = jax.jit(functools.partial(score, optimizer))
    found = [run(*draw(np.random.default_rng(seed))) for seed in range(3)]
    assert np.mean(found) < 2 * small_loss(trained, TEST_INPUTS)


def test_physical_constants_beside_a_network():
    """u″ + μu′ + ku = 0, with μ = 2 and k = 101."""
    t, seen = jnp.linspace(0, 1, 48)[:, None], jnp.linspace(0, 0.5, 12)[:, None]

    def loss(params, _):
        def curve(t):
            return network(params["layers"], t, jnp.tanh)

        def with_slope(function):
            return lambda t: jax.jvp(function, (t,), (jnp.ones_like(t),))

        (u, slope), (_, bend) = with_slope(with_slope(curve))(t)
        residual = bend + params["mu"] * slope + params["k"] * u
        error = curve(seen) - jnp.exp(-seen) * jnp.cos(10 * seen)
        return 1e-4 * jnp.mean(residual**2) + jnp.mean(error**2)

    optimizer = pfmd.tuned(optax.adam(optax.cosine_decay_schedule(1.0, 5000)))
    fit = jax.jit(lambda start: train(optimizer, start, np.zeros(5000), loss)[0])
    for rng in map(np.random.default_rng, range(3)):
        one = np.ones(())
        found = fit({"layers": layers(rng, 1, 24, 24, 1), "mu": one, "k": one})
        np.testing.assert_allclose([found["mu"], found["k"]], [2, 101], rtol=0.05)


def test_a_variance_that_must_grow_a_hundredfold_in_a_short_run():
    """A Gaussian process on unscaled targets. The least loss is about 62."""
    x = jnp.linspace(0, 6, 30)
    y = 20 * jnp.sin(x) + np.random.default_rng(0).normal(size=30)

    def loss(params, _):
        length, variance, noise = map(jax.nn.softplus, params)
        kernel = variance * jnp.exp(-(((x[:, None] - x) / length) ** 2) / 2)
        covariance = kernel + noise**2 * jnp.eye(30)
        return -jax.scipy.stats.multivariate_normal.logpdf(y, 0 * y, covariance)

    optimizer = pfmd.tuned(optax.adam(optax.cosine_decay_schedule(1.0, 300)))
    assert train(optimizer, [np.full((), 0.5)] * 3, np.zeros(300), loss)[1][-1] < 70


def sorted_digits():
    """The `score` and `draw` of softmax regression from zero, a class after another."""
    x, y = digits()

    def loss(params, rows):
        logits = network(params, x[rows])
        return optax.softmax_cross_entropy_with_integer_labels(logits, y[rows]).mean()

    def score(optimizer, rows):
        found, _ = train(optimizer, [(np.zeros((64, 10)), np.zeros(10))], rows, loss)
        return loss(found, np.arange(1400, len(y)))

    def draw(rng):
        return (np.tile(np.lexsort([rng.random(1400), y[:1400]]), 10)[:, None],)

    return score, draw


def test_data_sorted_by_label():
    assert over_adam(*sorted_digits(), 14_000, [0.003, 0.01, 0.03, 0.1]) < 2


def test_overshoots_on_sorted_data_do_not_feed_each_other():
    """Lion keeps its speed after the gradient has faded, so it overshoots every class.

    Its best rate ends at 0.9, and ours at 2 to 5. Rates that run away end near 1e14.
    """
    score, draw = sorted_digits()
    shape = optax.cosine_decay_schedule(1.0, 14_000)
    optimizer = pfmd.tuned(optax.lion(shape, weight_decay=0.0))
    run = jax.jit(functools.partial(score, optimizer))
    assert max(run(*draw(np.random.default_rng(seed))) for seed in range(3)) < 10


def test_a_new_init_follows_a_target_that_moves_late():
    """The manual's remedy. The non-convex benchmark has the same run without it."""

    def loss(params, item):
        step, x = item
        y = small_target(jnp.where(step < 30_000, x[:, :4], x[:, 4:]))
        return jnp.mean((network(params, x)[:, 0] - y) ** 2)

    def score(optimizer, params, x):
        stream = np.arange(33_000), x
        params, _ = train(optimizer, params, [x[:30_000] for x in stream], loss)
        return train(optimizer, params, [x[30_000:] for x in stream], loss)[1][-500:].mean()

    def draw(rng):
        return layers(rng, 8, 32, 32, 1), rng.normal(size=(33_000, 8, 8))

    assert over_adam(score, draw, 33_000, [1e-3, 3e-3, 1e-2, 3e-2], constant=True) < 2


@pytest.mark.parametrize("heights", [(30.0, 20.0), (50.0, 20.0), (20.0, 30.0)])
def test_a_curve_fit_whose_leaves_have_unlike_units(heights):
    years = jnp.linspace(1950, 2050, 101)[:, None]

    def peaks(height, centre, log_width):
        return jnp.sum(height * jnp.exp(-(((years - centre) / jnp.exp(log_width)) ** 2)), 1)

    seen = peaks(jnp.array(heights), jnp.array([1980.0, 2020.0]), 2.0)
    start = jnp.ones(2), jnp.array([1975.0, 2025.0]), jnp.full(2, 2.5)
    _, losses = train(
        tuned_adam(1500),
        start,
        np.zeros(1500),
        lambda p, _: jnp.mean((peaks(*p) - seen) ** 2),
    )
    assert losses[-1] < 0.01


def test_a_head_of_zeros_raises_the_rate_no_more_than_a_random_one():
    """A network that knows the digits learns odd or even, from noisy labels."""
    (x, y), rng = digits(), np.random.default_rng(0)

    def loss(params, rows, labels):
        logits = network(params, x[rows], lambda z: jax.nn.standardize(jax.nn.relu(z)))
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows]).mean()

    start, batches = layers(rng, 64, 96, 96, 96, 10), rng.integers(1400, size=(1000, 32))
    (*body, _), _ = train(
        optax.adam(1e-3), start, batches, functools.partial(loss, labels=y)
    )
    parity = (y % 2) ^ (rng.random(len(y)) < 0.15)

    @jax.jit
    def highest_rate(head, batches):
        return pfmd.regret.play(
            tuned_adam(200),
            [*body, (head, jnp.zeros(2))],
            batches,
            functools.partial(loss, labels=parity),
            observe=lambda _, state: pfmd.diagnostics(state).learning_rate,
        ).observed.max()

    orders = rng.integers(1400, size=(24, 100, 8))
    zeros, random = (
        np.median([highest_rate(head, order) for order in orders])
        for head in (np.zeros((96, 2)), rng.normal(0, 0.02, (96, 2)))
    )
    assert zeros < 1.3 * random
