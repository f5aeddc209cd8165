"""`kalman` against a textbook filter, and on awkward features."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pfmd_optax as pfmd
from pfmd_optax._streaming.filters import unit_of
from pfmd_optax._streaming.streaming import _DRIFTS
from tests import problems
from tests.accelerator import accelerator
from tests.helpers import step


def squared(w, example):
    return optax.l2_loss(example[0] @ w, example[1]).mean()


def play(optimizer, x, y, loss=squared, **options):
    start = jnp.zeros((x.shape[-1], *y.shape[x.ndim - 1 :]))
    return pfmd.regret.play(optimizer, start, (x, y), loss, **options)


def textbook(x, y, drift, every=1, first=None):
    """A Kalman filter with fading memory, which takes the rows of each batch in turn."""
    x, y = x.reshape(len(x), -1, x.shape[-1]), y.reshape(len(y), -1)
    size, squares = x.shape[-1], np.mean(x**2, axis=1)
    rank = np.linalg.matrix_rank(x[0] / squares[0] ** 0.5)
    first = first or 1 + 1e4 * ((rank - 1) / size) ** 8
    w, covariance = np.zeros(size), np.diag(first / size / squares[0])
    for t, batch in enumerate(zip(x, y, strict=True), 1):
        if t > 1:
            noise = drift * every * (t % every == 0) / squares[:t].mean(axis=0)
            covariance = (1 + 1 / t) * covariance + np.diag(noise)
        for row, target in zip(*batch, strict=True):
            gain = covariance @ row / (x.shape[1] + row @ covariance @ row)
            w += gain * (target - row @ w)
            covariance -= np.outer(gain, row @ covariance)
    return w, covariance


def idle_run(drift, size, dtype):
    """No feature exceeds its first value, and no residual is small. Scales span 1e6."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (120, size))
    x[0] = 1
    x = (x * np.geomspace(1e-3, 1e3, size)).astype(dtype)
    residuals = (rng.choice([-1, 1], 120) * rng.uniform(1, 2, 120)).astype(dtype)
    run = play(
        pfmd.kalman(drift), x, residuals, adversary=lambda w, z: (z[0], z[0] @ w + z[1])
    )
    return run, np.float64(x), np.float64(run.stream[1])


def covariance_of(state):
    filters = state.learner.inner
    root = np.float64(filters.matrices["root"][0]) / unit_of(filters.scale[0])
    return root.T @ root * (1 + int(filters.rounds))


@pytest.mark.parametrize("drift", [0.0, 0.1])
def test_it_equals_the_textbook_filter(drift, float64):
    run, x, y = idle_run(drift, 5, float)
    w, covariance = textbook(x, y, drift)
    np.testing.assert_allclose(run.params, w, rtol=1e-9)
    np.testing.assert_allclose(covariance_of(run.state), covariance, rtol=1e-8)


