"""`proven` and `proven_tracking` against docs/proofs.md: its steps, and then its bounds."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.linalg import norm

import pfmd_optax as pfmd
from pfmd_optax import regret
from pfmd_optax._proven import betting, forgetting, hints
from tests import reference
from tests.helpers import NORMS, assert_transcribes, feed

pytestmark = pytest.mark.usefixtures("unoptimized")

POINTS = 400_000
NAMES = ["proven", "proven_tracking"]


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("name", NAMES)
def test_equals_the_pseudocode(float64, name, norm):
    optimizer = getattr(pfmd, name)(epsilon=0.4, norm=norm)
    cases = ["clipped", "hint capped", "first hint lowered"]
    cases += ["shrunk to zero"] * ((name, norm) == ("proven_tracking", "coordinate"))
    assert_transcribes(
        optimizer, getattr(reference, name), norm, cases, first=3, epsilon=0.4
    )


def vectors(rng, sizes):
    """In the plane. Half lie on one axis, where the inequalities are tightest."""
    angles = np.where(
        rng.random(POINTS) < 0.5,
        np.pi * rng.integers(2, size=POINTS),
        rng.uniform(0, 7, POINTS),
    )
    return sizes[:, None] * np.c_[np.cos(angles), np.sin(angles)]


def draw(rng):
    """A dual, a gradient within the hint h, that hint, and the next one."""
    h = 10 ** rng.uniform(-3, 3, POINTS)
    dual = vectors(rng, h * 10 ** rng.uniform(-4, 4, POINTS))
    g = vectors(rng, h * np.minimum(10 ** rng.uniform(-3, 1, POINTS), 1))
    return dual, g, h, h * np.maximum(10 ** rng.uniform(-2, 2, POINTS), 1)


def test_the_one_step_inequality_of_the_bets(float64):
    rng = np.random.default_rng(0)
    s, g, h, next_h = draw(rng)
    squares, q = h**2 * 10 ** rng.uniform(-4, 5, POINTS), norm(g, axis=1) ** 2

    def exponent(s, squares, h):
        return norm(s, axis=1) ** 2 / (2 * (4 * h**2 + squares + h * norm(s, axis=1)))

    share = np.asarray(betting.fraction(norm(s, axis=1) / h, squares / h**2))
    won = np.log1p(-share * np.sum(g * s, axis=1) / (h * norm(s, axis=1)))
    gain = exponent(s - g, squares + q, next_h) - exponent(s, squares, h)
    used = (gain - won) / (q / (3 * h**2 + squares + q))
    assert 0.45 < used.max() <= 1


def test_the_one_step_inequality_of_a_member(float64):
    rng = np.random.default_rng(0)
    theta, g, h, next_h = draw(rng)
    t, decay = (
        rng.integers(1, 10 ** rng.integers(1, 5, POINTS)) * 1.0,
        rng.choice(forgetting.DECAYS, POINTS),
    )
    c, next_c = forgetting.step_size(t, decay), forgetting.step_size(t + 1, decay)
    theta *= np.minimum(1, 12 * h / (c * norm(theta, axis=1)))[:, None]

    def potential(size, eta):
        return (np.expm1(eta * size) - eta * size) / eta

    size, penalty = norm(theta, axis=1), h * forgetting.penalty(c, norm(g, axis=1) / h)
    loss = np.expm1(c / h * size) * np.sum(g * theta, axis=1) / size
    after = potential(np.maximum(norm(theta - g, axis=1) - penalty, 0), next_c / next_h)
    rounding = 1e-13 * np.exp(c / h * size) * (size + h)
    assert 0.9 < ((after - potential(size, c / h) + loss - rounding) / penalty).max() <= 1


def test_the_one_step_inequality_of_the_hints(float64):
    rng = np.random.default_rng(0)
    h = 10 ** rng.uniform(-3, 3, POINTS)
    size = h * (1 + 10 ** rng.uniform(-4, 8, POINTS))
    next_h = np.asarray(hints.raised(h, size))
    assert (next_h / h).max() == 4
    assert 0.99 < ((size - h) / (size * np.log(next_h / h))).max() <= 1


def test_the_bound_pays_once_for_a_huge_gradient(float64):
    """The first hint is 16, and the last 64."""
    norms, v = np.array([1e6, 0, 1, 1e9, 2]), 4 * 64**2 + 1 + 16**2 + 4
    log = math.log(7 * v**1.5 / (0.2 * 16**3))
    bets = 0.2 * 64 + 7 * (math.sqrt(2 * v * log) + 128 * log)
    found = regret.proven_bound(norms, 7.0, np.full(5, 0.5), epsilon=0.2)[-1]
    assert found - (1e6 + 1e9 - 16) * 7.5 == pytest.approx(bets, rel=1e-8)


def test_bounds_equal_the_printed_formulas(float64):
    norms, played, e = np.array([0.0, 1.0, 2.0, 0.5]), np.array([0.0, 0.0, 0.3, 0.1]), 0.2
    v = 4 * 4 + 1 + 0.25

    def bets(u):
        log = max(1, math.log(u * v**1.5 / e)) if u else 1
        return 2 * e + u * (math.sqrt(2 * v * log) + 4 * log)

    found = regret.proven_bound(norms, 7.0, played, epsilon=e)
    assert found[0] == 0 and found[-1] == pytest.approx(bets(7) + 2 * 7.3, rel=1e-12)
    leashed = 2 * bets(7) + 2 * (math.sqrt(2) + 14 + 343)
    assert regret.proven_bound(norms, 7.0, None, epsilon=e)[-1] == pytest.approx(
        leashed, rel=1e-12
    )

    u, t = np.array([5.0, 5.0, 6.0, 4.0]), np.arange(1, 5)
    c = t ** (-np.arange(5)[:, None] / 8) / 2
    penalties = c / (2 - 2 * c) * [0, 0, 1, 0.25 / 2]

    def around(fixed):
        sizes = np.abs(u - fixed)
        log = math.log1p(200 * sizes.max() * 4**1.5 / e)
        return bets(fixed) + np.min(
            2 / c[:, -1] * (sizes[-1] + 3) * log + penalties @ sizes
        )

    expected = (
        min(around(0), around(5)) + np.sum(penalties * e / (50 * np.sqrt(t))) + 2 * 6.3
    )
    assert regret.proven_tracking_bound(norms, u, played, epsilon=e)[-1] == pytest.approx(
        expected, rel=1e-12
    )


def shares(name, leashed, gradients, distance, adversary=None):
    """Regret over bound after each round, against comparators that oppose the gradients."""
    optimizer = getattr(pfmd, name)(epsilon=1.0, norm="global")
    optimizer = pfmd.clip_to_hints(pfmd.leash(optimizer)) if leashed else optimizer
    run = regret.play(
        optimizer,
        jnp.zeros(()),
        gradients,
        adversary=adversary,
        observe=lambda w, _: jnp.abs(w),
    )
    played, norms = None if leashed else run.observed, run.gradient_norms
    if name == "proven":
        found = regret.static_regret(run, 0.0) + distance * jnp.abs(jnp.cumsum(run.stream))
        return found / regret.proven_bound(norms, distance, played, epsilon=1.0)

    def against(pieces):
        sums = run.stream.reshape(pieces, -1).sum(axis=1)
        u = jnp.repeat(-distance * jnp.sign(sums), len(norms) // pieces)
        return regret.dynamic_regret(run, u) / regret.proven_tracking_bound(
            norms, u, played, epsilon=1.0
        )

    return jnp.maximum(against(1), against(4))


@pytest.mark.slow
@pytest.mark.parametrize("leashed", [False, True], ids=["plain", "leashed"])
@pytest.mark.parametrize("name", NAMES)
def test_adaptive_adversaries_stay_below_the_bound(float64, name, leashed):
    def game(key, distance):
        keys = jax.random.split(key, 5)
        lean, spite, rise = (
            jax.random.choice(k, jnp.array(options))
            for k, options in zip(
                keys, [(0, 0.1, 0.3, 9), (0, 0.5, 9), (0, 0.003, 0.1)], strict=False
            )
        )
        t = jnp.arange(800)
        wishes = jax.random.normal(keys[3], t.shape) + lean * jnp.sign(
            jnp.cos(t * jnp.pi / 400)
        )
        sizes = jnp.exp(rise * jnp.minimum(t, 300))
        is_huge = t == jax.random.choice(keys[4], jnp.array([-1, -1, 0, 1, 2, 200]))
        sizes *= jnp.where(is_huge, 1e4, 1)

        def adversary(w, item):
            return jnp.abs(item) * jnp.sign(
                jnp.sign(item) + spite * jnp.tanh(w / (1 + distance))
            )

        return shares(name, leashed, jnp.sign(wishes) * sizes, distance, adversary).max()

    distances = jnp.resize(jnp.array([0, 1e-3, 1, 30, 1e4, 1e10]), 240)
    nearest = jax.jit(jax.vmap(game))(
        jax.random.split(jax.random.key(0), 240), distances
    ).max()
    print(f"nearest: {nearest:.2f}")
    assert 0.1 < nearest <= 1


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_streams_found_by_gradient_ascent_stay_below_the_bound(float64, name):
    def share(stream, distance):
        return shares(name, False, jnp.tanh(stream), distance)[-1]

    def attack(stream, distance):
        run = regret.play(
            optax.adam(0.1), stream, jnp.zeros(150), lambda x, _: -share(x, distance)
        )
        return -run.losses

    streams = jax.random.normal(jax.random.key(0), (6, 64)) + 0.3
    found = jax.jit(jax.vmap(attack))(streams, jnp.array([0, 0.1, 1, 10, 1e3, 1e6]))
    print("nearest:", found.max(axis=1).round(2))
    assert (found[:, -1] > found[:, 0]).all()
    assert 0.5 < found.max() <= 1


@pytest.mark.parametrize("name", NAMES)
def test_standing_still_breaks_the_bound(name):
    gradients, u = -jnp.ones(20_000), jnp.ones(20_000)
    bound = {
        "proven": regret.proven_bound(-gradients, 1.0, 0 * u),
        "proven_tracking": regret.proven_tracking_bound(-gradients, u, 0 * u),
    }[name]
    assert bound[-1] < 0.1 * len(u)


@pytest.mark.parametrize("name", NAMES)
def test_inside_a_leash_the_learner_takes_the_hints(name):
    gradients = jnp.array([1.0, 0.1, 3.0, -9.0, 2.0])
    _, state = feed(pfmd.clip_to_hints(pfmd.leash(getattr(pfmd, name)())), 0.0, gradients)
    assert state.learner.inner.inner.hint == 9


@pytest.mark.slow
def test_the_ensemble_follows_switches_that_the_bets_alone_do_not():
    stream, truth = regret.switching_target(jax.random.key(0), 2**15)
    static, moving, told = (
        regret.dynamic_regret(
            regret.play(x, jnp.zeros(5), stream, regret.absolute_loss), truth
        )[-1]
        for x in (
            pfmd.proven(epsilon=1.0),
            pfmd.proven_tracking(),
            pfmd.dynamic(1.0, 2**15),
        )
    )
    assert moving < 0.8 * static and moving < told
