"""Who owns the parameters: later transformations in a chain, edits, and no `params`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pfmd_optax as pfmd
from tests import problems
from tests.catalog import HEURISTICS, build, each_heuristic, each_kind
from tests.helpers import descend, feed, step

pytestmark = pytest.mark.slow

PLAIN = {
    "adaptive": pfmd.adaptive(),
    "tracking": pfmd.tracking(),
    "tuned": pfmd.tuned(optax.adam(1.0)),
}


def blind(optimizer):
    return optax.GradientTransformation(
        optimizer.init, lambda g, s, _: optimizer.update(g, s)
    )


@each_kind
def test_without_params_the_updates_are_the_increments(name):
    gradients = np.random.default_rng(0).normal(0.5, 0.3, (40, 3)).astype(np.float32)
    seen, unseen = (
        feed(x, jnp.zeros(3), gradients)[0] for x in (build(name), blind(build(name)))
    )
    np.testing.assert_allclose(unseen, seen, rtol=1e-4, atol=1e-8)
    assert (seen[-1] < 0).all()


@pytest.mark.parametrize("name", ["static", *HEURISTICS])
def test_without_params_bfloat16_still_follows_float32(name):
    found, _ = descend(blind(build(name)), jnp.ones(2, jnp.bfloat16), 2000)
    np.testing.assert_allclose(np.float32(found), 3, atol=2**-6)


@pytest.mark.parametrize("name", [*HEURISTICS, "incremental", "average"])
def test_an_edit_stays(name):
    optimizer = pfmd.average(PLAIN["adaptive"]) if name == "average" else build(name)
    params, state = descend(optimizer, jnp.ones(3), 8)
    edit = jnp.array([5.0, -7.0, 0.0])
    edited, after = step(optimizer, params + edit, state, params - 3)
    kept, expected = step(optimizer, params, state, params - 3)
    np.testing.assert_allclose(edited - edit, kept, atol=0.3)
    if name == "average":
        mean = pfmd.averaged_params(expected) + edit / 9
        np.testing.assert_allclose(pfmd.averaged_params(after), mean, rtol=1e-5)


@each_heuristic
@pytest.mark.parametrize("wrap", [pfmd.average, pfmd.clip_to_hints])
def test_wrappers_that_play_a_heuristic_s_iterate_keep_edits_and_leave_nan(name, wrap):
    optimizer = wrap(PLAIN[name])
    params, state = descend(optimizer, jnp.ones(3), 4)
    train = jax.jit(functools.partial(step, optimizer))
    kept, _ = train(params, state, 0 * params)
    edited, state = train(params + 5, state, 0 * params)
    np.testing.assert_allclose(edited - 5, kept, atol=0.3)
    edited, state = train(edited, state, params - 3)
    moves = []
    for _ in range(3):
        moved, state = train(edited, state, params * jnp.nan)
        moves.append((moved != edited).any())
    assert moves == [False, False, True]


@pytest.mark.parametrize(
    "kept", [0.5, 5.0, np.arange(20) > 0], ids=["half", "5x", "pruned"]
)
def test_an_edit_does_not_jolt_the_other_weights_of_adaptive(kept):
    """They share α, which follows all of them."""
    targets = np.random.default_rng(0).normal([10, 5] + [0] * 18, 0.5, (500, 20))
    run = pfmd.regret.play(
        PLAIN["adaptive"], jnp.zeros(20), targets, lambda p, y: optax.l2_loss(p, y).sum()
    )
    updates, _ = PLAIN["adaptive"].update(jnp.zeros(20), run.state, kept * run.params)
    assert np.linalg.norm(updates) < 0.05 * np.linalg.norm(run.params)


@each_heuristic
def test_an_edit_of_an_idle_leaf_stays_exactly(name):
    params, state = [jnp.ones(2), jnp.ones(2)], build(name).init([jnp.ones(2)] * 2)
    train = jax.jit(lambda p, s: step(build(name), p, s, [p[0] - 3, 0 * p[1]]))
    for t in range(60):
        params, state = train([params[0], jnp.full(2, 7.0) if t == 5 else params[1]], state)
    assert (params[1] == 7).all() and (params[0] > 2).all()


@each_heuristic
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_a_held_coordinate_gathers_no_speed(name, dtype):
    """Its gradient lasts for 3,000 steps, and then it is let go."""
    targets = 3 + np.random.default_rng(0).normal(0, 0.3, (4000, 4)).astype(np.float32)

    def body(carry, item):
        params, state = step(PLAIN[name], *carry, (carry[0] - item[1]).astype(dtype))
        params = jnp.where((item[0] < 3000) & (jnp.arange(4) == 0), 1, params)
        return (params, state), params.astype(jnp.float32)

    params = jnp.ones(4, dtype)
    path = jax.lax.scan(
        body, (params, PLAIN[name].init(params)), (np.arange(4000), targets)
    )[1]
    assert np.abs(path[2000:3000, 1:] - 3).mean() < 0.1
    assert path[3000:, 0].max() < 4
    assert np.abs(path[-100:] - 3).mean() < 0.1


def test_tuned_finds_its_rate_when_nearly_all_is_frozen_after_it():
    optimizer = optax.chain(PLAIN["tuned"], optax.freeze([True, False]))
    (frozen, free), _ = descend(optimizer, [jnp.ones(1000), jnp.ones(2)], 300)
    assert (frozen == 1).all()
    np.testing.assert_allclose(free, 3, atol=0.01)


@each_heuristic
def test_a_freeze_after_is_as_good_as_a_freeze_before(name):
    heuristic = problems.tuned_adam(3000) if name == "tuned" else PLAIN[name]
    freeze = optax.freeze([True, False, False])
    before, after = (
        problems.small_net(optax.chain(*links))
        for links in [(freeze, heuristic), (heuristic, freeze)]
    )
    assert after < 1.25 * before


@each_heuristic
def test_a_projection_after_is_as_good_as_constrain_or_adam(name):
    heuristic = problems.tuned_adam(3000) if name == "tuned" else PLAIN[name]
    inside = pfmd.constrain(
        heuristic, optax.projections.projection_non_negative, norm="coordinate"
    )
    after = optax.chain(heuristic, optax.keep_params_nonnegative())
    excess = problems.non_negative_least_squares
    adam = optax.chain(optax.adam(1e-2), optax.keep_params_nonnegative())
    assert excess(after) < 1.5 * max(excess(inside), excess(adam))


def test_a_schedule_after_tuned():
    cosine = optax.scale_by_schedule(optax.cosine_decay_schedule(1.0, 3000))
    plateau = optax.contrib.reduce_on_plateau(0.5, patience=3, accumulation_size=50)
    inside = problems.small_net(problems.tuned_adam(3000))
    assert problems.small_net(optax.chain(PLAIN["tuned"], cosine)) < 1.25 * inside < 0.04
    assert problems.small_net(optax.chain(PLAIN["tuned"], plateau)) < 0.04


@pytest.mark.parametrize(
    "optimizer",
    [*PLAIN.values(), pfmd.incremental(pfmd.static(4.0)), pfmd.incremental(pfmd.proven())],
    ids=[*PLAIN, "static", "proven"],
)
def test_apply_every_after(optimizer):
    found, _ = descend(optax.chain(optimizer, optax.apply_every(4)), jnp.ones(2), 2000)
    np.testing.assert_allclose(found, 3, atol=0.01)


@functools.cache
def _barrier(name):
    """x − c log x has its minimum at c, and a gradient of NaN from 0 down."""

    def loss(x, c):
        return jnp.sum(x - 2 * c * jnp.log(jnp.sqrt(x)))

    return jax.jit(
        lambda x, c: pfmd.regret.play(build(name), x, jnp.tile(c, (2000, 1)), loss)
    )


@each_heuristic
@pytest.mark.parametrize(("start", "optimum"), [(5.0, 0.05), (100.0, 0.5), (1e-2, 1e-3)])
def test_finds_its_way_back_from_nan(name, start, optimum):
    run = _barrier(name)(jnp.array([start, 1.0]), jnp.array([optimum, 2.0]))
    assert pfmd.diagnostics(run.state).skipped > 2 or start < 1
    np.testing.assert_allclose(run.params, [optimum, 2.0], rtol=0.1)


@each_heuristic
def test_a_long_gap_in_the_data_does_not_undo_the_run(name):
    targets = np.random.default_rng(0).normal(3, 0.3, (1500, 1)).astype(np.float32)
    targets[1000:1200] = np.nan
    run = pfmd.regret.play(
        PLAIN[name],
        jnp.zeros(1),
        targets,
        lambda p, y: optax.l2_loss(p, y).sum(),
        observe=lambda p, _: p,
    )
    assert (run.observed[1000] == run.observed[1002]).all()
    assert run.observed[1000:].min() > 1.5
    assert np.abs(run.observed[-100:] - 3).mean() < 0.1
