"""`best_of` against a transcription, the steps of its proof, and members that fail."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.special import logsumexp, softmax

import pfmd_optax as pfmd
from pfmd_optax import regret
from pfmd_optax._streaming import hedge
from tests.helpers import all_finite, step

RNG = np.random.default_rng(0)
X = RNG.normal(size=(400, 3)).astype("f")
Y = (X @ [1, -2, 3] * np.sign(200.5 - np.arange(400)) + RNG.normal(0, 0.3, 400)).astype("f")


def squared(w, example):
    return (example[0] @ w - example[1]) ** 2


def play(optimizer, **options):
    return regret.play(optimizer, jnp.zeros(3), (X, Y), squared, **options)


def potential(prior, totals, gap):
    """F of docs/proofs.md, along the last axis."""
    return -gap * logsumexp(-totals / gap[..., None], b=prior, axis=-1)


def test_it_equals_the_rule_of_the_proof(float64):
    """One target is wild."""
    rates, prior = np.array([0.3, 0.05, 0.1]), np.array([3, 1, 1]) / 5
    points, played, targets = np.zeros((3, 3)), np.zeros(3), np.float64(Y)
    totals, gap, bound, history = np.zeros(3), 0.0, 0.0, []
    targets[100], level, largest, shares, is_capped = 300, 0.0, 0.0, [], False
    for t, (x, y) in enumerate(zip(np.float64(X), targets, strict=True), 1):
        weight, losses = np.prod(t + np.arange(4.0)), (points @ x - y) ** 2
        least = losses.min()
        level = least if t == 1 else level
        size, most = abs(least - level), gap / weight + largest
        limit = 100 * largest or size
        share = (limit / size) ** 2 if size > limit else 1
        largest = max(largest * t / (t + 4), min(size, limit))
        level += np.clip(least - level, -largest, largest) / min(t, 20)
        shares.append(share)

        ours, excess = (played @ x - y) ** 2 - least, share * (losses - least)
        mix_loss = 0  # In the first round all are equal.
        if gap > 0:
            logs = np.log(prior) - totals / gap
            mix_loss = (
                gap / weight * (logsumexp(logs) - logsumexp(logs - weight * excess / gap))
            )
        delta = max(share * ours - mix_loss, 0)
        rise = min(delta, most) if most > 0 else delta
        bound += delta + np.log(5) * rise + (1 - share) * max(ours, 0)
        totals, is_capped = totals + weight * excess, is_capped or rise < delta
        totals, gap = totals - totals.min(), gap + weight * rise
        points -= np.outer(2 * rates * (points @ x - y), x)
        behind = totals + weight * (t + 4) / t * np.maximum(
            (points @ x - y) ** 2 - losses, 0
        )
        weights = softmax(np.log(prior) - (behind - behind.min()) / max(gap, 1e-200))
        played = weights @ points
        history.append(weights)

    members = optax.sgd(0.3), pfmd.grid(optax.sgd, rates[1:])
    optimizer = pfmd.best_of(*members, prior=[3, 1])
    run = regret.play(
        optimizer,
        jnp.zeros(3),
        (X, targets),
        squared,
        observe=lambda _, x: pfmd.diagnostics(x).weights,
    )
    found = pfmd.diagnostics(run.state)
    np.testing.assert_allclose(run.params, played, rtol=1e-8)
    np.testing.assert_allclose(run.observed[1:], history[:-1], atol=1e-8)
    np.testing.assert_allclose(found.regret_bound, bound, rtol=1e-8)
    assert is_capped and shares[100] < 0.01
    assert np.sum(np.max(history, axis=1) < 0.99) > 20


def random_states(count=100_000, members=4):
    rng = np.random.default_rng(1)
    totals, losses = rng.normal(size=(2, count, members)) * 10 ** rng.uniform(
        -2, 2, (2, count, 1)
    )
    prior = rng.dirichlet(np.full(members, 0.5), count).clip(1e-6)
    gap = 10 ** rng.uniform(-2, 2, count)
    return prior / prior.sum(1, keepdims=True), totals, losses, gap


def test_each_inequality_of_the_proof():
    prior, totals, losses, gap = random_states()
    before = potential(prior, totals, gap)
    shares = np.log(prior) - totals / gap[:, None]
    shares -= logsumexp(shares, axis=1, keepdims=True)
    mix_loss = -gap * logsumexp(shares - losses / gap[:, None], axis=1)
    np.testing.assert_allclose(
        potential(prior, totals + losses, gap) - before, mix_loss, atol=1e-9
    )
    assert (potential(prior, totals, gap * (1 + abs(losses[:, 0]))) >= before - 1e-9).all()
    assert (before[:, None] <= totals - gap[:, None] * np.log(prior) + 1e-9).all()


def test_one_round_of_the_code_pays_for_its_loss(float64):
    """Inequality (5). A third of the rounds are wild."""
    prior, totals, losses, gap = random_states()
    behind, played = totals - totals.min(1, keepdims=True), losses.mean(1)
    state, usual = (
        hedge.init(4, float)._replace(rounds=jnp.int32(9)),
        hedge.Usual(0.0, 0.03),
    )

    def one(prior, behind, gap, losses, played):
        own = state._replace(behind=behind, gap=gap)
        return hedge.update(own, usual, prior, losses, played)[0]

    after = jax.jit(jax.vmap(one))(prior, behind, gap, losses, played)
    least, rise = losses.min(1), after.gap * 14 / 10 - gap
    share = np.minimum(3 / abs(least), 1) ** 2
    counted = behind + share[:, None] * (losses - least[:, None])
    paid = potential(prior, counted, gap + rise) - potential(prior, behind, gap)
    paid += after.bound.value + np.log(prior.min(1)) * rise
    assert (played - least <= paid + 1e-9).all() and np.isclose(played - least, paid).any()
    assert (
        (rise >= -1e-9).all()
        and np.isclose(rise, gap + 0.03).any()
        and (rise <= gap + 0.03 + 1e-9).all()
    )
    assert 0.2 < np.mean(share < 1) < 0.5


def test_rounding_does_not_feed_a_large_gap():
    rng, prior = np.random.default_rng(0), jnp.array([0.9, 0.05, 0.05])
    state = hedge.init(3, jnp.float32)._replace(gap=jnp.float32(1e7))

    def delta(behind, losses):
        own = state._replace(behind=behind - behind.min())
        played = hedge.weights(own, prior, jnp.zeros(3), jnp.ones(3, bool)) @ losses
        return hedge.update(own, hedge.Usual(0.0, 0.0), prior, losses, played)[
            0
        ].bound.value

    found = jax.vmap(delta)(*np.float32(rng.random((2, 1000, 3)) * [[[1e7]], [[1]]]))
    assert found.max() < 1e-5


# Each turns the iterate and a random example into the target of an absolute loss.
ADVERSARIES = {
    "flees": lambda w, z: z[0] @ w + jnp.sign(z[1]),
    "opposes": lambda w, z: -jnp.sign(z[0] @ w + 1e-3),
    "spikes": lambda w, z: jnp.where(
        abs(z[1]) > 2.5, -1e3 * jnp.sign(z[0] @ w), z[0].sum()
    ),
    "wild": lambda w, z: jnp.where(
        z[2] % 200 == 150, -1e6 * jnp.sign(z[0] @ w), z[0].sum()
    ),
    "switches": lambda w, z: 10 * z[0][0] * jnp.sign(jnp.sin(z[2] / 40)),
    "calm": lambda w, z: 3 * z[0].sum() + z[1] / 10,
}


def absolute(w, z):
    return abs(z[0] @ w - z[1])


@functools.cache
def against_adversaries():
    """`streaming`, and each of its members alone on the stream that it was played."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4, 600, 3)) * np.array([1, 1, 1e-2, 1e2])[:, None, None]
    noise, t = rng.normal(size=(4, 600)), np.arange(600, dtype="f")

    def run(kind, x, noise):
        def adversary(w, z):
            return z[0], jax.lax.switch(kind, list(ADVERSARIES.values()), w, z), z[2]

        ours = regret.play(
            pfmd.streaming(),
            jnp.zeros(3),
            (x, noise, t),
            absolute,
            adversary=adversary,
            observe=lambda _, state: (pfmd.diagnostics(state).regret_bound, state.learner),
        )
        proven = regret.play(
            pfmd.proven(), jnp.zeros(3), ours.stream, absolute, observe=lambda w, _: w
        )
        bounds, states = ours.observed
        filters = jax.vmap(jax.vmap(absolute, (0, None)))(
            states.inner.members[2].offsets, ours.stream
        )
        return ours.losses, bounds, filters, proven.losses, proven.observed, ours.stream

    each = jax.jit(jax.vmap(run, (None, 0, 0)))
    return [each(i, np.float32(x), np.float32(noise)) for i in range(len(ADVERSARIES))]


