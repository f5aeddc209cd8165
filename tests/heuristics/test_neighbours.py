"""A heuristic can take Adam's place in any chain: where Adam converges, so does it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import contrib

import pfmd_optax as pfmd
from tests.catalog import each_heuristic
from tests.helpers import descend, feed
from tests.problems import regression, squared

pytestmark = pytest.mark.slow

STEPS = 4000
OPTIMIZERS = {
    "adam": lambda rate, b1: optax.adam(rate, b1),
    "adaptive": lambda *_: pfmd.adaptive(),
    "tracking": lambda *_: pfmd.tracking(),
    "tuned": lambda _, b1: pfmd.tuned(optax.adam(1.0, b1)),
}


def project(projection):
    def update(updates, state, params):
        moved = projection(optax.apply_updates(params, updates))
        return optax.tree.sub(moved, params), state

    return optax.GradientTransformation(optax.init_empty_state, update)


def after(transformation, rate=0.03):
    """`make(rate, b1)` builds Adam at that rate, or a heuristic, which ignores it."""
    return lambda make: optax.chain(make(rate, 0.9), transformation)


# tests/core/test_followers.py has the usual followers, and these go beyond them.
CHAINS = {
    **{f"scale {x}": after(optax.scale(x), 0.03 / x) for x in (0.01, 10)},
    "ema 0.99": after(optax.ema(0.99), 0.01),
    "trace": after(optax.trace(0.9), 0.003),
    "weight decay": after(optax.add_decayed_weights(-1e-3)),
    "non-negative": after(optax.keep_params_nonnegative()),
    "ball": after(project(lambda p: optax.projections.projection_l2_ball(p, 5.0))),
    "MultiSteps": lambda make: optax.MultiSteps(make(0.03, 0.9), 4),
    "apply_if_finite": lambda make: optax.apply_if_finite(make(0.03, 0.9), 3),
    "lookahead": lambda make: optax.lookahead(make(0.03, 0.9), 5, 0.5),
    "flatten": lambda make: optax.flatten(make(0.03, 0.9)),
    "schedule_free": lambda make: contrib.schedule_free(make(0.1, 0.0), 1.0),
}
CONSTRAINED = {"non-negative", "ball"}


def problems():
    """Starts and batches of two noisy regressions, for two seeds each.

    The first has mixed weights up to 8. In the second every weight must rise from 1 to 3,
    against any decay.
    """
    for rng in map(np.random.default_rng, range(2)):
        noise = rng.normal(0, 0.5, (STEPS, 10))
        x = np.concatenate([rng.normal(size=(STEPS, 10, 5)), np.ones((STEPS, 10, 1))], -1)
        start = {"w": rng.normal(1, 0.2, 5), "b": np.ones(1)}
        yield start, (x, x @ [2.0, -8.0, 0.5, 4.0, -1.0, 3.0] + noise)
        x = np.tile(5**0.5 * np.eye(5, 6), (STEPS, 2, 1))
        yield {"w": np.ones(5), "b": np.zeros(1)}, (x, x @ np.full(6, 3.0) + noise)


def loss(params, batch):
    return optax.l2_loss(batch[0] @ jnp.append(params["w"], params["b"]), batch[1]).mean()


@functools.cache
def losses(chain, name):
    """For each problem, the loss at the start and its mean over the last tenth."""
    optimizer = CHAINS[chain](OPTIMIZERS[name])

    def step(carry, batch):
        params, state = carry
        value, grads = jax.value_and_grad(loss)(getattr(params, "fast", params), batch)
        updates, state = optimizer.update(grads, state, params)
        return (optax.apply_updates(params, updates), state), value

    @jax.jit
    def run(start, batches):
        params = optax.LookaheadParams.init_synced(start) if chain == "lookahead" else start
        _, values = jax.lax.scan(step, (params, optimizer.init(params)), batches)
        return loss(start, batches), values[-STEPS // 10 :].mean()

    return np.array([run(*jax.tree.map(np.float32, x)) for x in problems()]).T


@each_heuristic
@pytest.mark.parametrize("chain", CHAINS)
def test_where_adam_converges_a_heuristic_does(chain, name):
    (first, adam), (_, ours) = losses(chain, "adam"), losses(chain, name)
    # The noise leaves a loss of 0.125, and a constraint leaves more.
    assert (adam < (0.7 * first if chain in CONSTRAINED else 0.2)).all()
    assert (ours < np.minimum(adam + 0.03 * (first - adam), 3 * adam)).all()


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.chain(pfmd.adaptive(), optax.scale(0.5)),
        optax.chain(pfmd.tuned(optax.adam(1.0)), optax.scale(0.1)),
    ],
    ids=["adaptive, halved", "tuned, a tenth"],
)
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_regression_converges_under_a_later_factor(optimizer, start):
    x = jax.random.normal(jax.random.key(0), (200, 3))
    y = x @ jnp.array([2.0, -30.0, 0.5])
    run = pfmd.regret.play(
        optimizer,
        jnp.full(3, start),
        jnp.zeros(3000),
        lambda w, _: optax.l2_loss(x @ w, y).mean(),
    )
    # At a constant rate, Adam strays in bursts that last about 100 steps.
    assert run.losses[-1000:].mean() < 0.02


@each_heuristic
@pytest.mark.parametrize("wait", [32, 275])
def test_updates_that_are_held_back_at_first_cause_no_jump(name, wait):
    """`apply_every` sums them, and a schedule of 0 drops them."""
    gate = optax.scale_by_schedule(lambda t: t >= wait)
    later = optax.apply_every(wait) if wait < 100 else gate
    gradients, heuristic = jnp.ones((wait + 1, 3)), OPTIMIZERS[name](None, 0.9)
    path, _ = feed(optax.chain(heuristic, later), jnp.ones(3), gradients)
    first_step = 1 - feed(heuristic, jnp.ones(3), gradients[:1])[0]
    assert 0 < (1 - path).max() < 2 * first_step.max() * (wait if wait < 100 else 1)


@each_heuristic
def test_a_small_factor_converges_even_if_all_updates_were_blocked_for_long(name):
    later = optax.scale_by_schedule(lambda t: 0.01 * (t >= 1000))
    found, _ = descend(optax.chain(OPTIMIZERS[name](None, 0.9), later), jnp.ones(3), 2000)
    np.testing.assert_allclose(found, 3, atol=0.01)


@each_heuristic
@pytest.mark.parametrize("factor", [0.01, 4])
def test_first_steps_that_round_to_nothing_do_not_stall_the_run(name, factor):
    optimizer = optax.chain(OPTIMIZERS[name](None, 0.9), optax.scale(factor))
    found, _ = descend(optimizer, jnp.full(3, 1e4), 3000, 3e4)
    np.testing.assert_allclose(found, 3e4, rtol=1e-3)


@pytest.mark.parametrize("wrap", [pfmd.average, pfmd.clip_to_hints])
def test_adaptive_meets_a_factor_from_inside_a_wrapper(wrap):
    optimizer = optax.chain(wrap(pfmd.adaptive()), optax.scale(0.01))
    np.testing.assert_allclose(descend(optimizer, jnp.ones(3), 1000)[0], 3, atol=0.01)


def step_lengths(optimizer, params, steps=600):
    """The longest step of each leaf's entries at each time, under a constant gradient."""

    def step(carry, _):
        updates, state = optimizer.update(optax.tree.ones_like(params), *carry[::-1])
        longest = jax.tree.map(lambda x: abs(x).max(), updates)
        return (optax.apply_updates(carry[0], updates), state), longest

    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[1]


