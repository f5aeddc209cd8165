import math

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest

import pfmd_optax as pfmd
from pfmd_optax import regret

ROUNDS, SEEDS = 600, 48
DISTANCES = np.array([0, 1e-3, 1, 30, 1e4, 1e12])
STILL = optax.set_to_zero()


def draw_game(key):
    """Noise, a drift that may switch, sizes over many octaves, and an adversary's share."""
    keys = iter(jax.random.split(key, 8))

    def choice(*options):
        return jax.random.choice(next(keys), jnp.array(options))

    t = jnp.arange(ROUNDS)[:, None]
    drift = choice(0.0, 0.1, 30.0) * jnp.sign(jnp.cos(t / choice(3.0, 40.0, 1e4)))
    noise = jax.random.normal(next(keys), (ROUNDS, 3)) + drift
    sizes = jnp.exp(-choice(0.0, 1.0, 8.0) * jax.random.uniform(next(keys), (ROUNDS, 1)))
    sizes *= jnp.exp(choice(0.0, 0.02) * (t - ROUNDS))
    return noise, sizes, choice(0.0, 0.0, 2.0, 100.0), choice(0.01, 1.0, 100.0)


def play_games(build, extra=None):
    """The runs and their epsilons. The adversary pushes against the iterate."""

    def play(key):
        noise, sizes, share, epsilon = draw_game(key)

        def adversary(params, item):
            g = item[0] + share * jnp.sign(params)
            return item[1] * g / jnp.linalg.norm(g), item[1]

        run = regret.play(
            build(epsilon),
            jnp.zeros(3),
            (noise, sizes),
            lambda params, item: item[0] @ params,
            adversary=adversary,
            extra=extra,
        )
        return run, epsilon

    return jax.vmap(play)(jax.random.split(jax.random.key(0), SEEDS))


def assert_within(regrets, bounds, games):
    """The bounds hold, are not idle, and the learner moves enough to win some games."""
    assert np.isfinite(bounds).all()
    assert (regrets <= bounds).all()
    assert (regrets > 0.05 * bounds).any()
    assert (games[0].losses.sum(axis=1) < -1).any()


def errors(run):
    return jnp.linalg.norm(jnp.diff(run.stream[0], axis=0, prepend=0.0), axis=1)


def kt_bound(run, distance, epsilon, rho):
    t = jnp.arange(1, ROUNDS + 1)
    return epsilon + distance * jnp.sqrt(t * jnp.log1p(24 * (t * distance / epsilon) ** 2))


def freegrad_bound(run, distance, epsilon, rho):
    v, x = 1 + jnp.cumsum(run.gradient_norms**2), distance / epsilon
    logs = jnp.log(jnp.maximum(jnp.stack([2 * x * v, 4 * x * v**0.5]), 1))
    return epsilon + distance * jnp.maximum(2 * jnp.sqrt(v * logs[0]), 4 * logs[1])


RIVALS = {
    "kt": (lambda epsilon, rho: regret.kt(1.0, epsilon=epsilon), kt_bound),
    "freegrad": (
        lambda epsilon, rho: regret.freegrad(1.0, epsilon=epsilon),
        freegrad_bound,
    ),
}
STATIC = {
    "static": (
        lambda **kw: pfmd.static(1.0, **kw),
        lambda run, d, **kw: regret.static_bound(run.gradient_norms, d, 1.0, **kw),
    ),
    "hinted": (
        lambda **kw: pfmd.hinted(first_hint=1.0, **kw),
        lambda run, d, **kw: regret.hinted_bound(run.gradient_norms, d, 1.0, **kw),
    ),
    "optimistic": (
        lambda **kw: pfmd.optimistic(1.0, **kw),
        lambda run, d, **kw: regret.optimistic_bound(errors(run), d, 1.0, **kw),
    ),
    "scale_free": (
        pfmd.scale_free,
        lambda run, d, **kw: regret.scale_free_bound(run.gradient_norms, d, **kw),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rho"),
    [
        *((x, None) for x in STATIC | RIVALS),
        *zip(STATIC, [0.3, 0.0, 0.0, 0.3], strict=True),
    ],
)
def test_static_bounds_hold(float64, name, rho):
    build, bound = (STATIC | RIVALS)[name]
    games = play_games(lambda e: build(epsilon=e, rho=rho), lambda _: {"hint": 1.0})

    def compare(run, epsilon, distance):
        # The worst comparator at this distance, for each prefix.
        reach = distance * jnp.linalg.norm(jnp.cumsum(run.stream[0], axis=0), axis=1)
        found = regret.static_regret(run, jnp.zeros(3)) + reach
        return found, bound(run, distance, epsilon=epsilon, rho=rho)

    both = jax.vmap(jax.vmap(compare, (None, None, 0)), (0, 0, None))
    assert_within(*jax.jit(both)(*games, DISTANCES), games)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "bound", "argument"),
    [
        (pfmd.dynamic, regret.dynamic_bound, ROUNDS),
        (pfmd.dynamic_fixed, regret.dynamic_fixed_bound, 0.3),
    ],
)
def test_dynamic_bounds_hold(float64, build, bound, argument):
    games = play_games(lambda e: build(1.0, argument, epsilon=e))

    def compare(run, epsilon, distance):
        found = []
        for piece in (1, 60, ROUNDS):
            sums = run.stream[0].reshape(-1, piece, 3).sum(axis=1)
            u = -distance * sums / (1e-12 + jnp.linalg.norm(sums, axis=1, keepdims=True))
            u = jnp.repeat(u, piece, axis=0)
            limit = bound(run.gradient_norms, u, 1.0, argument, epsilon=epsilon)
            found.append(jnp.stack([regret.dynamic_regret(run, u), limit]))
        return tuple(jnp.stack(found, axis=1))

    both = jax.vmap(jax.vmap(compare, (None, None, 0)), (0, 0, None))
    assert_within(*jax.jit(both)(*games, DISTANCES), games)


