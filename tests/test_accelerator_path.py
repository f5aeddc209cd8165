"""The path that accelerators take has no branch, and on a CPU it gives the same run."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pfmd_optax as pfmd
from benchmarks import programs
from tests.catalog import build, each, each_recipe, each_slow
from tests.helpers import feed, flat

pytestmark = pytest.mark.usefixtures("unoptimized")

PARAMS = {"w": jnp.ones((4, 3)), "b": jnp.ones(3)}


def rough_run(name, scale):
    """Zeros, a spike, one NaN, and then enough of them for a recipe to retreat."""
    gradients = np.random.default_rng(0).normal(0.5, 0.3, (60, 15)).astype(np.float32)
    gradients[:2], gradients[20, 0], gradients[30, 1], gradients[40:45, 13] = (
        0,
        1e6,
        np.nan,
        np.inf,
    )
    gradients = {"w": gradients[:, :12].reshape(-1, 4, 3), "b": gradients[:, 12:]}

    @jax.jit
    def run(scale):
        scaled = jax.tree.map(lambda g: scale * g, gradients)
        path, state = feed(
            build(name, 4 * scale), jax.tree.map(jnp.zeros_like, PARAMS), scaled
        )
        return jax.vmap(flat)(path), pfmd.diagnostics(state)

    return [run(np.float32(x)) for x in scale]


def on_both_paths(run, monkeypatch):
    """The results of the accelerators' path, and of the CPU's."""
    expected = run()
    jax.clear_caches()
    with monkeypatch.context() as patch:
        patch.setattr(
            jax.lax, "platform_dependent", lambda *args, cpu, default: default(*args)
        )
        found = run()
    jax.clear_caches()
    return found, expected


@each_recipe
def test_the_same_iterates_if_steps_are_skipped_under_a_constraint(name, monkeypatch):
    gradients = np.random.default_rng(0).normal([1, 1, -0.2], 0.3, (90, 3))
    gradients[30::3] = np.nan
    optimizer = optax.chain(build(name), optax.keep_params_nonnegative())
    found, expected = on_both_paths(
        lambda: feed(optimizer, jnp.full(3, 0.05), np.float32(gradients))[0], monkeypatch
    )
    np.testing.assert_allclose(found, expected, rtol=2e-4, atol=1e-6)


@each_slow
def test_the_same_iterates_guards_and_counters(name, monkeypatch):
    found, expected = on_both_paths(lambda: rough_run(name, (1, 1e-25, 1e25)), monkeypatch)
    for (path, record), (wanted, counted) in zip(found, expected, strict=True):
        assert np.abs(wanted).max() > 1e-5
        np.testing.assert_allclose(
            path, wanted, rtol=2e-4, atol=1e-6 * np.abs(wanted).max()
        )
        assert record[:4] == counted[:4] and record.skipped == 6
        np.testing.assert_allclose(record.distance, counted.distance, rtol=2e-4)


@each
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_no_conditional_and_no_loop(name, platform):
    found = programs.count(build(name), PARAMS, platform)
    assert found.conditionals == (2 if name == "lazy" else 0)
    assert (found.loops > 0) == (name == "centered_mirror_descent")


@pytest.mark.parametrize(
    "name", ["static", "scale_free", "dynamic", "proven", "adaptive", "tracking"]
)
def test_a_sharded_step_has_at_most_four_collectives(name):
    leaves = [jax.ShapeDtypeStruct((16, 32), jnp.float32)] * 2
    assert 0 < programs.split(name, leaves).collectives <= 4


def test_the_count_sees_the_branches_of_a_cpu():
    assert programs.count(build("static"), PARAMS, "cpu").conditionals == 4


def test_under_vmap_rare_work_is_done_only_if_some_run_needs_it():
    calls = []

    def spy(updates, state, params):
        jax.debug.callback(lambda: calls.append(1))
        return updates, state

    optimizer = pfmd.lazy(type(build("static"))(lambda _: (), lambda *x, **_: spy(*x)), 8)
    gradients = jnp.ones((3, 35)).at[1, 0].set(jnp.nan)
    path = jax.vmap(lambda g: feed(optimizer, 0.0, g)[0])(gradients)
    jax.effects_barrier()
    assert len(calls) == 8  # The run that skipped a step is one behind.
    np.testing.assert_array_equal(path[1, 1:], path[0, :-1])
