"""Extra arguments, calls from outside `jit`, and copies."""

import copy
import pickle

import chex
import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax.training.train_state import TrainState

import pfmd_optax as pfmd
from tests.catalog import build, each_kind, each_part
from tests.helpers import descend, step

pytestmark = pytest.mark.usefixtures("unoptimized")

CENTERED = pfmd.centered_mirror_descent(pfmd.static_regularizer(4.0))


def loss(params):
    return optax.l2_loss(params, jnp.full_like(params, 3)).sum()


@pytest.fixture
def compilations():
    events = []

    def listen(name, *_, **__):
        if name.endswith("backend_compile_duration"):
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.clear_event_listeners()


def eager_steps(optimizer, steps, extra=lambda t: {}):
    params, state = jnp.ones(2), optimizer.init(jnp.ones(2))
    for t in range(steps):
        params, state = step(optimizer, params, state, params - 3, **extra(t))
        yield params


@pytest.mark.slow
@pytest.mark.parametrize(
    ("optimizer", "extra"),
    [
        (pfmd.hinted(), lambda t: {"hint": 2 + t}),
        (pfmd.static(4.0), lambda t: {"step": t, "word": "x", "value_fn": lambda p: t}),
        (pfmd.tuned(optax.adam(1.0)), lambda t: {"step": t}),
        (
            optax.inject_hyperparams(pfmd.static)(4.0, epsilon=lambda t: 1.0 + t),
            lambda t: {},
        ),
        (optax.inject_hyperparams(lambda x: pfmd.tuned(optax.adam(x)))(1.0), lambda t: {}),
        (pfmd.optimistic(4.0), lambda t: {"value_fn": lambda p: loss(p) / (1 + t)}),
    ],
    ids=["hint", "ignored", "passed on", "injected", "injected base", "implicit"],
)
def test_without_jit_later_steps_compile_nothing(optimizer, extra, compilations):
    jax.clear_caches()
    counts = [len(compilations) for _ in eager_steps(optimizer, 16, extra)]
    assert 0 < counts[7] == counts[-1]


@pytest.mark.slow
@each_part
def test_without_jit_no_constructor_keeps_compiling(name, compilations):
    """Under `vmap`, whose conditions are not Python's."""
    optimizer, params, counts = build(name), jnp.ones((2, 2)), []
    state = jax.vmap(optimizer.init)(params)
    for _ in range(5):
        params, state = jax.vmap(lambda p, s: step(optimizer, p, s, p - 3))(params, state)
        counts.append(len(compilations))
    assert counts[2] == counts[-1]


@pytest.mark.slow
@each_kind
def test_a_step_does_not_depend_on_earlier_calls(name):
    used = build(name)
    params, state = descend(used, jnp.array([1.0, 0.3]), 20)
    unused, loaded = build(name), pickle.loads(pickle.dumps(state))
    chex.assert_trees_all_equal(
        step(unused, params, loaded, params - 3), step(used, params, state, params - 3)
    )


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [pfmd.average, pfmd.tuned, lambda x: pfmd.lazy(x, 1)])
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_python_extras_stay_python_values(wrap, transform):
    def update(updates, state, params, *, frozen, first):
        moves = 0 * updates if frozen is True else -updates
        return moves.at[:first].set(0), state

    optimizer = wrap(optax.GradientTransformationExtraArgs(optax.init_empty_state, update))

    def moved(**extra):
        one = transform(lambda p, s: step(optimizer, p, s, p - 3, **extra))
        return (one(*one(jnp.ones(2), optimizer.init(jnp.ones(2))))[0] != 1).tolist()

    assert moved(frozen=True, first=0) == [False, False]
    assert moved(frozen=False, first=1) == [False, True]


@pytest.mark.slow
def test_jax_scalars_as_arguments():
    def path(optimizer):
        return list(eager_steps(optimizer, 4))

    expected = path(pfmd.static(4.0))
    copied = cloudpickle.loads(cloudpickle.dumps(pfmd.static(jnp.float32(4))))
    np.testing.assert_array_equal(path(copied), expected)
    np.testing.assert_array_equal(
        path(pfmd.dynamic(4.0, jnp.ceil(250.0))), path(pfmd.dynamic(4.0, 250))
    )


@pytest.mark.slow
@pytest.mark.devices
def test_an_argument_on_another_device_than_the_parameters():
    optimizer = pfmd.static(jax.device_put(jnp.float32(4), jax.devices()[3]))
    mesh = jax.make_mesh((2,), ("x",), (jax.sharding.AxisType.Auto,))
    params = jax.device_put(jnp.ones(2), jax.NamedSharding(mesh, jax.P("x")))
    state = optimizer.init(params)
    for _ in range(4):
        params, state = step(optimizer, params, state, params - 3)
    np.testing.assert_allclose(
        params, descend(pfmd.static(4.0), jnp.ones(2), 4)[0], rtol=1e-6
    )


@pytest.mark.slow
def test_injected_numbers_work_without_jit():
    injected = optax.inject_hyperparams(pfmd.static)(4.0, epsilon=lambda t: 1.0 + t)
    np.testing.assert_allclose(
        list(eager_steps(injected, 6))[-1], descend(injected, jnp.ones(2), 6)[0], rtol=1e-6
    )


@each_kind
def test_an_ignored_argument_costs_nothing(name):
    optimizer, params = build(name), jnp.ones(2)
    state = jax.eval_shape(optimizer.init, params)
    plain, given = (
        len(jax.make_jaxpr(optimizer.update)(params, state, params, **extra).eqns)
        for extra in ({}, {"value": 1.0})
    )
    assert given == plain


