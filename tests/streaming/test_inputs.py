"""Batches, several targets, dirty data, constants in the loss, and any size."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pfmd_optax as pfmd
from pfmd_optax.regret import play
from tests.helpers import compiled, step
from tests.problems import regression

pytestmark = pytest.mark.slow

ROWS, T = 4000, np.arange(4000)
both = pytest.mark.parametrize("make", [pfmd.streaming, pfmd.kalman])
LOSSES = {
    "squared": optax.squared_error,
    "absolute": lambda z, y: abs(z - y),
    "Poisson": lambda z, y: jnp.exp(z) - y * z,
    "pinball": lambda z, y: jnp.maximum(0.05 * (y - z), 0.95 * (z - y)),
    "Huber": optax.huber_loss,
}


@functools.cache
def _program(make):
    def run(x, y, kind, constant):
        def loss(w, z):
            return jax.lax.switch(kind, list(LOSSES.values()), z[0] @ w, z[1]) + constant

        return play(make(), jnp.zeros(6), (x, y), loss, observe=lambda w, _: w).observed

    return jax.jit(run)


def fit(make, x, y, loss="squared", constant=0.0):
    """The weights at each step, and the errors. All runs share a program."""
    padded = np.float32(np.pad(x, [(0, 0), (0, 6 - x.shape[1])]))
    path = _program(make)(padded, np.float32(y), list(LOSSES).index(loss), constant)
    path = np.float64(path[:, : x.shape[1]])
    return path, np.sum(path * x, axis=1) - y


@both
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("field", ["feature", "target"])
def test_one_wild_row(make, field, seed):
    x, y = regression(ROWS, seed)
    if field == "feature":
        x[1500, 0] = 9999
    else:
        y[1500] = 999_999
    errors = fit(make, x, y)[1] ** 2
    assert errors[1501:1600].mean() < 0.014 and errors[1501:].mean() < 0.011


def raw_regression(seed=0):
    """Correlated features that are far from zero, and an intercept."""
    x, y = regression(ROWS, seed)
    return np.column_stack([x + 5, np.ones(ROWS, "f")]), y


@both
@pytest.mark.parametrize("loss", ["squared", "absolute", "Huber"])
@pytest.mark.parametrize("rows", [[0], [0, 1, 2], [10]], ids=str)
@pytest.mark.parametrize("field", ["feature", "target"])
def test_wild_rows_among_the_first(make, loss, rows, field):
    x, y = raw_regression()
    (x[:, 0] if field == "feature" else y)[rows] = 999_999
    assert np.mean(fit(make, x, y, loss)[1][200:500] ** 2) < 0.013


@both
@pytest.mark.parametrize("field", ["feature", "target"])
@pytest.mark.parametrize("row", [1, 5, 9])
def test_a_wild_first_row_does_not_hide_a_smaller_one(make, field, row):
    x, y = raw_regression()
    (x[:, 0] if field == "feature" else y)[[0, 2, row]] = 999_999, 10_000, 200_000
    assert np.mean(fit(make, x, y)[1][200:500] ** 2) < 0.013


@both
def test_a_wild_feature_is_no_ridge(make):
    """It makes all of the residual, so its gradient is its curvature times its weight."""
    x, y = raw_regression()
    x[1500, 0], x[1502], y[1502] = 1e4, [5e3, 0, 0, 0], 0
    assert np.mean(fit(make, x, y)[1][1503:1600] ** 2) < 0.014


@both
def test_a_late_feature_whose_first_value_is_wild(make):
    x, y = raw_regression()
    y[:500] -= 3 * x[:500, 2]
    x[:500, 2], x[500, 2] = 0, 9999
    assert np.mean(fit(make, x, y)[1][800:1500] ** 2) < 0.02


@both
def test_a_feature_that_fades_was_not_wild(make):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.exp(-T / 20), np.ones(ROWS)])
    path, _ = fit(make, x, x @ [5, 1] + rng.normal(0, 0.1, ROWS))
    np.testing.assert_allclose(path[1000], [5, 1], atol=0.3)


@both
def test_rare_large_targets_are_no_outliers(make):
    """One in 100 is a claim of 10,000, and the others are noise."""
    y = 1e4 * (T % 100 == 50) + np.random.default_rng(0).normal(size=ROWS)
    assert fit(make, np.ones((ROWS, 1)), y)[0][2000:].mean() == pytest.approx(100, rel=0.15)


def test_sentinels_under_huber_s_loss_while_the_weights_walk():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(ROWS), rng.normal(3, 1, (ROWS, 5))])
    weights = rng.normal(size=6) + np.cumsum(rng.normal(0, 0.003, (ROWS, 6)), axis=0)
    y, is_good = np.sum(x * weights, 1) + rng.normal(0, 0.1, ROWS), rng.random(ROWS) > 0.05
    x[:, 1:] *= np.geomspace(0.1, 100, 5)
    errors = fit(pfmd.streaming, x, np.where(is_good, y, -9999), "Huber")[1]
    assert np.mean(errors[is_good & (T > 1000)] ** 2) / 2 < 0.012


@both
def test_a_feature_far_from_zero(make):
    z = np.random.default_rng(0).normal(size=(ROWS, 3))
    x = np.column_stack([np.ones(ROWS), 1e4 + z[:, 0], z[:, 1]])
    errors = fit(make, x, z @ [2, 1, 0.1])[1][300:1000]
    assert np.mean(errors**2) < 1.05 * np.mean((0.1 * z[300:1000, 2]) ** 2)


@both
@pytest.mark.parametrize(
    ("loss", "size"),
    [(optax.huber_loss, 24), (optax.sigmoid_binary_cross_entropy, 8), (optax.l2_loss, 130)],
    ids=["Huber", "logistic", "large"],
)
def test_moving_a_feature_far_from_zero_costs_little(make, loss, size):
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.normal(size=(4, 3000, size - 1)), np.ones((4, 3000, 1))], -1)
    y = 2 * x[..., 0] + x[..., 1] + rng.normal(0, 0.1, (4, 3000))
    if loss is optax.sigmoid_binary_cross_entropy:
        y = 1.0 * (y + rng.logistic(size=y.shape) > 0)

    @jax.jit
    @jax.vmap
    def last_losses(x, y):
        run = play(make(), jnp.zeros(size), (x, y), lambda w, z: loss(z[0] @ w, z[1]))
        return run.losses[2000:].mean()

    assert (last_losses(x + 1e4 * np.eye(size)[0], y) < 1.2 * last_losses(x, y)).all()


@both
@pytest.mark.parametrize("seed", range(3))
def test_a_feature_that_is_constant_at_first(make, seed):
    """No weight strays along it and the intercept, so its first change costs little."""
    z = np.random.default_rng(seed).normal(size=(ROWS, 3))
    z[:3000, 0] = 0
    x = np.column_stack([np.ones(ROWS), 3.7 + z[:, 0], z[:, 1]])
    path, errors = fit(make, x, 5 + z @ [2, 1, 0.1])
    assert abs(path[100:3000]).max() < 5 and np.mean(errors[3100:] ** 2) < 0.011


@both
@pytest.mark.parametrize("loss", ["squared", "absolute"])
@pytest.mark.parametrize("constant", [-100.0, 1e4])
def test_a_constant_in_the_loss(make, loss, constant):
    """At 10,000, the mixture compares losses that are rounded by a tenth of the noise."""
    plain, shifted = (fit(make, *regression(ROWS), loss, x) for x in (0.0, constant))
    exact = (make, loss) == (pfmd.kalman, "squared")
    np.testing.assert_allclose(shifted[0][20:], plain[0][20:], atol=1e-3 if exact else 0.1)
    assert np.mean(shifted[1][100:] ** 2) == pytest.approx(
        np.mean(plain[1][100:] ** 2), rel=0.05
    )


@both
@pytest.mark.parametrize("intercept", [0, 3, 5, 9])
def test_the_poisson_likelihood_with_no_constant(make, intercept):
    x, truth = (
        np.column_stack([regression(ROWS)[0][:, 1:], np.ones(ROWS)]),
        [0.3, -0.2, intercept],
    )
    y = np.random.default_rng(0).poisson(np.exp(x @ truth))
    np.testing.assert_allclose(fit(make, x, y, "Poisson")[0][-1], truth, atol=0.05)


@both
def test_poisson_regression_on_raw_counts_with_a_long_tail(make):
    """A first count of 80 puts the prediction far up the exponential, or far down."""

    def errors(seed):
        rng = np.random.default_rng(seed)
        x = (rng.random((ROWS, 6)) < 0.15) * np.minimum(rng.zipf(2, (ROWS, 6)), 80)
        x[:, 0], truth = 1, np.append(0.7, rng.normal(0, 0.02, 5))
        return fit(make, x, rng.poisson(np.exp(x @ truth)), "Poisson")[0][-1] - truth

    assert max(abs(errors(seed)[1:]).max() for seed in range(60)) < 0.1


@pytest.mark.parametrize("seed", [56, 83, 148])
def test_a_prediction_far_below_a_count_sends_no_filter_up_the_exponential(seed):
    """The quadratic model at the point played has its minimum far above the true one."""
    rng, truth = np.random.default_rng(seed), [0.7, 0.06, 0.06, 0.06, -0.06, -0.06]
    x = (rng.random((ROWS, 6)) < 0.3) * np.minimum(rng.zipf(2, (ROWS, 6)), 80)
    x[:, 0] = 1
    path = fit(pfmd.streaming, x, rng.poisson(np.exp(x @ truth)), "Poisson")[0]
    np.testing.assert_allclose(path[-1, 1:], truth[1:], atol=0.03)


@both
def test_counts_that_are_often_zero_give_their_mean(make):
    """Each 0 finds the prediction up the exponential, and must count in full."""
    rng = np.random.default_rng(0)
    y = rng.poisson(100, ROWS) * (rng.random(ROWS) < 0.9)
    path = fit(make, np.ones((ROWS, 1)), y, "Poisson")[0]
    assert np.exp(path[-1000:].mean()) == pytest.approx(90, rel=0.03)


@pytest.mark.parametrize("kind", ["season", "walk"])
def test_a_quantile_that_moves_fast_is_calibrated_and_beats_the_last_value(kind):
    noise = np.random.default_rng(0).normal(0, 200, ROWS)
    y = 3e4 + 7e3 * np.sin(2 * np.pi * T / 48) + noise
    y = y if kind == "season" else noise.cumsum()
    errors = fit(pfmd.streaming, np.ones((ROWS, 1)), y, "pinball")[1][1000:]
    assert np.mean(errors > 0) == pytest.approx(0.05, abs=0.02)
    last = LOSSES["pinball"](y[:-1], y[1:]).mean()
    assert LOSSES["pinball"](errors, 0).mean() < last / 2


def raw_features(rng, *shape):
    mixing = np.eye(shape[-1]) + 0.3
    x = rng.normal(size=shape) @ mixing + rng.uniform(2, 6, shape[-1])
    return np.concatenate([np.ones((*shape[:-1], 1)), x], axis=-1)


def mean_squared(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


def test_targets_in_unlike_units():
    rng, units = np.random.default_rng(0), np.array([0.1, 1, 10, 100])
    x = raw_features(rng, 2000, 5)
    y = (x @ rng.normal(size=(6, 4)) + rng.normal(0, 0.2, (2000, 4))) * units
    run = play(
        pfmd.streaming(), jnp.zeros((6, 4)), (x, y), mean_squared, observe=lambda w, _: w
    )
    errors = (np.einsum("ti,tio->to", x, run.observed) - y) / (0.2 * units)
    assert (np.mean(errors[1000:] ** 2, axis=0) < 1.1).all()


@both
def test_large_batches_of_raw_features(make):
    rng = np.random.default_rng(0)
    x = raw_features(rng, 50, 256, 24)
    y = x @ rng.normal(size=25) + rng.normal(0, 0.2, (50, 256))
    stream = x * np.append(1, np.geomspace(0.1, 100, 24)), y
    assert play(make(), jnp.zeros(25), stream, mean_squared).losses[25:].mean() < 0.042


def test_rare_clicks_in_a_bandit():
    optimizer, rates = pfmd.streaming(), 0.03 + 0.04 * jnp.eye(4)

    def body(carry, draws):
        context, any_arm = jnp.int32(4 * draws[:2])
        greedy = jnp.argmax(carry[0][context] + 1e-7 * draws[4:])
        arm = jnp.where(draws[2] < 0.1, any_arm, greedy)

        def loss(w):
            return (w[context, arm] - (draws[3] < rates[context, arm])) ** 2

        carry = step(optimizer, *carry, jax.grad(loss)(carry[0]), value_fn=loss)
        return carry, 0.07 - rates[context, arm]

    first = jnp.zeros((4, 4)), optimizer.init(jnp.zeros((4, 4)))
    draws = jax.random.uniform(jax.random.key(0), (6, 12_000, 8))
    assert jax.vmap(lambda x: jax.lax.scan(body, first, x)[1])(draws).mean() < 0.02


def test_above_the_filters_limit_it_keeps_no_matrix():
    rng, size = np.random.default_rng(0), 5000
    columns, truth = rng.zipf(1.5, (6000, 3)) % size, rng.normal(size=size)
    stream = columns, truth[columns].sum(axis=1) + rng.normal(0, 0.1, 6000)

    def run(optimizer):
        return play(
            optimizer, jnp.zeros(size), stream, lambda w, z: (w[z[0]].sum() - z[1]) ** 2
        )

    ours, rates = run(pfmd.streaming()), jnp.geomspace(0.03, 3, 5)
    swept = jax.vmap(lambda rate: run(optax.adagrad(rate, 0.0)).losses.mean())(rates)
    assert max(x.size for x in jax.tree.leaves(ours.state)) == size
    assert ours.losses.mean() < 1.3 * swept.min()


def one_step(w, state, batch):
    gradient = jax.grad(mean_squared)(w, batch)
    return step(pfmd.streaming(), w, state, gradient, value_fn=mean_squared, batch=batch)


def arguments(rows):
    w = jnp.zeros(4)
    return w, pfmd.streaming().init(w), (jnp.ones((rows, 4)), jnp.ones(rows))


@pytest.mark.cpu
def test_memory_is_linear_in_the_batch():
    program = compiled(one_step, *arguments(20_000))
    assert program.memory_analysis().temp_size_in_bytes < 1000 * 20_000


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_members_products_have_full_precision(platform):
    """Only those of the user's own gradient, which is taken once more, may be rounded."""
    traced = jax.jit(one_step).trace(*arguments(7))
    lines = traced.lower(lowering_platforms=(platform,)).as_text().splitlines()
    products = [x for x in lines if "stablehlo.dot" in x]
    rounded = [x for x in products if "HIGHEST" not in x]
    assert len(products) > 10 and all(x.endswith(("<7xf32>", "<4xf32>")) for x in rounded)


