"""What every constructor does with awkward trees, and its derivatives."""

import functools
import inspect

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import sparse

import pfmd_optax as pfmd
from tests.catalog import (
    CATALOG,
    FILTERS,
    HEURISTICS,
    NOT_GLOBAL,
    WITH_LOSS,
    build,
    each_kind,
    each_part,
    over,
)
from tests.helpers import all_finite, descend, feed, step

pytestmark = pytest.mark.usefixtures("unoptimized")


def test_the_catalog_has_every_constructor():
    returns = {
        name: inspect.signature(getattr(pfmd, name)).return_annotation
        for name in pfmd.__all__
        if inspect.isfunction(getattr(pfmd, name))
    }
    constructors = {
        k for k, v in returns.items() if v is optax.GradientTransformationExtraArgs
    }
    assert constructors == {name.split("/")[0] for name in CATALOG}


# These stay in a ball or a box, or grow no faster than √t, or than SGD at a small rate.
NEVER_SATURATE = {"ader", "constrain", "leash", "scale_free", "best_of", "kalman"}


@each_part
def test_a_constant_gradient_saturates_and_says_so(name):
    params = jnp.ones(2), jnp.ones(2, jnp.float16), jnp.ones((), jnp.bfloat16)
    optimizer = build(name)

    def body(carry, _):
        carry = step(optimizer, *carry, optax.tree.ones_like(params))
        return carry, optax.tree.min(optax.tree.cast(carry[0], jnp.float32))

    (_, state), path = jax.lax.scan(body, (params, optimizer.init(params)), length=100_000)
    assert all_finite((path, state))
    saturates = name not in NEVER_SATURATE
    assert (path.min() < -16_000) == saturates
    assert (pfmd.diagnostics(state).saturated > 0) == saturates


def odd_tree(value):
    shapes = {"vector": (3,), "twin": (3,), "scalar": (), "empty": (0,)}
    leaves = {key: jnp.full(shape, value, jnp.float32) for key, shape in shapes.items()}
    return {**leaves, "none": None, "nested": {}}


@functools.cache
def _donating_step(name):
    """A jitted step towards 3, and a list that grows with each trace of it."""
    optimizer, traces = build(name), []

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def train(params, state):
        traces.append(1)
        gradient = jax.tree.map(lambda p: (p - 3) / 2, params)
        return step(optimizer, params, state, gradient, unknown="word")

    return train, traces


@each_part
class TestDonatedOddTrees:
    def five_steps(self, name, params, state):
        for _ in range(5):
            params, state = _donating_step(name)[0](params, state)
        return params, state

    def test_no_shared_buffer_and_one_trace(self, name):
        params = odd_tree(1)
        state = build(name).init(params)
        arrays = [x for x in jax.tree.leaves((params, state)) if x.size]
        assert len({x.unsafe_buffer_pointer() for x in arrays}) == len(arrays)
        params, state = self.five_steps(name, params, state)
        assert len(_donating_step(name)[1]) == 1
        assert pfmd.diagnostics(state).steps == 5
        chex.assert_trees_all_equal_shapes_and_dtypes(params, odd_tree(1))
        assert params["scalar"] > 1

    def test_weights_loaded_after_init_are_the_start(self, name):
        loaded, plain = (
            self.five_steps(name, odd_tree(5), build(name).init(odd_tree(first)))[0]
            for first in (0, 5)
        )
        chex.assert_trees_all_equal(loaded, plain)
        nearest = 3 if name in FILTERS else 4
        assert all(((x > nearest) & (x < 5)).all() for x in jax.tree.leaves(loaded))


@each_part
def test_an_empty_tree(name):
    found, state = descend(build(name), {}, 2)
    assert found == {} and all_finite(state)
    assert all(x.size for x in jax.tree.leaves(state))


@pytest.mark.slow
@each_part
def test_derivatives_through_steps(float64, name):
    """One round's gradient is zero, as is that of a skipped step."""

    def final(x):
        sizes = jnp.array([0.6, 0.9, 0.4, 0.0, 0.7, 0.5, 0.8])[:, None] ** jnp.arange(1, 4)
        path, _ = feed(build(name), jnp.zeros(3), sizes * x * jnp.array([1, 1, 0]))
        return path[-1].sum()

    x, h = jnp.array([1.0, -0.7, 0.0]), 1e-5
    both = jax.jit(jax.value_and_grad(final))
    differences = [(both(x + e)[0] - both(x - e)[0]) / (2 * h) for e in h * jnp.eye(3)]
    value, slopes = both(x)
    assert value != 0
    np.testing.assert_allclose(slopes, differences, rtol=1e-4, atol=1e-8 * abs(value))


@over(["scale_free", "incremental", *HEURISTICS, "best_of"])
def test_the_derivative_in_the_parameters(float64, name):
    """The state is fixed. One entry has had no gradient."""
    optimizer, gradient = build(name), jnp.array([0.6, -0.9, 0.0])
    path, state = feed(optimizer, jnp.array([1.0, -2.0, 0.5]), jnp.tile(gradient, (3, 1)))

    @jax.jit
    def moved(params):
        return step(optimizer, params, state, gradient)[0]

    x, h = path[-1], 1e-8
    differences = [(moved(x + e) - moved(x - e)) / (2 * h) for e in h * jnp.eye(3)]
    slopes = jax.jit(jax.jacrev(moved))(x)
    np.testing.assert_allclose(slopes.T, differences, rtol=1e-4, atol=1e-6)
    if name not in [
        *HEURISTICS,
        "incremental",
        *WITH_LOSS,
    ]:  # The tether closes 2% of a gap.
        np.testing.assert_allclose(jnp.diag(slopes), [0.98, 0.98, 1], rtol=1e-6)
    else:
        assert (jnp.diag(slopes) > 0.9).all() or name in WITH_LOSS


