"""The path that accelerators take has no branch, and gives the CPU's run.

It is compiled with optimization and default flags, and divides as a GPU does.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pfmd_optax as pfmd
from benchmarks import programs
from pfmd_optax._core.numerics import Sum, divide
from tests.accelerator import accelerator, with_subnormals
from tests.catalog import (
    FILTERS,
    build,
    each_heuristic,
    each_part,
)
from tests.helpers import all_finite, compiled, feed, flat, step

pytestmark = pytest.mark.slow


def as_params(x):
    """Fifteen numbers as a matrix and three leaves of one entry."""
    return {"w": x[:12].reshape(4, 3), "x": x[12:13], "y": x[13], "z": x[14]}


PARAMS = as_params(np.zeros(15, np.float32))


def noise(steps):
    """Gradients for which the last leaf is frozen."""
    gradients = np.random.default_rng(0).normal(0.5, 0.3, (steps, 15)).astype(np.float32)
    gradients[:, -1] = 0
    return gradients


def rough():
    """Zeros, a spike, one NaN, and then enough infinities for a heuristic to retreat."""
    gradients = noise(60)
    gradients[:2], gradients[10], gradients[20, 0] = 0, 0, 1e6
    gradients[30, 1], gradients[40:45, 13] = np.nan, np.inf
    return gradients


def play(optimizer, gradients):
    path, state = feed(optimizer, PARAMS, jax.vmap(as_params)(gradients))
    return jax.vmap(flat)(path), state


def on_both_paths(function, *arguments):
    """The function as compiled for an accelerator, and for a CPU."""
    with accelerator():
        other = compiled(function, *arguments)
    return other, compiled(function, *arguments)


def assert_same_run(found, expected):
    (path, state), (wanted, other) = found, expected
    assert np.abs(wanted).max() > 1e-5 and all_finite(state)
    np.testing.assert_allclose(path, wanted, rtol=2e-4, atol=1e-6 * np.abs(wanted).max())
    record, counted = pfmd.diagnostics(state), pfmd.diagnostics(other)
    assert record[:4] == counted[:4]
    np.testing.assert_allclose(record.distance, counted.distance, rtol=2e-4)


@functools.cache
def players(name):
    def run(scale, gradients):
        return play(build(name, 4 * scale), gradients)

    return on_both_paths(run, np.float32(1), rough())


@each_part
@pytest.mark.parametrize("scale", np.float32([1, 1e-11, 1e-25, 1e25]), ids=str)
def test_the_same_iterates_guards_and_counters(name, scale):
    found, expected = (run(scale, scale * rough()) for run in players(name))
    assert_same_run(found, expected)
    assert pfmd.diagnostics(found[1]).skipped == 6 and not found[0][:, -1].any()


BY_BLOCK = {
    "scale_free/leaf": lambda g: pfmd.scale_free(norm="leaf"),
    "static/coordinate": lambda g: pfmd.static(g, norm="coordinate"),
    "dynamic/coordinate": lambda g: pfmd.dynamic(g, 100, norm="coordinate"),
}
# In the rest of the catalog, these have a constant that scales with the gradients.
BOUNDED = ["dynamic", "hinted", "nested", "centered_mirror_descent"]


@functools.cache
def unfolded(name):
    make = BY_BLOCK.get(name, functools.partial(build, name))
    return jax.jit(lambda scale, gradients: play(make(4 * scale), gradients))


@pytest.mark.parametrize("name", [*BY_BLOCK, *BOUNDED])
@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_extreme_constants_are_not_folded_out_of_range(name, scale):
    """The run whose scale is traced has no such constants."""
    gradients, optimizer = (
        np.float32(scale) * rough(),
        BY_BLOCK.get(name, functools.partial(build, name)),
    )
    with accelerator():
        run = compiled(functools.partial(play, optimizer(4 * scale)), gradients)
    assert_same_run(run(gradients), unfolded(name)(np.float32(scale), gradients))


@pytest.mark.parametrize("name", ["scale_free", "dynamic", "tuned"])
def test_the_same_derivatives_through_zero_and_skipped_gradients(name):
    def end(bound, gradients):
        return feed(build(name, bound), np.zeros(3, "f"), gradients)[0][-1].sum()

    gradients = noise(8)[:, :3]
    gradients[3], gradients[5, 1] = 0, np.nan
    inputs = np.float32(4), gradients
    found, expected = (f(*inputs) for f in on_both_paths(jax.grad(end, (0, 1)), *inputs))
    assert np.abs(expected[1]).max() > 0
    for x, y in zip(found, expected, strict=True):
        np.testing.assert_allclose(
            x, y, rtol=1e-3, atol=1e-4 * np.abs(expected[1]).max(), equal_nan=False
        )


@pytest.mark.parametrize(
    "make",
    [pfmd.static, lambda _, **kw: pfmd.scale_free(**kw)],
    ids=["static", "scale_free"],
)
def test_a_large_model_is_measured_from_the_angle(make, float64):
    """Its small leaves are packed, and ε is so large that the leash is taut."""
    rng, optimizer = np.random.default_rng(0), make(1.0, epsilon=1e4)
    shapes = [(2**17,), *[(32,), (2, 8), (3,)] * 8]
    params = [np.zeros(x) for x in shapes]
    gradients = [rng.normal(1e-3, 2e-3, (16, *x)) for x in shapes]
    runs = on_both_paths(lambda g: feed(optimizer, params, g), gradients)
    (path, state), (expected, _) = (run(gradients) for run in runs)
    path, expected, gradients = (jax.vmap(flat)(x) for x in (path, expected, gradients))
    np.testing.assert_allclose(path, expected, atol=1e-10)
    found, norm = pfmd.diagnostics(state), np.linalg.norm
    np.testing.assert_allclose(found.distance, norm(path[-1]), rtol=1e-10)
    step_size = norm(path[-1] - path[-2]) / norm(gradients[-1])
    np.testing.assert_allclose(found.step_size, step_size, rtol=1e-10)


def test_a_length_from_the_angle_does_not_drift():
    gradients = np.random.default_rng(0).normal(1e-3, 0.3, (200_000, 15)).astype(np.float32)
    gradients[1] = -gradients[0]  # Here the formula is at its worst.
    runs = on_both_paths(functools.partial(play, build("static")), gradients)
    (path, state), (expected, _) = (run(gradients) for run in runs)
    dual = state.learner.dual
    np.testing.assert_allclose(dual.length, np.linalg.norm(flat(dual.tree)), rtol=1e-6)
    np.testing.assert_allclose(path, expected, atol=1e-4 * np.abs(expected).max())


@each_heuristic
def test_the_same_iterates_if_steps_are_skipped_under_a_constraint(name):
    gradients = np.random.default_rng(0).normal([1, 1, -0.2], 0.3, (90, 3)).astype("f")
    gradients[30::3] = np.nan
    optimizer = optax.chain(build(name), optax.keep_params_nonnegative())
    runs = on_both_paths(lambda g: feed(optimizer, jnp.full(3, 0.05), g)[0], gradients)
    np.testing.assert_allclose(*(run(gradients) for run in runs), rtol=2e-4, atol=1e-6)


MANTISSAS = np.linspace(1, 2, 48, endpoint=False, dtype=np.float32) + np.float32(1e-3)


def test_a_ratio_of_equal_numbers_is_one_and_keeps_its_derivative():
    def ratios(x, y):
        return x / y, divide(x, y), jax.vmap(jax.grad(divide))(x, y)

    with accelerator():
        plain, ours, slopes = compiled(ratios, MANTISSAS, MANTISSAS)(MANTISSAS, MANTISSAS)
    assert (plain != 1).any() and (ours == 1).all()
    np.testing.assert_allclose(slopes, 1 / MANTISSAS, rtol=1e-6)


@pytest.mark.parametrize("norm", ["global", "coordinate"])
@pytest.mark.parametrize("make", [pfmd.scale_free, pfmd.proven])
def test_a_hint_that_stays_does_not_shrink_the_sums(make, norm):
    optimizer, steps = make(norm=norm), 2**20

    def squares(hint):
        def body(t, carry):
            return step(optimizer, *carry, jnp.where(t % 2 == 0, hint, -hint))

        _, state = jax.lax.fori_loop(0, steps, body, (0.0, optimizer.init(0.0)))
        sums = jax.tree.leaves_with_path(state, is_leaf=lambda x: isinstance(x, Sum))
        return next(x.value for path, x in sums if "squares" in str(path))

    hint = next(h for h in MANTISSAS if h * (1 / h) != 1)
    with accelerator():
        found = compiled(squares, hint)(hint)
    # The first gradient only sets the hint, and the leash halves the others.
    expected = (steps - 1) / (4 if make is pfmd.scale_free else 1)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def assert_ignores_subnormals(optimizer, gradients, hints=None):
    """With NumPy's arithmetic, against a CPU, which takes them for zero."""

    def one(params, state, gradient, hint):
        return step(optimizer, params, state, as_params(gradient), hint=hint)

    hints = [None] * len(gradients) if hints is None else np.float32(hints)
    first, runs = (PARAMS, optimizer.init(PARAMS)), []
    for build_step in (with_subnormals, lambda step, *_: jax.jit(step)):
        train, run, path = build_step(one, *first, gradients[0], hints[0]), first, []
        for inputs in zip(gradients, hints, strict=True):
            run = train(*run, *inputs)
            path.append(flat(run[0]))
        runs.append((np.array(path), run[1]))
    assert_same_run(*runs)