def batches(size, rows, targets=()):
    """The first is the largest, so that no variance shrinks."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (30, rows, size))
    x[0] = np.sign(x[0])
    y = x @ rng.normal(size=(size, *targets))
    return x * np.geomspace(0.1, 100, size), y + rng.normal(size=y.shape)


@pytest.mark.parametrize(
    ("size", "rows", "drift"), [(5, 3, 0.0), (5, 40, 1e-3), (36, 12, 0.0)], ids=str
)
def test_a_batch_equals_its_rows(size, rows, drift, float64):
    x, y = batches(size, rows)
    run = play(pfmd.kalman(drift), x, y)
    w, covariance = textbook(x, y, drift)
    diffuse = textbook(x, y, drift, first=1e9)[0]
    np.testing.assert_allclose(run.state.learner.inner.offsets, [w, diffuse], rtol=1e-7)
    assert any(np.allclose(run.params, x, rtol=1e-7, atol=0) for x in (w, diffuse))
    np.testing.assert_allclose(covariance_of(run.state), covariance, rtol=1e-6)


def test_several_targets_equal_a_row_for_each(float64):
    x, y = batches(4, 1, (3,))
    y *= [0.1, 1, 100]
    rows = np.array([np.kron(row, np.eye(3)) for row in x])
    found = play(pfmd.kalman(), x[:, 0], y[:, 0]).params
    np.testing.assert_allclose(found.ravel(), textbook(rows, y[:, 0], 0.0)[0], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("size", [5, 36])
def test_each_filter_of_streaming_equals_the_textbook(size, float64):
    x, y = batches(size, 12)
    *found, diffuse = play(pfmd.streaming(), x, y).state.learner.inner.members[2].offsets
    for w, drift in zip(found, (0, *_DRIFTS), strict=True):
        np.testing.assert_allclose(w, textbook(x, y, drift)[0], rtol=1e-6)
    weights = np.sqrt(np.arange(2, 32))[:, None]
    fit = np.linalg.lstsq((weights[..., None] * x).reshape(-1, size), (weights * y).ravel())
    np.testing.assert_allclose(diffuse, fit[0], rtol=1e-6)


@pytest.mark.slow
def test_in_float32_on_an_accelerator_s_path():
    drift = 1e-3
    with accelerator():
        run, x, y = idle_run(drift, 5, np.float32)
    np.testing.assert_allclose(
        run.params * x[0], textbook(x, y, drift)[0] * x[0], atol=1e-3
    )


@pytest.mark.slow
def test_many_weights_take_their_drift_in_batches(float64):
    run, x, y = idle_run(0.01, 40, float)
    expected = textbook(x, y, 0.01, every=3)[1]
    np.testing.assert_allclose(covariance_of(run.state), expected, rtol=1e-7)


@pytest.mark.slow
def test_drift_that_waits_still_lets_it_follow():
    """The level is a random walk, and 63 features are noise that it can ignore."""
    rng = np.random.default_rng(0)
    x = np.float32(100 + rng.normal(size=(1000, 64)))
    run = play(pfmd.kalman(1.0), x, np.float32(np.cumsum(rng.normal(size=1000))))
    assert 2 * run.losses[100:].mean() < 1.3  # The steps of the walk have a variance of 1.


def regression(rows, features, outputs=(), noise=0.1):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(*rows, features)) @ rng.normal(size=(features, features)) + 3
    y = x @ rng.normal(size=(features, *outputs))
    return np.float32(x), np.float32(y + rng.normal(0, noise, y.shape))


@pytest.mark.slow
def test_no_feature_s_scale_matters():
    drift = 1e-4
    (x, y), scales = regression([2000], 6), np.float32(2.0 ** np.arange(-10, 11, 4))
    plain, raw = (play(pfmd.kalman(drift), s * x, y) for s in (1, scales))
    np.testing.assert_allclose(raw.params * scales, plain.params, rtol=1e-4)
    assert 2 * raw.losses[1000:].mean() < 1.3 * 0.1**2


@pytest.mark.slow
def test_a_feature_that_appears_late():
    x, y = regression([3000], 3)
    late = np.float32(np.arange(3000) >= 2000) * np.sin(np.arange(3000, dtype="f"))
    x = np.column_stack([x, 1e4 * late])
    run = play(pfmd.kalman(), x, y + 5 * late, observe=lambda w, _: w[-1])
    assert not run.observed[:2001].any()
    assert 2 * run.losses[2050:].mean() < 1.2 * 0.1**2


@pytest.mark.slow
def test_features_that_are_exactly_collinear_in_a_long_run():
    rng = np.random.default_rng(0)
    x = np.float32(
        np.column_stack([np.eye(3)[rng.integers(3, size=300_000)], [1] * 300_000])
    )
    run = play(pfmd.kalman(), x, np.float32(x @ [1, 2, 3, 4] + rng.normal(size=len(x))))
    np.testing.assert_allclose(x[:20] @ run.params, x[:20] @ [1, 2, 3, 4], atol=0.02)


@pytest.mark.slow
def test_a_weight_that_was_learned_from_a_tiny_value_is_taken_back():
    rng = np.random.default_rng(0)
    x = np.float32(rng.normal(size=(20, 300, 2)))
    x[:, 0, 1] = 1e-4

    def logistic(w, z):
        return optax.sigmoid_binary_cross_entropy(z[0] @ w, z[1])

    def run(x, y):
        return play(pfmd.kalman(), x, y, logistic, observe=lambda w, _: abs(w[1])).observed

    sizes = jax.vmap(run)(x, np.float32(x[..., 0] + rng.logistic(size=(20, 300)) > 0))
    assert sizes[:, 1].min() > 1000 and np.median(sizes[:, 30]) < 2


@pytest.mark.slow
def test_an_outlier_does_not_take_back_a_weight_that_is_known():
    x, y = regression([1000], 1)
    x[500], y[500] = 1e4 * x[500], 1e4 * x[500] @ np.linalg.lstsq(x, y)[0]
    run = play(pfmd.kalman(), x, y)
    assert 2 * run.losses[501:].mean() < 1.2 * 0.1**2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "optimum"),
    [(jnp.abs, 0.0), (lambda r: jnp.maximum(0.1 * r, -0.9 * r), 1.28)],
    ids=["absolute", "pinball"],
)
def test_losses_with_a_kink(loss, optimum):
    draws = np.random.default_rng(0).normal(5, 1, 20_000).astype("f")
    run = pfmd.regret.play(pfmd.kalman(), 0.0, draws, lambda w, y: loss(w - y))
    assert run.params == pytest.approx(5 + optimum, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "drift"), [(jnp.abs, 0.0), (optax.huber_loss, 1.0)])
def test_a_new_feature_steps_to_the_kink_and_not_past_it(loss, drift):
    x = np.column_stack([np.ones(201), np.arange(201) == 200])
    y = np.append(np.random.default_rng(0).normal(size=200), 1000)
    run = play(pfmd.kalman(drift), x, y, lambda w, z: loss(z[0] @ w - z[1]))
    assert run.params.sum() == pytest.approx(1000, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [1, 2])
def test_a_confident_mistake_is_no_outlier(rows):
    """Its slope is about 1 at any margin, so the step is in proportion to the feature."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(501, rows, 2))
    y = 2 * x[..., 0] + rng.logistic(size=(501, rows)) > 0
    x[500], y[500] = np.eye(2)[:rows], 0

    def logistic(w, z):
        return optax.sigmoid_binary_cross_entropy(z[0] @ w, z[1]).mean()

    def step(feature):
        own = jnp.asarray(x).at[500, 0, 0].set(feature)
        run = play(pfmd.kalman(), own, y, logistic, observe=lambda w, _: w)
        return (run.params - run.observed[500])[0] / feature

    steps = jax.vmap(step)(jnp.array([3.0, 5.0, 6.0]))
    np.testing.assert_allclose(steps / steps[0], 1, rtol=0.05)


