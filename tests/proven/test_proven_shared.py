"""`proven(shared=True)` against docs/proofs.md: its steps, and then its bound."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pfmd_optax as pfmd
from pfmd_optax import regret
from pfmd_optax._proven import hints
from tests import reference
from tests.helpers import BLOCKS, feed, offsets, varied_stream

pytestmark = pytest.mark.usefixtures("unoptimized")

SCALES = np.array([1e-3, 1, 1, 1e3])


@pytest.mark.parametrize(
    ("norm", "first", "case"),
    [
        ("coordinate", 1, "held at minus a half"),
        ("global", 1, "held at minus a half"),
        ("leaf", 50, "first hint lowered"),
    ],
)
def test_equals_the_pseudocode(float64, norm, first, case):
    gradients, met = varied_stream() * np.geomspace(0.1, 10, 8), set()
    gradients[:5, 7] = 0
    gradients[2] *= first
    expected = np.array(list(reference.proven_shared(gradients, met, BLOCKS[norm], 0.4)))
    found = offsets(pfmd.proven(shared=True, epsilon=0.4, norm=norm), gradients)
    assert met >= {"clipped", "hint capped", case}
    # The update that leaves a large iterate is rounded at that iterate's size.
    before = np.abs(np.roll(expected, 1, axis=0))
    assert (abs(found - expected) <= 1e-8 * abs(expected) + 1e-13 * (1 + before)).all()


def test_an_explicit_epsilon_counts_even_if_it_is_the_plain_default():
    default, explicit = (
        feed(pfmd.proven(shared=True, **options), 0.0, jnp.ones(2))[0][-1]
        for options in ({}, {"epsilon": 0.03})
    )
    assert explicit / default == pytest.approx(0.03 / 0.1)


@pytest.mark.parametrize("shared", [False, True])
def test_injection_keeps_the_default_epsilon(shared):
    plain, injected = (
        feed(make(shared=shared), 0.0, jnp.ones(5))[0]
        for make in (pfmd.proven, optax.inject_hyperparams(pfmd.proven))
    )
    np.testing.assert_array_equal(injected, plain)


def test_the_one_step_inequality_of_the_multiplier(float64):
    rng = np.random.default_rng(0)
    hint, y = 10 ** rng.uniform(-3, 3, 400_000), 10 ** rng.uniform(-4, 4, 400_000) - 0.5
    s = hint * rng.choice([-1, 1], len(y)) * (1 + 10 ** rng.uniform(-4, 4, len(y)))
    rise = np.log(np.asarray(hints.raised(hint, abs(s))) / hint)
    used = (s - np.sign(s) * hint) * y / (abs(s * (1 + y)) * rise)
    assert 0.99 < used.max() <= 1


def test_the_bound_equals_the_printed_formula(float64):
    norms = np.array([[0.0, 0.0, 0], [1, 0, 0], [2, 5, 0], [0.5, 4, 0]])
    played, linear, e = norms[::-1] / 10, [0, 0, -0.25, 3], 0.4

    def block(u, first, largest, v, farthest):
        log = math.log(u * v**1.5 / (e * 1 * first**2))
        bets = e * largest + u * (math.sqrt(2 * v * log) + 2 * largest * log)
        return bets + largest * (u + 2 * farthest)

    expected = block(7, 1, 2, 16 + 1 + 0.25, 0.2) + block(3, 5, 5, 100 + 16, 0.5)
    found = regret.proven_shared_bound(
        norms, jnp.array([7, 3, 9]), played, linear, epsilon=e
    )
    assert found[0] == 0
    assert found[-1] == pytest.approx(expected + 3 * (20 + math.log(24)), rel=1e-12)
    with pytest.raises(ValueError, match="rounds, blocks"):
        regret.proven_shared_bound(norms[:, 0], 1.0, played[:, 0], linear)


def shares(gradients, distance, adversary=None):
    """Regret over bound after each round, against the worst u of these sizes."""
    optimizer, distances = pfmd.proven(shared=True, epsilon=1.0), distance / SCALES
    run = regret.play(
        optimizer, jnp.zeros(4), gradients, adversary=adversary, observe=lambda w, _: w
    )
    found = jnp.cumsum(run.losses) + abs(jnp.cumsum(run.stream, axis=0)) @ distances
    return found / regret.proven_shared_bound(
        abs(run.stream), distances, abs(run.observed), run.losses, epsilon=1.0
    )


@pytest.mark.slow
def test_adaptive_adversaries_stay_below_the_bound(float64):
    def game(key, distance):
        keys, t = jax.random.split(key, 4), jnp.arange(600)[:, None]
        options = [(0, 0.1, 0.3, 9), (0, 0.5, 9), (0, 0.003, 0.1)]
        lean, spite, rise = map(jax.random.choice, keys, map(jnp.array, options))
        wishes = jax.random.normal(keys[3], (600, 4)) + lean * jnp.sign(jnp.cos(t / 40))
        sizes = SCALES * jnp.exp(rise * jnp.minimum(t, 200))

        def adversary(w, item):
            punish = spite * jnp.tanh(w * SCALES / (1 + distance))
            return abs(item) * jnp.sign(jnp.sign(item) + punish)

        return shares(jnp.sign(wishes) * sizes, distance, adversary).max()

    distances = jnp.resize(jnp.array([0, 1e-3, 1, 30, 1e4, 1e10]), 240)
    keys = jax.random.split(jax.random.key(0), 240)
    nearest = jax.jit(jax.vmap(game))(keys, distances).max()
    print(f"nearest: {nearest:.2f}")
    assert 0.1 < nearest <= 1


@pytest.mark.slow
def test_streams_found_by_gradient_ascent_stay_below_the_bound(float64):
    def attack(stream, distance):
        def loss(stream, _):
            return -shares(SCALES * jnp.tanh(stream), distance)[-1]

        return -regret.play(optax.adam(0.1), stream, jnp.zeros(150), loss).losses

    streams = jax.random.normal(jax.random.key(0), (6, 64, 4)) + 0.3
    found = jax.jit(jax.vmap(attack))(streams, jnp.array([0, 0.1, 1, 10, 1e3, 1e6]))
    print("nearest:", found.max(axis=1).round(2))
    assert (found[:, -1] > found[:, 0]).all()
    assert 0.4 < found.max() <= 1


def test_standing_still_breaks_the_bound():
    ones = jnp.ones((20_000, 4))
    assert (
        regret.proven_shared_bound(ones, 1.0, 0 * ones, 0 * ones[:, 0])[-1] < ones.size / 10
    )