def faint():
    """Subnormal: the first gradient, a late one over the hint, and one leaf's always."""
    gradients = 1e3 * noise(16)
    gradients[:, -2], gradients[12:14] = 1e-37, 1e-37
    gradients[0], gradients[:, -1] = 1e-39, 1e-39
    return gradients


@each_part
def test_a_subnormal_gradient_counts_as_zero(name):
    optimizer = build(name, 4e3)
    ignoring_hint = optax.GradientTransformationExtraArgs(
        optimizer.init, lambda *x, hint: optimizer.update(*x)
    )
    assert_ignores_subnormals(ignoring_hint, faint())


@pytest.mark.parametrize("make", [pfmd.scale_free, pfmd.proven])
def test_a_subnormal_leaf_with_a_hint_of_its_own(make):
    gradients = noise(8)
    gradients[0], gradients[:, -1] = 1e-39, 1e-39
    assert_ignores_subnormals(make(norm="leaf"), gradients)


@pytest.mark.parametrize("make", [pfmd.kalman, pfmd.streaming])
@pytest.mark.parametrize("of_error", [jnp.square, jnp.abs], ids=["squared", "absolute"])
def test_subnormal_features_count_as_zero(make, of_error):
    """The gradients that an optimizer takes for itself are subnormal too."""
    optimizer, rows = make(), noise(12)
    rows[0], rows[5], rows[:, -1] = 1e-39, 1e-39, 1e-39

    def update(x, state, params, hint):
        def loss(p):
            return of_error(jnp.sum(flat(p) * flat(x)) - 2)

        return optimizer.update(jax.grad(loss)(params), state, params, value_fn=loss)

    assert_ignores_subnormals(
        optax.GradientTransformationExtraArgs(optimizer.init, update), rows
    )


def test_a_subnormal_hint_counts_as_zero():
    optimizer = pfmd.hinted(first_hint=1e-39)
    assert_ignores_subnormals(optimizer, noise(6), [1e-39, 1e-39, 4, 4, 4, 4])


@each_part
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_no_conditional_and_no_loop(name, platform):
    found = programs.count(build(name), PARAMS, platform)
    assert found.conditionals == (2 if name == "nested" else 0)
    assert (found.loops > 0) == name.startswith(("centered_mirror_descent", *FILTERS))


@pytest.mark.parametrize(
    "name", ["static", "scale_free", "dynamic", "proven", "adaptive", "tracking"]
)
def test_a_sharded_step_has_at_most_four_collectives(name):
    leaves = [jax.ShapeDtypeStruct((16, 32), jnp.float32)] * 2
    assert 0 < programs.split(name, leaves).collectives <= 4


def test_the_count_sees_the_branches_of_a_cpu():
    assert programs.count(build("static"), PARAMS, "cpu").conditionals == 4


@pytest.mark.cpu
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