@pytest.mark.slow
def test_a_nearly_exact_prediction_does_not_stall_it():
    """With the absolute loss, j grows as the residual vanishes. The level moves later."""
    draws = np.random.default_rng(0).normal(np.repeat([1, 6], 300)).astype("f")
    run = pfmd.regret.play(
        pfmd.kalman(0.001),
        0.0,
        (draws, np.arange(600) % 50 == 49),
        lambda w, y: abs(w - y),
        adversary=lambda w, z: jnp.where(z[1], w + 1e-6, z[0]),
    )
    assert run.losses[400:].mean() < 1  # The noise alone has 0.8.


@pytest.mark.slow
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_loss_that_it_cannot_use_is_skipped_and_counted(bad):
    x, y = regression([20], 3)
    shifts = np.insert(np.zeros(20, "f"), 7, bad)
    stream = np.insert(x, 7, 1, axis=0), np.insert(y, 7, 5), shifts

    def loss(w, z):
        value = squared(w, z)
        return value + jnp.where(z[2] == 0, 0, z[2] - jax.lax.stop_gradient(value))

    run = pfmd.regret.play(pfmd.kalman(0.1), jnp.zeros(3), stream, loss)
    np.testing.assert_allclose(run.params, play(pfmd.kalman(0.1), x, y).params, rtol=1e-5)
    found = pfmd.diagnostics(run.state)
    assert (found.steps, found.skipped) == (20, 1)


def test_a_value_alone_may_be_negative():
    def last_losses(constant):
        optimizer = pfmd.kalman()

        def body(carry, example):
            value, gradient = jax.value_and_grad(squared)(carry[0], example)
            return step(optimizer, *carry, gradient, value=value + constant), value

        first = jnp.zeros(3), optimizer.init(jnp.zeros(3))
        return jax.lax.scan(body, first, problems.regression(3000))[1][2000:].mean()

    assert 2 * jax.vmap(last_losses)(jnp.array([0, -1, -100.0])).max() < 0.011


@pytest.mark.slow
@pytest.mark.parametrize("first", [0.0, 999_999.0])
def test_a_value_alone_with_a_feature_far_from_zero(first):
    """The intercept's scale passes through powers of two, where rounding picks its unit."""
    optimizer, z = pfmd.kalman(), np.random.default_rng(0).normal(size=(60, 600, 5))
    x = np.concatenate([z[..., :4] + [0, 1e4, 0, 0], np.ones((60, 600, 1))], axis=-1)
    y = z @ [1, 2, -1, 0.5, 0.1]
    y[:, 0] += first

    def body(carry, example):
        value, gradient = jax.value_and_grad(squared)(carry[0], example)
        return step(optimizer, *carry, gradient, value=value), value

    def last_losses(*stream):
        start = jnp.zeros(5), optimizer.init(jnp.zeros(5))
        return jax.lax.scan(body, start, stream)[1][300:].mean()

    assert 2 * jax.vmap(last_losses)(np.float32(x), np.float32(y)).max() < 0.014


def test_the_limit_on_the_size():
    jax.eval_shape(pfmd.kalman().init, [np.zeros((32, 31), "f"), np.zeros(32, "f")])
    with pytest.raises(ValueError, match=r"at most 1024 .* got 1025.*pfmd.streaming\("):
        jax.eval_shape(pfmd.kalman().init, [np.zeros((32, 32), "f"), 0.0])


def test_errors_show_what_to_pass():
    optimizer, w = pfmd.kalman(), jnp.zeros(2)
    with pytest.raises(ValueError, match=r"params, value=value\)"):
        step(optimizer, w, optimizer.init(w), w)
    with pytest.raises(ValueError, match="`value` must be one real number"):
        step(optimizer, w, optimizer.init(w), w, value=w)