@pytest.mark.slow
@pytest.mark.parametrize("kind", range(len(ADVERSARIES)), ids=list(ADVERSARIES))
def test_the_bounds_hold_against_an_adversary(kind):
    for seed in range(4):
        found = jax.tree.map(
            lambda x, i=seed: np.float64(x[i]), against_adversaries()[kind]
        )
        losses, bounds, filters, proven, points, (x, y, _) = found
        members = np.column_stack([proven, filters])
        behind = np.cumsum(losses[:, None] - members, axis=0).max(1)[:-1]
        rounding = 8 * np.finfo(np.float32).eps * np.cumsum(losses)[:-1]
        assert (behind <= bounds[1:] + rounding).all()
        for u in (np.zeros(3), np.full(3, 3.0), np.linalg.lstsq(x, y)[0]):
            each = jax.vmap(regret.proven_bound, (1, 0, 1))(abs(x), abs(u), abs(points))
            measured = np.cumsum(losses - abs(x @ u - y))
            assert (measured[:-1] <= bounds[1:] + each.sum(0)[:-1]).all()


@pytest.mark.slow
def test_some_adversary_takes_a_good_part_of_the_bound():
    assert any(
        (np.cumsum(losses - proven, axis=1)[:, :-1] > 0.1 * bounds[:, 1:]).any()
        for losses, bounds, _, proven, *_ in against_adversaries()
    )