@pytest.mark.slow
@each_kind
def test_a_skipped_step_leaves_derivatives_finite_under_vmap(name):
    def final(start, targets):
        def body(carry, target):
            return step(build(name), *carry, carry[0] - target), None

        (params, _), _ = jax.lax.scan(body, (start, build(name).init(start)), targets)
        return params.sum()

    clean = np.random.default_rng(0).normal(3, 0.3, (7, 2)).astype(np.float32)
    targets = [np.insert(clean, at, [np.nan, 3], axis=0) for at in (3, 7)]
    slopes = jax.jit(jax.vmap(jax.grad(final), (None, 0)))(jnp.ones(2), np.stack(targets))
    assert all_finite(slopes) and (slopes != 0).all()
    np.testing.assert_allclose(slopes[0], slopes[1], rtol=1e-5)


def on_the_first_leaf(optimizer):
    def update(grads, state, params):
        def loss(p):
            return optax.l2_loss(p[0], params[0] - grads[0]).sum()

        return optimizer.update(grads, state, params, value_fn=loss)

    return optax.GradientTransformation(optimizer.init, update)


@each_part
def test_an_infinite_constant_stays_and_changes_nothing(name):
    gradients = np.random.default_rng(0).normal(0.5, 0.3, (12, 2)).astype(np.float32)
    optimizer = build(name)
    if name == "kalman":  # The catalog's loss has curvature in a constant that is finite.
        optimizer = on_the_first_leaf(pfmd.kalman(1e-3))

    @jax.jit
    def run(mask):
        params = [jnp.ones(2), mask, mask.astype(jnp.float16)]
        idle = [jnp.zeros((12, 2), x.dtype) for x in params[1:]]
        return feed(optimizer, params, [gradients, *idle])

    (path, *masks), state = run(jnp.array([-jnp.inf, 0]))
    (expected, *_), clean = run(jnp.zeros(2))
    assert (np.array(masks) == np.array([-np.inf, 0])).all() and (path[-1] < 1).all()
    np.testing.assert_array_equal(path, expected)
    chex.assert_trees_all_equal(pfmd.diagnostics(state), pfmd.diagnostics(clean))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["static/leaf", "dynamic", "tracking"])
def test_many_small_leaves_beside_a_large_one(name, monkeypatch):
    """Under `jit` on one device they are packed into one array, and outside it not."""
    monkeypatch.setattr(jax, "device_count", lambda: 1)
    rng = np.random.default_rng(0)
    shapes = [(), (2,), (0,), (3, 2), (2,), (1,), (), (4,), (1, 1), (3,), (2000,)]
    params = [jnp.asarray(rng.normal(size=x), jnp.float32) for x in shapes]
    optimizer = build(name)

    def steps_and_an_edit(train):
        run = params, optimizer.init(params)
        for i in range(3):
            edited = [x / 2 for x in run[0]] if i == 2 else run[0]
            run = train(optimizer, edited, run[1], [(x - 3) / 100 for x in edited])
        return run

    packed, plain = map(steps_and_an_edit, [jax.jit(step, static_argnums=0), step])
    chex.assert_trees_all_equal_shapes_and_dtypes(packed, plain)
    chex.assert_trees_all_close(packed[0], plain[0], rtol=1e-6, atol=1e-7)
    chex.assert_trees_all_close(packed[1].learner, plain[1].learner, rtol=1e-3, atol=1e-6)


@each_part
def test_complex_leaves(name):
    optimizer = build(name)
    gradients = np.random.default_rng(0).normal(0.4, 0.3, (3, 30, 2)).astype(np.float32)
    params = jnp.ones(2), jnp.full(2, 1 + 1j)
    (real, joined), state = feed(
        optimizer, params, (gradients[0], gradients[1] + 1j * gradients[2])
    )
    assert all(x.shape[-1:] == (2,) for x in jax.tree.leaves(state) if jnp.iscomplexobj(x))
    assert real.dtype == jnp.float32 and (joined[-1].imag < 1).all()
    if name not in NOT_GLOBAL + HEURISTICS:
        split, _ = feed(optimizer, (jnp.ones(2),) * 3, tuple(gradients))
        np.testing.assert_allclose([real, joined.real, joined.imag], split, atol=1e-5)


@each_kind
def test_mistakes_name_the_leaf(name):
    optimizer, params = build(name), {"w": jnp.ones(3), "b": jnp.ones(())}
    state = optimizer.init(params)
    with pytest.raises(TypeError, match=r"params\['n'\] has type int32"):
        optimizer.init({**params, "n": jnp.arange(2)})
    with pytest.raises(TypeError, match=r"gradients\['w'\]\.todense"):
        optimizer.update({**params, "w": sparse.BCOO.fromdense(params["w"])}, state, params)
    for gradients, message in [
        ({**params, "w": jnp.ones(1)}, r"gradients\['w'\] has shape \(1,\)"),
        ({"w": jnp.ones(3)}, r"gradients\['b'\] is missing"),
        ({**params, "c": 1.0}, r"gradients\['c'\] is new"),
    ]:
        with pytest.raises(ValueError, match=message):
            optimizer.update(gradients, state, params)
