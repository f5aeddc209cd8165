"""Whatever follows an optimizer in a chain, it learns where Adam does, and never jumps."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pfmd_optax as pfmd
from tests.catalog import (
    HEURISTICS,
    WITH_LOSS,
    build,
    over,
)
from tests.helpers import descend, feed, step
from tests.problems import absolute, regression, squared

STEPS = 6000
T = np.arange(STEPS)[:, None]
FIRST = np.arange(3) == 0


class Follower(NamedTuple):
    """Settings of a chain, so that all followers share one program."""

    factor: np.ndarray = 1.0
    every: int = 1
    ema: float = 0.0
    trace: float = 0.0
    longest: float = 1e30
    least: float = -1e30

    def transformation(self):
        def scale(updates, count, _=None):
            return updates * self.factor[count], count + 1

        def project(updates, params):
            return jnp.maximum(params + updates, self.least) - params

        return optax.chain(
            optax.GradientTransformation(lambda _: 0, scale),
            optax.apply_every(self.every),
            optax.ema(self.ema, debias=False),
            optax.trace(self.trace),
            optax.clip_by_global_norm(self.longest),
            optax.stateless(project),
        )


FOLLOWERS = {
    "none": Follower(),
    **{f"times {x}": Follower(x) for x in (0.05, 0.5, 3, 4)},
    "warm-up": Follower(np.minimum(T / 1000, 1)),
    "cosine": Follower(0.5 + 0.5 * np.cos(np.pi * T / STEPS)),
    "apply_every": Follower(every=4),
    "ema": Follower(ema=0.9),
    "trace": Follower(0.2, trace=0.9),
    "clipping": Follower(longest=0.02),
    "freeze": Follower(~FIRST),
    "late unfreeze": Follower(~FIRST | (T >= 1000)),
    "first pause": Follower(T >= 1000),
    "pause": Follower((T < 2000) | (T >= 3000)),
    "projection": Follower(least=0.9),
}
RELEASES = {"late unfreeze": 1000, "first pause": 1000, "pause": 3000}
# The catalog's entries get the loss itself here, and not one made from the gradient.
WITH_TRUE_LOSS = {
    "best_of": pfmd.best_of(pfmd.static(4.0), pfmd.grid(optax.sgd, [0.01, 0.1])),
    "kalman": pfmd.kalman(1e-6),
    "streaming": pfmd.streaming(),
}
START = np.ones(3, np.float32)


@functools.cache
def paths(name):
    """The parameters at every step, by follower. The optimum is in the ball of `ader`."""
    others = {"adam": optax.adam(0.03), **WITH_TRUE_LOSS}
    optimizer = others[name] if name in others else build(name, 2.0)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(STEPS, 4, 3)) @ np.array([[1, 0.6, 0], [0, 0.8, 0], [0, 0, 1]])
    stream = x, x @ (START + np.array([0.5, -0.4, 0.6])) + rng.normal(0, 0.1, (STEPS, 4))

    def loss(w, batch):
        return optax.l2_loss(batch[0] @ w, batch[1]).mean()

    def run(follower):
        chain = optax.chain(optimizer, follower.transformation())
        return pfmd.regret.play(chain, START, stream, loss, observe=lambda w, _: w).observed

    full = (
        x._replace(factor=np.broadcast_to(np.float32(x.factor), (STEPS, 3)))
        for x in FOLLOWERS.values()
    )
    found = jax.jit(jax.vmap(run))(jax.tree.map(lambda *x: np.stack(x), *full))
    return dict(zip(FOLLOWERS, np.asarray(found), strict=True))


@over(
    [
        "scale_free",
        "dynamic",
        "nested",
        "proven/shared",
        "incremental",
        *HEURISTICS,
        *WITH_LOSS,
    ]
)
class TestEveryFollower:
    @pytest.mark.parametrize("follower", FOLLOWERS)
    def test_ends_at_adam_s_optimum(self, name, follower):
        ours, adam = (paths(x)[follower] for x in (name, "adam"))
        assert abs(ours - START).max() < 2.5
        np.testing.assert_allclose(ours[-500:].mean(0), adam[-500:].mean(0), atol=0.05)

    @pytest.mark.parametrize("follower", RELEASES)
    def test_does_not_jump_on_release(self, name, follower):
        """The optimum is 0.9 from the start."""
        path, at = paths(name)[follower], RELEASES[follower]
        assert abs(np.diff(path[at - 1 : at + 20], axis=0)).max() < 0.25


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [pfmd.proven(), pfmd.proven_tracking(), pfmd.dynamic(3.0, 12_000), pfmd.streaming()],
    ids=["proven", "proven_tracking", "dynamic", "streaming"],
)
def test_a_lasting_hold_costs_what_it_costs_adam(optimizer):
    """The absolute loss keeps pushing at a held weight, whose iterate used to run away."""
    for later in optax.stateless(lambda x, _: x * ~FIRST), optax.keep_params_nonnegative():
        ours, adam = (
            pfmd.regret.play(
                optax.chain(x, later), jnp.zeros(3), regression(12_000), absolute
            )
            for x in (optimizer, optax.adam(0.01))
        )
        assert ours.losses[6000:].mean() < 1.12 * adam.losses[6000:].mean()


@pytest.mark.slow
@pytest.mark.parametrize("make", [pfmd.proven, pfmd.streaming])
def test_a_large_factor_or_a_delay_on_single_examples(make):
    def last_losses(factor, every):
        chain = optax.chain(make(), optax.scale(factor), optax.apply_every(every))
        return pfmd.regret.play(chain, jnp.zeros(3), regression(6000), squared).losses[
            5000:
        ]

    found = jax.vmap(last_losses)(jnp.array([3.0, 10, 1, 1]), jnp.array([1, 1, 4, 16]))
    assert found.mean(axis=1).max() < (0.03 if make is pfmd.streaming else 0.15)


@pytest.mark.parametrize("size", [3, 2**17 + 1], ids=["small", "large"])
def test_a_pause_holds_the_iterate_and_no_pause_changes_nothing(size):
    """A CPU takes another path for a large model."""
    optimizer, gradients = pfmd.proven(), jnp.broadcast_to(-1.0, (60, size))
    blind = optax.GradientTransformation(
        optimizer.init, lambda *x: optimizer.update(*x[:2])
    )
    paused = optax.chain(optimizer, optax.scale_by_schedule(lambda t: t >= 59))
    alone, increments, released = (
        feed(x, jnp.zeros(size), gradients)[0][-1] for x in (optimizer, blind, paused)
    )
    np.testing.assert_allclose(alone, increments, rtol=1e-5)
    assert alone.min() > 1e4 and released.min() > 0 and released.max() < 1e-3


def test_an_edit_fades_and_that_of_an_idle_entry_stays():
    optimizer, moving = pfmd.static(4.0), jnp.array([1.0, 0.0])
    params, state = descend(optimizer, jnp.array([1.0, 3.0]), 500)
    edit = jnp.array([1.0, 4.3])
    plain, edited = (
        step(optimizer, x, state, 0.1 * moving)[0] for x in (params, params + edit)
    )
    assert edited[0] - plain[0] == pytest.approx(0.98, abs=1e-3)
    assert edited[1] == (params + edit)[1]


@pytest.mark.parametrize("make", [pfmd.proven, pfmd.adaptive, pfmd.tracking])
def test_incremental_lets_the_updates_be_negated(make):
    ascent = optax.chain(pfmd.incremental(make()), optax.scale(-1))
    run = pfmd.regret.play(ascent, 1.0, jnp.full(500, 3.0), lambda w, y: -((w - y) ** 2))
    assert run.params == pytest.approx(3, abs=0.01)