def test_a_sweep_in_one_pass():
    rates = 10.0 ** np.arange(-4, 3)
    best = jax.vmap(lambda rate: play(optax.adam(rate)).losses.sum())(rates).min()
    run = play(pfmd.best_of(pfmd.grid(optax.adam, rates)))
    assert run.losses.sum() < 1.1 * best


@pytest.mark.slow
def test_one_member_runs_as_it_would_alone():
    for member in (optax.adam(0.1), pfmd.proven(), pfmd.kalman(0.1)):
        np.testing.assert_allclose(
            play(pfmd.best_of(member)).params, play(member).params, rtol=1e-4
        )


def sgd_until(step, then):
    return optax.sgd(lambda t: jnp.where(t < step, 0.1, then))


@pytest.mark.slow
@pytest.mark.parametrize(
    "bad",
    [
        optax.sgd(1e6),
        optax.sgd(1.0),
        optax.sgd(np.nan),
        sgd_until(100, 1e9),
        sgd_until(100, np.nan),
    ],
    ids=["at once", "unstable", "NaN", "later", "NaN later"],
)
def test_a_member_that_diverges_harms_nothing(bad):
    run = play(pfmd.best_of(bad, optax.sgd(0.05)))
    assert run.losses.sum() < 1.1 * play(optax.sgd(0.05)).losses.sum()
    found = pfmd.diagnostics(run.state)
    assert found.weights.tolist() == [0, 1] and found.skipped == 0 and all_finite(found)