@both
@pytest.mark.parametrize(
    ("loss", "flipped", "most"),
    [(optax.l2_loss, 0.2, 2), (optax.sigmoid_binary_cross_entropy, 0, 30)],
    ids=["noisy", "separable"],
)
def test_the_weights_of_one_hot_fields_stay_small(make, loss, flipped, most):
    """Each field adds up to 1, so no loss shows weights that stray, until one is blank."""
    rng = np.random.default_rng(0)
    levels = rng.integers(4, size=(20, 1500, 10))
    x = np.eye(4)[levels].reshape(20, 1500, 40)
    y = 1.0 * ((levels[..., 0] < 2) ^ (rng.random((20, 1500)) < flipped))

    def largest(*stream):
        return play(
            make(),
            jnp.zeros(40),
            stream,
            lambda w, row: loss(row[0] @ w, row[1]),
            observe=lambda w, _: abs(w).max(),
        ).observed

    assert jax.vmap(largest)(x, y).max() < most


@pytest.mark.parametrize("kind", ["exposure", "gamma"])
def test_a_huge_loss_at_zero_is_no_classification(kind):
    """The weights of the members would stay flat."""
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(3, 1, (ROWS, 2)) * [0.01, 10], np.ones(ROWS)])
    z = x @ [30, -0.03, -7 if kind == "exposure" else 12]
    y = rng.poisson(1e4 * np.exp(z)) if kind == "exposure" else rng.gamma(9, np.exp(z) / 9)

    def loss(z, y):
        return 1e4 * jnp.exp(z) - y * z if kind == "exposure" else y * jnp.exp(-z) + z

    run = play(pfmd.streaming(), jnp.zeros(3), (x, y), lambda w, r: loss(r[0] @ w, r[1]))
    assert np.mean((run.losses - loss(z, y))[1000:]) < 0.03


def test_the_weight_of_a_tiny_first_value_shrinks_on_a_confident_prediction():
    """The loss is next to 0 there, but the feature's other sign would overflow it."""
    x, y = np.array([[1, 1e-3], [1, -0.1], [1, 0.1]]), np.array([5, 0, 1])
    path = fit(pfmd.kalman, x, y, "Poisson")[0]
    assert path[1, 1] > 100 and abs(path[2, 1]) < path[1, 1] / 3
