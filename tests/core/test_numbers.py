"""What every constructor does with awkward numbers, compiled as a user compiles it."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pfmd_optax as pfmd
from tests.catalog import (
    FILTERS,
    HEURISTICS,
    WITH_LOSS,
    build,
    each,
    over,
)
from tests.helpers import all_finite, compiled

STEPS = 2000


@functools.cache
def _player(name, dtype):
    def play(scale, weights, shifts):
        optimizer = build(name, 4 * scale)

        def body(carry, item):
            (p, idle), state = carry
            gradient = (scale * (item[0] * (p - 3) + item[1])).astype(dtype), 0 * idle
            updates, state = optimizer.update(gradient, state, (p, idle))
            chex.assert_trees_all_equal_dtypes(updates, gradient)
            moved = optax.apply_updates((p, idle), updates)
            return (moved, state), optax.tree.cast(moved, jnp.float32)

        params = jnp.ones(2, dtype), jnp.full(1, 0.1, dtype)
        (_, state), (path, idle) = jax.lax.scan(
            body, (params, optimizer.init(params)), (weights, shifts)
        )
        return path, idle, state

    shapes = (), (STEPS,), (STEPS, 2)
    return compiled(play, *(np.zeros(x, np.float32) for x in shapes))


def run(name, scale=1.0, silent=0, at=100, shift=0.0, dtype=jnp.float32):
    """Plays scale · (p − 3), zero at first and shifted once, beside an idle leaf."""
    weights = (np.arange(STEPS) >= silent).astype(np.float32)
    shifts = np.zeros((STEPS, 2), np.float32)
    shifts[at, 0] = shift
    return _player(name, dtype)(np.float32(scale), weights, shifts)


def assert_zeros_move_nothing(name, dtype):
    path, idle, state = run(name, silent=50, dtype=dtype)
    assert (path[:50] == 1).all() and (path[-1] > 1.5).all()
    assert (idle == np.float32(dtype(0.1))).all()
    assert all_finite(state)


@over(["scale_free", *HEURISTICS, "best_of"])
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_low_precision_ends_where_float32_does(name, dtype):
    path, _, state = run(name, dtype=dtype)
    spacing = 2 * float(jnp.finfo(dtype).eps)  # Between 2 and 4.
    assert np.abs(path[-1] - run(name)[0][-1]).max() <= 2 * spacing
    assert {x.dtype.itemsize for x in jax.tree.leaves(state)} == {4}
    assert_zeros_move_nothing(name, dtype)


@each
class TestNumbers:
    def test_converges(self, name):
        path, _, state = run(name)
        target = 1 + 0.5**0.5 if name == "ader" else 3
        np.testing.assert_allclose(path[-1], target, atol=0.02)
        found = pfmd.diagnostics(state)
        assert (found.steps, found.skipped, found.saturated) == (STEPS, 0, 0)
        np.testing.assert_allclose(found.distance, np.linalg.norm(path[-1] - 1), rtol=1e-5)

    def test_one_enormous_gradient(self, name):
        path, _, state = run(name, shift=1e20)
        assert all_finite((path, state))
        clean = pfmd.diagnostics(run(name)[2]).clipped
        if name in WITH_LOSS:  # That loss overflows.
            assert pfmd.diagnostics(state).skipped == 1
        else:
            assert pfmd.diagnostics(state).clipped > clean or name == "leash"
        if name in HEURISTICS:
            np.testing.assert_allclose(path[-1], run(name)[0][-1], atol=0.05)

    @pytest.mark.parametrize("scale", [1e-25, 1e25])
    def test_extreme_scales(self, name, scale):
        if name in FILTERS:  # They amplify rounding in a direction that they have not seen.
            scale = 4.0 ** round(np.log2(scale) / 2)
        np.testing.assert_allclose(run(name, scale)[0], run(name)[0], rtol=2e-4)

    def test_zero_gradients_move_nothing(self, name):
        assert_zeros_move_nothing(name, jnp.float32)

    @pytest.mark.parametrize("at", [0, 21])
    @pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
    def test_a_broken_gradient_is_a_step_that_never_happened(self, name, at, bad):
        path, _, state = run(name, at=at, shift=bad)
        np.testing.assert_array_equal(path[at], path[at - 1] if at else 1)
        np.testing.assert_array_equal(np.delete(path, at, axis=0), run(name)[0][:-1])
        found = pfmd.diagnostics(state)
        assert (found.steps, found.skipped) == (STEPS - 1, 1)