def test_bounds_equal_the_printed_formulas(float64):
    norms, g, u, e, t = np.array([1.0, 2.0, 0.5]), 2.0, 7.0, 0.3, 3
    squares = np.sum(norms**2)

    def far(v, alpha, h):
        f = math.log(u / alpha + 1)
        return 6 * u * max(math.sqrt(v * f), h * f)

    def check(curve, expected):
        assert curve[-1] == pytest.approx(expected, rel=1e-12)

    for bound, v, h in [
        (regret.static_bound, 4 * g**2 + squares, g),
        (regret.optimistic_bound, 16 * g**2 + squares, 2 * g),
    ]:
        alpha = e * g / (math.sqrt(v) * math.log(v / g**2) ** 2)
        check(bound(norms, u, g, epsilon=e), 4 * e * g + far(v, alpha, h))
        near = 2 * e * g**0.4 * v**0.3 / 0.3
        check(bound(norms, u, g, epsilon=e, rho=0.2), near + far(v, e * g**0.4 / v**0.2, h))

    hints = np.array([1.0, 2.0, 3.0])
    b = 4 * sum(4 + np.sum((norms / hints)[:s] ** 2) for s in range(t + 1))
    expected = 4 * e * 3 + far(4 * 9 + squares, e / (math.sqrt(b) * math.log(b) ** 2), 3)
    check(regret.hinted_bound(norms, u, hints, epsilon=e), expected)

    moving, travel = np.array([1.0, -2.0, -2.0]), 2 + 3
    weighted, v = np.sum(norms**2 * np.abs(moving)), 4 + squares / g**2
    log = math.log(9 * 2 * t**2 * v * math.log(v) ** 2 / (4 * e) + 1)
    expected = 2 * e * g + 4 * travel * log / 0.1 + 2 * 0.1 * weighted
    check(regret.dynamic_fixed_bound(norms, moving, g, 0.1, epsilon=e), expected)
    expected = 2 * e * g + 6 * math.sqrt(2 * travel * log * weighted) + 4 * g * travel * log
    check(regret.dynamic_bound(norms, moving, g, t, epsilon=e), expected)


def test_ader_bound_equals_the_printed_formula():
    comparators = jnp.resize(jnp.array([1.0, -1.0]), 31)  # P = 60, so k = 3.
    expected = 0.75 * 2 * math.sqrt(2 * 50 * (28 + 8 * 60))
    expected += 2 * math.sqrt(2 * 50) * (1 + 2 * math.log(4))
    assert regret.ader_bound(comparators, 2.0, 50)[-1] == pytest.approx(expected)