@pytest.mark.slow
@each_kind
def test_with_jit_disabled(name):
    with jax.disable_jit():
        found = list(eager_steps(build(name), 3))[-1]
    np.testing.assert_allclose(found, list(eager_steps(build(name), 3))[-1], rtol=1e-6)
    assert (found > 1).all()


@each_kind
def test_a_train_state_can_be_copied(name):
    state = TrainState.create(apply_fn=None, params={"w": jnp.ones(2)}, tx=build(name))
    twin = copy.deepcopy(state)
    assert jax.tree.structure(twin) == jax.tree.structure(state)
    chex.assert_trees_all_equal(twin, state)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda x: pfmd.add(x, x),
        lambda x: pfmd.add(optax.chain(x), optax.sgd(0.0)),
        lambda x: pfmd.constrain(x, lambda p: p),
        lambda x: pfmd.lazy(x, 2),
        pfmd.leash,
    ],
)
def test_an_implicit_step_away_from_the_point_played_is_refused(wrap):
    with pytest.raises(ValueError, match="cannot take an implicit step"):
        descend(wrap(CENTERED), jnp.ones(2), 20, value_fn=loss)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [
        pfmd.average(CENTERED),
        pfmd.incremental(CENTERED),
        pfmd.tuned(CENTERED),
        optax.chain(CENTERED, optax.scale(3.0)),
        pfmd.leash(optax.GradientTransformation(CENTERED.init, CENTERED.update)),
        pfmd.clip_to_hints(CENTERED),
        pfmd.add(pfmd.optimistic(4.0), pfmd.optimistic(4.0)),
    ],
)
def test_other_wrappers_of_an_implicit_step_reach_the_optimum(optimizer):
    np.testing.assert_allclose(
        descend(optimizer, jnp.ones(2), 2000, value_fn=loss)[0], 3, atol=0.01
    )


def test_a_guess_through_masked():
    params, guess = [jnp.zeros(2), jnp.zeros(3)], [jnp.full(2, -0.5), jnp.ones(3)]
    masked, bare = optax.masked(pfmd.optimistic(1.0), [True, False]), pfmd.optimistic(1.0)
    found, _ = step(masked, params, masked.init(params), guess, guess=guess)
    expected, _ = step(bare, params[0], bare.init(params[0]), guess[0], guess=guess[0])
    np.testing.assert_allclose(found[0], expected, rtol=1e-6)
    assert (expected > 0).all()


def test_without_jit_a_projection_sees_its_variables_change():
    top = [2.0]
    optimizer = pfmd.constrain(optax.sgd(1.0), lambda p: jnp.minimum(p, top[0]))
    steps = eager_steps(optimizer, 4)
    assert (next(steps) == 2).all() and (next(steps) == 2).all()
    top[0] = 1.5
    assert (next(steps) == 1.5).all()


SAM = optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01))


@pytest.mark.slow
@pytest.mark.parametrize(
    "inner",
    [optax.lbfgs(), optax.GradientTransformation(SAM.init, SAM.update)],
    ids=["lbfgs", "sam"],
)
def test_clipping_around_optimizers_that_refuse_unknown_arguments(inner):
    """The manual's two ways: `value_fn` takes the hint, or no extra gets through."""
    optimizer = pfmd.clip_to_hints(inner)

    def body(carry, _):
        value, grad = jax.value_and_grad(loss)(carry[0])
        return step(
            optimizer,
            *carry,
            grad,
            value=value,
            grad=grad,
            value_fn=lambda p, hint: loss(p),
        ), None

    (found, _), _ = jax.lax.scan(
        body, (jnp.ones(2), optimizer.init(jnp.ones(2))), length=300
    )
    np.testing.assert_allclose(found, 3, atol=0.01)


@pytest.mark.slow
def test_value_and_grad_from_the_line_search_s_part_of_the_state():
    search = optax.scale_by_backtracking_linesearch(5, store_grad=True)
    optimizer = optax.chain(pfmd.incremental(pfmd.static(4.0)), search)

    @jax.jit
    def train(params, state):
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state[1])
        return step(optimizer, params, state, grad, value=value, grad=grad, value_fn=loss)

    params, state = jnp.ones(2), optimizer.init(jnp.ones(2))
    for _ in range(2000):
        params, state = train(params, state)
    assert loss(params) < 1e-3
    np.testing.assert_allclose(state[1].value, loss(params), rtol=1e-4)


@pytest.mark.parametrize(
    ("earlier", "sign", "expected"),
    [
        (optax.add_decayed_weights(0.5), 1, [2, 2]),
        (optax.freeze((True, False)), 1, [1, 3]),
        (optax.scale(-1), -1, [3, 3]),
        (optax.chain(optax.scale(-1), optax.add_decayed_weights(0.5)), -1, [2, 2]),
    ],
    ids=["decay", "freeze", "ascent", "ascent with decay"],
)
def test_an_implicit_step_counts_what_came_before(earlier, sign, expected):
    def value_fn(params, _=None):
        return sign * loss(jnp.stack(params))

    run = pfmd.regret.play(
        optax.chain(earlier, CENTERED),
        (1.0, 1.0),
        jnp.zeros(2000),
        value_fn,
        extra=lambda _: {"value_fn": value_fn},
    )
    np.testing.assert_allclose(run.params, expected, atol=0.02)
