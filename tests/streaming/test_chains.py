"""What comes before or around `streaming` and `kalman` counts."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pfmd_optax as pfmd
from tests.problems import regression, squared

pytestmark = pytest.mark.slow
both = pytest.mark.parametrize("make", [pfmd.streaming, pfmd.kalman])

X, Y = regression(6000)


@functools.cache
def _program(make):
    def run(y, sign, decay, free, longest):
        earlier = optax.chain(
            optax.scale(sign),
            optax.add_decayed_weights(decay),
            optax.stateless(lambda g, _: g * free),
            optax.clip_by_global_norm(longest),
        )
        chain = optax.chain(earlier, make())
        run = pfmd.regret.play(chain, jnp.zeros(3), (X, y), lambda *x: sign * squared(*x))
        return run.params, run.losses

    return jax.jit(run)


def after(make, y=Y, sign=1.0, decay=0.0, free=(1, 1, 1), longest=1e30):
    return _program(make)(y, sign, decay, np.float32(free), longest)


@both
@pytest.mark.parametrize("sign", [1.0, -1.0], ids=["descent", "ascent"])
@pytest.mark.parametrize("decay", [0.0, 0.01, 1.0])
def test_weight_decay_and_ascent(make, decay, sign):
    ridge = np.linalg.solve(X.T @ X / len(X) + decay / 2 * np.eye(3), X.T @ Y / len(X))
    found, _ = after(make, sign=sign, decay=decay)
    np.testing.assert_allclose(found, ridge, atol=0.01 + 0.03 * decay)


@both
def test_a_freeze(make):
    found, _ = after(make, free=(0, 1, 1))
    assert found[0] == 0
    np.testing.assert_allclose(found[1:], np.linalg.lstsq(X[:, 1:], Y)[0], atol=0.03)


@both
def test_clipping(make):
    is_wild = np.random.default_rng(1).random(len(Y)) < 0.01
    _, losses = after(make, y=np.float32(Y + 1000 * is_wild), longest=1.0)
    assert losses[3000:][~is_wild[3000:]].mean() < 0.011


@both
def test_every_batch_of_multi_steps_counts(make):
    """The last of each four has no first feature."""
    x = X * (np.arange(len(X)) % 4 < 3)[:, None] ** np.array([1, 0, 0])
    stream = x, x @ [2, -1, 3] + (Y - X @ [2, -1, 3])
    run = pfmd.regret.play(optax.MultiSteps(make(), 4), jnp.zeros(3), stream, squared)
    np.testing.assert_allclose(run.params, [2, -1, 3], atol=0.1)


@both
def test_constrain(make):
    optimizer = pfmd.constrain(make(), optax.projections.projection_non_negative)
    run = pfmd.regret.play(optimizer, jnp.zeros(3), (X, Y), squared)
    assert run.params.min() >= 0 and run.losses[3000:].mean() < 0.21


@pytest.mark.parametrize("order", ["alone", "before decay", "after decay"])
def test_clipping_that_acts_on_every_mistake(order):
    """It must not favour the members that make those mistakes."""
    rng = np.random.default_rng(0)
    x = rng.normal(2, 1, (8, 1200, 10)) * np.geomspace(0.1, 30, 10)
    x[..., 0] = 1
    z = x @ (rng.normal(size=10) / x.mean(axis=(0, 1)))
    y = np.sign(z - rng.normal(np.median(z), 0.3, z.shape))

    def hinge(w, row):
        return optax.hinge_loss(row[0] @ w, row[1])

    def mean_loss(longest):
        clip, decay = optax.clip_by_global_norm(longest), optax.add_decayed_weights(1e-5)
        first = {
            "alone": [clip],
            "before decay": [clip, decay],
            "after decay": [decay, clip],
        }
        optimizer = optax.chain(*first[order], pfmd.streaming())
        runs = jax.vmap(
            lambda *z: pfmd.regret.play(optimizer, jnp.zeros(10), z, hinge).losses
        )
        return runs(np.float32(x), np.float32(y))[:, 300:].mean()

    clipped, plain = map(jax.jit(mean_loss), [1.0, 1e9])
    assert clipped < 1.25 * plain