def test_nan_in_a_weight_that_the_loss_does_not_read():
    spoil = optax.stateless(lambda g, _: [-0.1 * g[0], np.nan * g[1]])
    optimizer = pfmd.best_of(spoil, optax.sgd(0.01))
    run = regret.play(optimizer, [jnp.zeros(3), 1.0], (X, Y), lambda w, z: squared(w[0], z))
    assert run.params[1] == 1


def test_when_every_member_fails_the_step_is_skipped_and_counted():
    run = play(pfmd.best_of(sgd_until(100, np.nan)))
    found = pfmd.diagnostics(run.state)
    assert (found.steps, found.skipped) == (100, 300)
    np.testing.assert_allclose(run.params, [1, -2, 3], atol=0.5)


def test_members_get_their_own_value_and_gradient():
    def loss(w, scale):
        return scale * optax.l2_loss(w, jnp.array([3.0, -1])) @ jnp.array([1.0, 100])

    optimizer = pfmd.best_of(optax.sgd(1e-3), optax.lbfgs())

    def body(carry, _):
        value, grad = jax.value_and_grad(loss)(carry[0], 2.0)
        extra = {"value": value, "value_fn": lambda w, **kw: loss(w, **kw), "scale": 2.0}
        return step(optimizer, *carry, grad, **extra), None

    (found, _), _ = jax.lax.scan(
        body, (jnp.zeros(2), optimizer.init(jnp.zeros(2))), length=12
    )
    np.testing.assert_allclose(found, [3, -1], atol=1e-3)


def test_diagnostics_of_several_runs_and_of_several_optimizers():
    optimizer = pfmd.best_of(pfmd.grid(optax.sgd, [0.1, 0.2]), optax.sgd(0.3), prior=[1, 2])
    states = jax.vmap(optimizer.init)(jnp.zeros((5, 3)))
    np.testing.assert_array_equal(pfmd.diagnostics(states).weights, [[0.25, 0.25, 0.5]] * 5)
    assert len(pfmd.diagnostics([states, states]).regret_bound) == 2
    assert pfmd.diagnostics(pfmd.proven().init(0.0)).weights is None


def test_play_gives_the_loss_to_no_optimizer_that_does_not_need_it():
    given = []

    def update(updates, state, params, **extra):
        given.append(set(extra))
        return updates, state

    spy = optax.GradientTransformationExtraArgs(optax.init_empty_state, update)
    for other in (pfmd.optimistic(1.0), pfmd.kalman(), pfmd.best_of(pfmd.kalman())):
        jax.eval_shape(functools.partial(play, optax.chain(spy, other)))
    assert given == [set(), {"value_fn"}, {"value_fn"}]


@pytest.mark.slow
def test_average_keeps_the_run():
    optimizer = pfmd.best_of(optax.sgd(0.1), optax.sgd(0.01))
    chex.assert_trees_all_close(
        play(pfmd.average(optimizer)).params, play(optimizer).params, rtol=1e-5
    )


def test_a_loss_of_the_whole_tree_under_masked_is_refused():
    optimizer = optax.masked(pfmd.best_of(optax.sgd(0.1)), [True, False])
    with pytest.raises(ValueError, match=r"optax\.freeze"):
        regret.play(
            optimizer, [jnp.zeros(3)] * 2, (X, Y), lambda w, z: squared(w[0] + w[1], z)
        )


def test_errors_show_what_to_pass():
    optimizer, w = pfmd.best_of(optax.sgd(0.1)), jnp.zeros(2)
    with pytest.raises(ValueError, match=r"params, value_fn=lambda p: loss\(p, batch\)\)"):
        step(optimizer, w, optimizer.init(w), w, value=1.0)
    for value_fn in (lambda p: p, lambda p: (p.sum(), p)):
        with pytest.raises(
            ValueError, match=r"`value_fn\(params\)` must be one real number"
        ):
            step(optimizer, w, optimizer.init(w), w, value_fn=value_fn)
