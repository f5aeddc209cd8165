"""Every constructor inside Optax's own wrappers, and what Optax asks of an optimizer."""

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
    build,
    each,
    each_kind,
    each_part,
    over,
)
from tests.helpers import descend, enable_x64, feed, step

pytestmark = pytest.mark.usefixtures("unoptimized")

GRADIENTS = np.random.default_rng(0).normal(0.5, 0.3, (12, 3)).astype(np.float32)


@functools.cache
def bare(name):
    """One for all the tests here, so that its update is compiled once."""
    return build(name)


def bare_run(name, transform=lambda gradient, params: gradient):
    """The path and last state of the unwrapped optimizer on `GRADIENTS`."""
    params, state, path = jnp.ones(3), bare(name).init(jnp.ones(3)), []
    for g in jnp.asarray(GRADIENTS, params.dtype):
        params, state = step(bare(name), params, state, transform(g, params))
        path.append(params)
    return jnp.stack(path), state


@pytest.mark.slow
@each_kind
@enable_x64(True)
def test_in_a_pipeline_of_wrappers(name):
    """Each wrapper's effect is undone by hand, to leave the bare optimizer's path.

    The two programs round differently, and in float32 that could hide a small fault.
    """
    optimizer = optax.chain(
        optax.clip(0.7),
        optax.add_decayed_weights(0.1),
        optax.masked(build(name), [True, False]),
    )
    optimizer = optax.partition(
        {"used": optimizer, "unused": build(name), "frozen": optax.set_to_zero()},
        lambda params: ["used", "frozen"],
    )
    optimizer = optax.apply_if_finite(
        optax.MultiSteps(optimizer, 2).gradient_transformation(), 5
    )
    doubled = np.insert(np.repeat(GRADIENTS.astype(float), 2, axis=0), 5, np.nan, axis=0)
    (path, frozen), state = feed(optimizer, [jnp.ones(3), jnp.ones(3)], [doubled, doubled])

    params = bare_run(name, lambda g, p: g.clip(max=0.7) + 0.1 * p)[0][-1]
    np.testing.assert_allclose(path[-1], params, rtol=1e-10)
    assert (frozen == 1).all() and (params < 1).all()
    assert pfmd.diagnostics(state).steps == len(GRADIENTS)


@each_part
def test_state_keeps_its_types(name):
    """With 64 bits enabled, where a Python number would widen what it meets."""
    with enable_x64(True):
        params = [jnp.ones(2, d) for d in (jnp.bfloat16, jnp.float16, jnp.float32)]
        for tree in (params, [*params, 1.0]):
            optimizer = build(name)
            state = jax.eval_shape(optimizer.init, tree)
            updates, after = jax.eval_shape(optimizer.update, tree, state, tree)
            assert jax.tree.map(jax.typeof, after) == jax.tree.map(jax.typeof, state)
            assert [x.dtype for x in updates] == [jnp.result_type(x) for x in tree]
        optimizer = optax.MultiSteps(build(name), 4)
        jax.eval_shape(lambda: descend(optimizer, params, 8))


@each
def test_map_params_and_abstract_init(name):
    optimizer, params = build(name), {"w": jnp.ones((5, 7)), "b": jnp.ones(13)}
    state = optimizer.init(params)
    abstract = optimizer.init(jax.eval_shape(lambda: params))
    chex.assert_trees_all_equal_shapes_and_dtypes(abstract, state)
    like_params = optax.tree.map_params(
        optimizer,
        lambda x, p: x.shape[-p.ndim :] == p.shape,
        state,
        params,
        transform_non_params=lambda x: (
            (x.ndim <= 1 and x.shape != (13,)) or (name in FILTERS and x.shape[-1] == 48)
        ),
    )
    assert all(jax.tree.leaves(like_params))