@pytest.mark.parametrize("phases", [1, 2, 8])
def test_ader_keeps_a_bound_that_standing_still_breaks(phases):
    gradients = jnp.repeat(jnp.resize(jnp.array([1.0, -1.0]), phases), 8192 // phases)
    ours, still = (
        regret.dynamic_regret(regret.play(x, 0.0, gradients), -gradients)
        for x in (pfmd.ader(1.0, 8192), STILL)
    )
    bound = regret.ader_bound(-gradients, 1.0, 8192)
    assert (ours <= bound).all() and still[-1] > bound[-1]


def test_the_constrained_lower_bound_holds_static_back_and_not_ader():
    gradients, comparators = regret.constrained_lower_bound(1000)
    assert regret.path_length(comparators)[-1] == 2

    def halves(optimizer):
        run = regret.play(optimizer, 0.0, gradients, observe=lambda w, _: w.clip(-1, 1))
        return (gradients * (run.observed - comparators)).reshape(2, -1).sum(axis=1)

    # Standing still pays 500 in each half. `static` learns the first, and pays for it.
    first, second = halves(pfmd.static(1.0))
    assert first < 250 and second > 600
    assert halves(pfmd.ader(1.0, 1000)).sum() < 100


def test_the_unconstrained_lower_bound_holds_static_back():
    gradients, comparators = regret.unconstrained_lower_bound(4096, epsilon=4.0)
    assert 0 <= gradients.cumsum().min() < gradients.cumsum().max() <= math.sqrt(2048) / 4
    run = regret.play(pfmd.static(1.0), 0.0, gradients, observe=lambda w, _: w)
    assert regret.dynamic_regret(run, comparators)[-1] >= 2 * 4.0 * 4096
    # The theorem's premise: the iterate follows the sum of the gradients.
    np.testing.assert_array_equal(
        np.sign(run.observed[1:]), -np.sign(gradients.cumsum()[:-1])
    )


@pytest.mark.slow
def test_the_unconstrained_lower_bound_does_not_hold_proven_tracking_back():
    gradients, comparators = regret.unconstrained_lower_bound(2**18)
    static, forgetting = (
        regret.dynamic_regret(regret.play(x, 0.0, gradients), comparators)[-1]
        for x in (pfmd.static(1.0), pfmd.proven_tracking())
    )
    assert forgetting < 0 and static == pytest.approx(4 * 2**18, rel=1e-3)


@pytest.mark.parametrize("start", [0.0, 1000.0])
def test_rounding_adds_at_most_the_spacing_in_each_round(start):
    run = regret.play(
        pfmd.proven(),
        start,
        jnp.ones(20_000),
        adversary=lambda w, g: jnp.where(w == start, g, jnp.sign(w - start)),
        observe=lambda w, _: w - start,
    )
    measured = np.cumsum(np.float64(run.stream * run.observed))
    bound = regret.proven_bound(run.gradient_norms, 0.0, abs(run.observed))
    assert (measured <= bound + np.spacing(np.float32(start)) * np.arange(1, 20_001)).all()
    assert (measured <= bound).all() == (start == 0)


@pytest.mark.slow
def test_dynamic_learners_pull_ahead_on_the_switching_stream():
    def margins(horizon):
        stream, truth = regret.switching_target(jax.random.key(0), horizon)
        learners = [
            pfmd.static(1.0),
            pfmd.dynamic(1.0, horizon),
            pfmd.magnitude_direction(pfmd.static(1.0), pfmd.ader(1.0, horizon)),
        ]
        runs = (
            regret.play(x, jnp.zeros(5), stream, regret.absolute_loss) for x in learners
        )
        static, *others = (regret.dynamic_regret(run, truth)[-1] for run in runs)
        return static / np.array(others)

    short, long = margins(2**15), margins(2**17)
    assert (long > short).all() and (short > 1).all()


def test_play_keeps_no_iterates():
    run = jax.eval_shape(
        lambda: regret.play(
            optax.sgd(1.0), jnp.ones(1000), jnp.ones(500), lambda p, y: p.sum() * y
        )
    )
    assert max(x.size for x in jax.tree.leaves(run)) == 1000


def test_plot_draws_the_mean_and_the_bound():
    ax = regret.plot(
        jnp.array([[0.0, 2.0], [2.0, 4.0]]), jnp.array([5.0, 6.0]), label="ours"
    )
    assert [list(line.get_ydata()) for line in ax.lines] == [[1, 3], [5, 6]]
    assert [text.get_text() for text in ax.get_legend().texts] == ["ours", "ours: bound"]
    plt.close(ax.figure)


def test_play_outside_jit_on_a_small_matrix():
    rng = np.random.default_rng(0)
    x, truth = rng.normal(size=(500, 16, 4)).astype(np.float32), rng.normal(size=(4, 3))
    run = regret.play(
        pfmd.adaptive(),
        jnp.zeros((4, 3)),
        (x, x @ truth),
        lambda w, batch: jnp.mean((batch[0] @ w - batch[1]) ** 2),
    )
    np.testing.assert_allclose(run.params, truth, atol=0.01)
