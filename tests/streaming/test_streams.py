"""Streams that must not be lost: rare large gradients, and raw or correlated features."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pfmd_optax as pfmd

pytestmark = pytest.mark.slow

RATES = 10.0 ** (np.arange(-8, 3) / 2)
each = pytest.mark.parametrize("make", [pfmd.tracking, pfmd.streaming])


def seeds(draw, count):
    """The arrays of `draw(rng)`, stacked over seeds."""
    runs = [draw(np.random.default_rng(seed)) for seed in range(count)]
    return jax.tree.map(lambda *x: np.float32(x), *runs)


def play(optimizer, loss, stream):
    """A linear model's runs from zero. `loss` takes the prediction and the target."""

    def run(x, y):
        return pfmd.regret.play(
            optimizer, jnp.zeros(x.shape[1]), (x, y), lambda w, z: loss(w @ z[0], z[1])
        )

    return jax.vmap(run)(*stream)


def swept(make, loss, stream):
    """Each seed's mean loss at the best rate."""
    losses = jax.vmap(lambda rate: play(make(rate), loss, stream).losses.mean(1))(RATES)
    return losses[losses.mean(1).argmin()]


@each
def test_tail_quantiles(make):
    stream = seeds(lambda rng: (np.ones((10_000, 1)), abs(rng.normal(size=10_000))), 5)
    levels = np.float32([0.005, 0.02, 0.98, 0.99, 0.995])

    def found(level):
        def pinball(z, y):
            return jnp.maximum(level * (y - z), (1 - level) * (z - y))

        run = play(make(), pinball, stream)
        return run.losses.mean(1) / swept(optax.sgd, pinball, stream), jnp.median(
            run.params
        )

    ratios, quantiles = jax.vmap(found)(levels)
    assert (ratios < 1.2).all()
    np.testing.assert_allclose(quantiles, np.quantile(stream[1], levels), atol=0.2)


@each
def test_rare_positives(make):
    def draw(rng):
        x = np.append(rng.normal(size=(10_000, 8)), np.ones((10_000, 1)), axis=1)
        score = x @ rng.normal(0, 0.7, 9) + rng.logistic(size=10_000)
        return x, score > np.quantile(score, 0.996)

    loss, stream = optax.sigmoid_binary_cross_entropy, seeds(draw, 5)
    found = play(make(), loss, stream).losses.mean(1)
    assert (found < 1.3 * swept(optax.adagrad, loss, stream)).all()


def autoregressive(rng, keep, steps):
    series = rng.normal(size=steps)
    for t in range(1, steps):
        series[t] = keep * series[t - 1] + (1 - keep**2) ** 0.5 * series[t]
    return series


def taps(rng, keep, steps, count):
    series = autoregressive(rng, keep, steps + count - 1)
    return np.lib.stride_tricks.sliding_window_view(series, count)[:, ::-1]


@each
def test_a_filter_with_correlated_noise(make):
    def draw(rng):
        x = taps(rng, 0.9, 8000, 8)
        return x, x @ rng.normal(0, 0.4, 8) + 0.5 * autoregressive(rng, 0.95, 8000)

    run = play(make(), optax.squared_error, seeds(draw, 10))
    assert (run.losses[:, 4000:].mean(1) < 0.25).all()


@pytest.mark.parametrize(
    ("make", "scale"),
    [
        (pfmd.tracking, 1.0),
        (pfmd.tracking, 1e-3),
        pytest.param(pfmd.streaming, 1.0, marks=pytest.mark.slow),
    ],
)
def test_a_filter_whose_gradients_disagree_at_any_step_size(make, scale):
    def draw(rng):
        x = taps(rng, 0.5, 12_000, 32)
        weights = rng.normal(0, 0.3, 32) * np.exp(-np.arange(32) / 8)
        return x, scale * (x @ weights + rng.normal(0, 0.03, 12_000))

    run = play(make(), optax.squared_error, seeds(draw, 20))
    assert (run.losses[:, 6000:].mean(1) < 0.005 * scale**2).all()


@jax.jit
def squared_errors(stream):
    return play(pfmd.streaming(), optax.squared_error, stream).losses


def padded(x, y):
    """With an intercept, and zeros up to a shape that these tests share."""
    x = np.column_stack([x, np.ones(len(x))])
    return np.pad(x, [(0, 6000 - len(x)), (0, 6 - x.shape[1])]), np.pad(
        y, (0, 6000 - len(y))
    )


def collinear(rng):
    z = rng.normal(size=(5000, 2))
    return padded(100 + z, z.sum(1) + rng.normal(0, 0.1, 5000))


def shifted(rng):
    x = rng.normal(size=(5000, 5))
    return padded(x, 1000 + x @ rng.normal(size=5) + rng.normal(0, 0.5, 5000))