@over(["scale_free", "proven", *HEURISTICS])
def test_solves_optax_s_convex_problems(name):
    start = jnp.array([-1.0, 10.0, 1.0]), jnp.zeros((2, 2))
    target = jnp.array([1.0, -1.0, 1.0]), jnp.array([[3.0, -2.0], [1.0, 4.0]])
    run = pfmd.regret.play(
        build(name, 25.0),
        start,
        jnp.zeros(30_000),
        lambda params, _: optax.tree.norm(optax.tree.sub(params, target), squared=True),
    )
    chex.assert_trees_all_close(run.params, target, rtol=3e-2, atol=3e-2)


@over(["scale_free", "dynamic", "nested", "centered_mirror_descent", "best_of"])
def test_injected_hyperparameters(name):
    injected = optax.inject_hyperparams(lambda lipschitz: build(name, lipschitz))(4.0)
    path, state = jax.jit(lambda: feed(injected, jnp.ones(3), GRADIENTS))()
    chex.assert_trees_all_close(
        (path, state.inner_state), bare_run(name), rtol=1e-4, atol=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("constructor", "arguments"),
    [
        (pfmd.static, {"lipschitz": 4.0, "rho": 0.0}),
        (pfmd.dynamic, {"lipschitz": 4.0, "horizon": 100}),
        (pfmd.dynamic_fixed, {"lipschitz": 4.0, "eta": 0.1}),
        (pfmd.optimistic, {"lipschitz": 4.0}),
        (pfmd.scale_free, {"rho": 0.0}),
    ],
)
def test_epsilon_changed_midway(constructor, arguments):
    static_args = {"horizon"} & set(arguments)
    optimizer = optax.inject_hyperparams(constructor, static_args)(**arguments)
    train = jax.jit(functools.partial(step, optimizer))
    params, state = jnp.zeros(3), optimizer.init(jnp.zeros(3))
    for g in GRADIENTS[:-1]:
        params, state = train(params, state, g)
    same, _ = train(params, state, GRADIENTS[-1])
    larger = optax.tree.set(state, epsilon=jnp.float32(1.5))
    np.testing.assert_allclose(
        train(1.5 * params, larger, GRADIENTS[-1])[0], 1.5 * same, 1e-5
    )
    # The parameters are then short of the iterate, and close 2% of that gap in a step.
    found, _ = train(params, larger, GRADIENTS[-1])
    np.testing.assert_allclose(1.5 * same - found, 0.98 * 0.5 * params, rtol=1e-3)


def test_hyperparam_dtype_keeps_bfloat16_from_rounding_them():
    injected = optax.inject_hyperparams(pfmd.static, hyperparam_dtype=jnp.float32)(3.3)
    params = jnp.ones(3, jnp.bfloat16)
    found, expected = (descend(x, params, 300)[1] for x in (injected, pfmd.static(3.3)))
    chex.assert_trees_all_close(
        found.inner_state.learner, expected.learner, rtol=1e-3, atol=1e-3
    )


def test_a_traced_horizon_names_static_args():
    optimizer = optax.inject_hyperparams(pfmd.dynamic)(4.0, 100)
    with pytest.raises(ValueError, match=r"static_args=\('horizon',\)"):
        descend(optimizer, 1.0, 1)


def test_a_schedule_before_reweights_and_after_damps():
    half = optax.scale_by_schedule(optax.constant_schedule(0.5))
    plain, before, after = (
        feed(optax.chain(*links), jnp.zeros(3), GRADIENTS)[0]
        for links in (
            [pfmd.scale_free()],
            [half, pfmd.scale_free()],
            [pfmd.scale_free(), half],
        )
    )
    np.testing.assert_allclose(before, plain, rtol=1e-5)
    moves = np.diff(plain, axis=0) + 0.02 * (plain - after)[:-1]
    np.testing.assert_allclose(
        np.diff(after, axis=0), moves / 2, atol=1e-4 * abs(plain).max()
    )


def test_multi_steps_needs_its_own_guard():
    gradients = np.insert(GRADIENTS, 3, np.nan, axis=0)
    guarded = optax.MultiSteps(
        pfmd.static(4.0), 2, should_skip_update_fn=optax.skip_not_finite
    )
    found, expected = (
        feed(guarded, jnp.zeros(3), g)[0][-1] for g in (gradients, GRADIENTS)
    )
    np.testing.assert_array_equal(found, expected)