def test_a_factor_on_one_leaf_does_not_lengthen_the_steps_of_another():
    slower = optax.masked(optax.scale(0.01), {"large": True, "small": False})
    optimizer = optax.chain(pfmd.tuned(optax.adam(1.0), max_rate=1e-3), slower)
    found = step_lengths(optimizer, {"large": jnp.ones(1000), "small": jnp.ones(10)})
    assert found["small"].max() == pytest.approx(1e-3, rel=0.02)
    assert found["large"].max() == pytest.approx(1e-5, rel=0.02)


@pytest.mark.parametrize(
    "base", [optax.adam(1.0), optax.sgd(1.0, 0.9)], ids=["adam", "sgd"]
)
@pytest.mark.parametrize(
    "factor",
    [lambda t: jnp.where(t < 300, 0.01, 1), optax.linear_schedule(0, 1, 300)],
    ids=["jump", "warm-up"],
)
def test_no_step_exceeds_that_of_the_base_at_max_rate_times_a_later_factor(base, factor):
    later, params = optax.scale_by_schedule(factor), jnp.ones(10)
    found = step_lengths(optax.chain(pfmd.tuned(base, max_rate=1e-3), later), params)
    most = step_lengths(optax.chain(base, optax.scale(1e-3), later), params)
    assert (found <= 1.01 * most).all()
    np.testing.assert_allclose(found[-1], most[-1], rtol=0.01)


def test_adaptive_recovers_when_a_small_factor_ends():
    later = optax.scale_by_schedule(lambda t: jnp.where(t < 300, 0.01, 1))
    found, _ = descend(optax.chain(pfmd.adaptive(), later), jnp.ones(3), 2000)
    np.testing.assert_allclose(found, 3, atol=0.01)


def test_a_later_decay_that_outweighs_the_first_steps_of_tuned():
    optimizer = optax.chain(pfmd.tuned(optax.adam(1.0)), optax.add_decayed_weights(-1e-3))
    run = pfmd.regret.play(optimizer, jnp.ones(3), regression(4000), squared)
    assert run.losses[3000:].mean() < 0.05
