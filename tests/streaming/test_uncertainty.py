import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pfmd_optax as pfmd
from pfmd_optax.regret import play
from tests.problems import regression, squared


def test_it_is_that_of_weighted_least_squares_at_any_scale_of_the_loss():
    """Round t weighs as t, which costs a third more variance. The chain changes nothing."""
    x, y = regression(4000)
    x *= np.float32([100, 1, 0.01])

    def found(scale):
        optimizer = optax.chain(optax.identity(), pfmd.kalman())
        run = play(optimizer, jnp.zeros(3), (x, y), lambda *z: scale * squared(*z))
        return pfmd.covariance(run.state), run.state

    (plain, *scaled), states = jax.jit(jax.vmap(found))(jnp.array([1, 1e-12, 1e12]))
    expected = 4 / 3 * 0.01 * np.linalg.inv(np.float64(x).T @ x)
    units = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(plain / units, expected / units, atol=0.08)
    np.testing.assert_allclose(scaled / units, [plain / units] * 2, atol=1e-3)
    np.testing.assert_allclose(pfmd.covariance(states)[0], plain, rtol=1e-5)


@pytest.mark.parametrize(
    "make", [pfmd.kalman, pytest.param(pfmd.streaming, marks=pytest.mark.slow)]
)
def test_what_it_has_not_seen_is_not_certain(make):
    """The last feature never comes, and the first ten targets are predicted exactly."""
    x, y = regression(300)
    x[:, 2], y[:10] = 0, 0
    run = play(
        make(), jnp.zeros(3), (x, y), squared, observe=lambda _, s: pfmd.covariance(s)
    )
    variances = np.diagonal(run.observed, axis1=1, axis2=2)
    assert variances[:11].min() >= 1e5 and variances[:, 2].min() >= 1e5
    assert variances[-1, :2].max() < 1
    assert np.isfinite(jnp.linalg.cholesky(run.observed)).all()


def by_value(optimizer):
    def update(grads, state, params, value_fn, **_):
        return optimizer.update(grads, state, params, value=value_fn(params))

    return optax.GradientTransformationExtraArgs(optimizer.init, update)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [
        pfmd.streaming(),
        by_value(pfmd.kalman()),
        optax.chain(optax.add_decayed_weights(1e-3), pfmd.kalman()),
    ],
    ids=["streaming", "the value alone", "weight decay"],
)
def test_a_reward_before_a_run_of_equal_ones_is_not_unlearned(optimizer):
    """Were it taken for a wild target, a bandit's arm would lose its error bar."""
    x = np.random.default_rng(0).normal(0, 10, (64, 60, 21)).astype(np.float32)
    x[..., 0] = 1
    y = np.float32((np.arange(60) == 0) ^ (np.arange(64) % 4 == 0)[:, None])

    def variances(*stream):
        def bias(_, state):
            return pfmd.covariance(state)[0, 0]

        return play(optimizer, jnp.zeros(21), stream, squared, observe=bias).observed[3:]

    found = jax.jit(jax.vmap(variances))(x, y)
    assert found.min() > 1e-8 and found.max() < 1e3


@pytest.mark.parametrize(
    ("optimizer", "size", "held"),
    [
        (pfmd.streaming(), 1025, "none"),
        (pfmd.best_of(optax.sgd(0.1)), 2, "none"),
        (optax.adam(0.1), 2, "none"),
        (pfmd.add(pfmd.kalman(), pfmd.kalman()), 2, "2"),
    ],
)
def test_with_no_single_matrix_it_says_so(optimizer, size, held):
    with pytest.raises(
        ValueError, match=f"at most 1024 .* matrix, and `state` holds {held}"
    ):
        pfmd.covariance(jax.eval_shape(optimizer.init, jnp.zeros(size)))


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 16])
def test_intervals_cover(size):
    """Linear, logistic and Poisson models, and linear ones whose weights walk."""
    rng, shape = np.random.default_rng(0), (4, 150, 1600)
    x = np.concatenate([rng.normal(3, 1, (*shape, 2)), np.ones((*shape, 1))], axis=-1)
    weights = np.zeros_like(x) + np.array([0.4, -0.3, 0.2])
    weights[3] += np.cumsum(rng.normal(0, 0.003, x[3].shape), axis=1)
    z, units = np.sum(x * weights, axis=-1), np.array([100, 0.1, 1])
    y = rng.normal(z, 0.5)
    y[1], y[2] = z[1] + rng.logistic(size=shape[1:]) > 0, rng.poisson(np.exp(z[2]))
    losses = (
        optax.l2_loss,
        optax.sigmoid_binary_cross_entropy,
        lambda z, y: jnp.exp(z) - y * z,
    )

    def fit(kind, x, y):
        def loss(w, batch):
            return jax.lax.switch(kind % 3, losses, batch[0] @ w, batch[1]).mean()

        run = play(
            pfmd.streaming(),
            jnp.zeros(3),
            (x.reshape(-1, size, 3), y.reshape(-1, size)),
            loss,
        )
        return run.params, jnp.diag(pfmd.covariance(run.state)) ** 0.5

    each = jax.jit(jax.vmap(fit, (None, 0, 0)))
    for kind, least in enumerate([0.92, 0.92, 0.92, 0.85]):
        found, errors = each(kind, x[kind] * units, y[kind])
        covered = np.mean(abs(found - weights[kind, :, -1] / units) < 1.96 * errors)
        assert least < covered < 0.99


@pytest.mark.slow
def test_collinear_features_do_not_swamp_the_variance_of_a_prediction():
    """The last two are sums of others, as a file with six digits would hold them."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 4))
    x = np.float32(np.hstack([x, (x @ rng.normal(size=(4, 2))).round(6)]))
    stream = x, x[:, 0] + rng.normal(size=300)
    run = play(
        pfmd.streaming(),
        jnp.zeros(6),
        stream,
        squared,
        observe=lambda _, s: pfmd.covariance(s),
    )
    found = np.einsum("ti,tij,tj->t", x, run.observed, x)
    free = np.float64(x[:, :4])
    exact = [
        z @ np.linalg.solve(free[:t].T @ free[:t], z) for t, z in enumerate(free[50:], 50)
    ]
    assert np.min(found[50:] / exact) > 0.5 and np.median(found[50:] / exact) < 2