@pytest.mark.parametrize("draw", [collinear, shifted])
def test_streaming_keeps_up_with_least_squares(draw):
    """As in the benchmarks, the first tenth is not scored."""
    stream = seeds(draw, 5)
    for x, y, found in zip(*map(np.float64, stream), squared_errors(stream), strict=True):
        x, y = x[:5000, x.any(axis=0)], y[:5000]
        squares, sums = (
            np.cumsum(x[:, None] * x[..., None], 0),
            np.cumsum(x * y[:, None], 0),
        )
        fits = np.linalg.solve(squares[499:-1], sums[499:-1, :, None])[..., 0]
        errors = np.sum(x[500:] * fits, axis=1) - y[500:]
        assert found[500:5000].mean() < 1.5 * np.mean(errors**2)


def test_streaming_on_skewed_features():
    def draw(rng):
        z = rng.lognormal(size=(5000, 4))
        y = z @ [1, 4, -3, 2] - 1 + rng.normal(0, 0.5, 5000)
        return padded((z - z.min(0)) / np.ptp(z, axis=0), y)

    assert (squared_errors(seeds(draw, 5))[:, 500:5000].mean(1) < 0.41).all()


def test_streaming_on_a_feature_that_appears_late():
    def draw(rng):
        x, z = (
            rng.normal(size=(6000, 3)),
            (np.arange(6000) >= 3000) & (rng.random(6000) < 0.5),
        )
        y = 5 + 10 * z + x @ [1, -2, 0.5] + rng.normal(0, 0.5, 6000)
        return padded(np.column_stack([z, x]), y)

    assert (squared_errors(seeds(draw, 5))[:, 600:].mean(1) < 0.35).all()


def test_streaming_on_rare_features_first_seen_in_a_confident_prediction():
    """Their first gradients are tiny. Half of the runs start from confident weights."""

    def draw(rng):
        dense, rare = rng.lognormal(size=(400, 2)) - 1, rng.random((400, 2)) < 0.03
        x, truth = np.column_stack([dense, rare]), 10 * rng.normal(size=(4, 3))
        labels = np.argmax(x @ truth + rng.gumbel(size=(400, 3)), axis=1)
        return rng.integers(2) * truth * np.c_[[1, 1, 0, 0]], (x, np.eye(3)[labels])

    def loss(w, example):
        return optax.softmax_cross_entropy(example[0] @ w, example[1])

    def losses(optimizer):
        run = jax.vmap(lambda *x: pfmd.regret.play(optimizer, *x, loss))
        return run(*seeds(draw, 40)).losses.mean(1)

    assert (losses(pfmd.streaming()) < 2 * losses(pfmd.adaptive())).all()


@pytest.mark.parametrize("wrap", [lambda x: x, pfmd.average], ids=["alone", "averaged"])
def test_diagnostics_show_a_runaway(wrap):
    """Ten coordinates in eleven have an optimum. The other has a noisy slope."""
    noise = np.random.default_rng(0).normal(size=(3000, 11)).astype("f")

    def diagnosed(slope):
        def loss(w, z):
            return (slope + z[0]) * w[0] + abs(w[1:] - z[1:]).sum() + abs(w[0])

        run = pfmd.regret.play(wrap(pfmd.tracking()), jnp.zeros(11), noise, loss)
        return pfmd.diagnostics(run.state)

    assert diagnosed(0.5).saturated == 0
    assert diagnosed(2.0).saturated > 0


def test_with_no_noise_it_stays_at_the_optimum():
    def error(start, curvature):
        run = pfmd.regret.play(
            pfmd.tracking(), start, jnp.zeros(2000), lambda w, _: curvature @ (w - 3) ** 2
        )
        return run.losses[1000:].max()

    problems = seeds(lambda rng: (rng.normal(size=7), 10 ** rng.uniform(-1, 1, 7)), 10)
    assert (jax.vmap(error)(*problems) < 1e-8).all()


def test_streaming_does_not_follow_the_boldest_member_between_rare_positives():
    """On the negatives it always has the least loss, by next to nothing."""
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.normal(size=(12, 6000, 6)), np.ones((12, 6000, 1))], axis=-1)
    logits = x @ np.append(rng.normal(0, 0.4, 6), -6)
    y = np.float32(logits + rng.logistic(size=logits.shape) > 0)

    def loss(w, row):
        return optax.sigmoid_binary_cross_entropy(row[0] @ w, row[1])

    run = jax.vmap(lambda *z: pfmd.regret.play(pfmd.streaming(), jnp.zeros(7), z, loss))
    least = optax.sigmoid_binary_cross_entropy(np.float32(logits), y).mean()
    assert run(x, y).losses.mean() < 1.25 * least
