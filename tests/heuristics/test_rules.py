import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pfmd_optax as pfmd
from tests.helpers import all_finite, compiled, descend, feed, varied_stream


def limited(gradients):
    largest = 0.0
    for g in gradients:
        size = np.linalg.norm(g)
        g = g * min(1, 2 * largest / size) if largest else g
        largest = max(largest, np.linalg.norm(g))
        yield g


def test_adaptive_equals_its_formulas_in_raw_units(float64):
    gradients = varied_stream()[2:500] * np.geomspace(1e-2, 1e2, 8)
    gradients[20:] += np.resize([1, -1], (478, 1)) * 10 * gradients[1:20].mean(axis=0)
    gradients[1:40:3, 2] = 0
    theta, v, evidence, expected, absent = 0.0, 0.0, 0.0, [], False
    weight, weights, variance, trace, agreement = 1.0, [], 0.0, 0.0, 0.0
    squares, headrooms, typical = [], set(), 0.0
    for t, g in enumerate(limited(gradients), 1):
        squares.append(g @ g)
        rare = np.clip((t + 200) / 2 * max(squares) / sum(squares), 8, 64)
        headrooms.add(rare * np.any(absent))
        most = min(6 * weight, 1)
        below = np.maximum(1 - np.abs(theta) / np.sqrt(evidence * typical or 1), 0)
        square = (most * g) ** 2
        v, absent = np.maximum(v + square, np.where(absent, rare, 8) * square), g == 0
        theta = theta - (weight + (most - weight) * below**2) * g / v**0.25
        if t in (1, 2, 4, 8, 16) or t % 32 == 0:
            typical = np.exp(np.log(v).mean() / 2)
        evidence, before = np.sum(theta**2) / np.sum(v**0.5), evidence
        f = theta**2 / v**0.5 / 36
        alpha = 0.08 * (1 + 3 * evidence) ** 2.5 * np.minimum(2 * typical / np.sqrt(v), 1)
        expected.append(np.sign(theta) * alpha * f * (1 + f / 16) ** 8)

        move = (evidence - before) / weight
        variance += (move**2 - variance) / min(t, 100)
        move /= np.sqrt(variance)
        agreement = 0.99 * agreement + 0.02**0.5 * move * np.clip(trace * 0.51**0.5, -2, 2)
        trace = move + 0.7 * trace
        excess = agreement - np.clip(agreement, -0.5, 1.5)
        weight, agreement = min(weight * np.exp(0.35 * excess), 1), agreement - excess
        weights.append(weight)
    assert min(weights) < 1 / 6 and len(headrooms) > 3
    np.testing.assert_allclose(
        feed(pfmd.adaptive(), jnp.zeros(8), gradients)[0], expected, 1e-8
    )


@pytest.mark.slow
@pytest.mark.parametrize("target", [1.001, -1e4])
@pytest.mark.parametrize(
    "optimizer", [pfmd.adaptive(), pfmd.tracking(), pfmd.tuned(optax.adam(1.0))]
)
def test_finds_a_near_or_far_optimum(optimizer, target):
    found, _ = descend(optimizer, jnp.ones(3), 2000, target)
    np.testing.assert_allclose(found - 1, target - 1, rtol=1e-2)


def test_tracking_measures_complex_agreement_by_the_real_inner_product():
    """Two gradients at an acute angle speed up the search as two equal ones do."""
    equal, turned = (
        feed(pfmd.tracking(), 0j, jnp.array([1, second]))[1].learner.slow
        for second in (1 + 0j, 0.6 + 0.8j)
    )
    np.testing.assert_allclose(turned, equal, rtol=1e-5)


def test_tracking_wakes_up_after_a_long_rest():
    targets = jnp.repeat(jnp.array([50.0, 80.0]), np.array([20_000, 500]))
    run = pfmd.regret.play(pfmd.tracking(), 0.0, targets, lambda p, y: jnp.abs(p - y))
    assert run.losses[19_900:20_000].max() < 0.01
    assert run.losses[-100:].max() < 0.3


@pytest.mark.slow
@pytest.mark.parametrize(
    "base", [optax.sgd, optax.adam, optax.adamw, optax.lion, optax.rmsprop]
)
@pytest.mark.parametrize("warm_up", [0, 400])
def test_tuned_takes_any_base(base, warm_up):
    schedule = optax.warmup_cosine_decay_schedule(float(not warm_up), 1.0, warm_up, 2000)
    found, _ = descend(pfmd.tuned(base(schedule)), jnp.array([1.0, -4.0]), 2000)
    np.testing.assert_allclose(found, 3, atol=0.01)


def test_noise_does_not_drive_the_tuned_rate_up():
    targets = np.random.default_rng(0).normal(0.3, 1, (30_000, 20)).astype(np.float32)
    run = pfmd.regret.play(
        pfmd.tuned(optax.adam(1.0)),
        jnp.zeros(20),
        targets,
        lambda p, y: optax.l2_loss(p, y).sum(),
        observe=lambda _, state: pfmd.diagnostics(state).learning_rate,
    )
    assert run.observed[-1] < run.observed[1000]


def test_the_rate_rises_only_once_the_progress_is_as_long_as_half_a_step():
    """The slope stands out at once over so many entries, but each is mostly noise."""
    gradients = 0.1 + jax.random.normal(jax.random.key(0), (100, 20_000))
    rates = pfmd.regret.play(
        pfmd.tuned(optax.adam(1.0)),
        jnp.ones(20_000),
        gradients,
        observe=lambda _, state: pfmd.diagnostics(state).learning_rate,
    ).observed
    assert rates[20] < 1.1e-4 and rates[-1] > 1e-2


def test_tuned_reports_the_rate_that_it_applies():
    _, state = descend(pfmd.tuned(optax.sgd(0.5)), jnp.ones(2), 30)
    found = pfmd.diagnostics(state)
    assert found.learning_rate > 1e-2
    np.testing.assert_allclose(found.step_size, 0.5 * found.learning_rate, rtol=1e-3)
    assert pfmd.diagnostics(pfmd.adaptive().init(0.0)).learning_rate is None


@pytest.mark.parametrize("base", [optax.sgd(1.0), optax.adam(1.0)], ids=["sgd", "adam"])
def test_at_max_rate_tuned_is_its_base_at_that_rate(base):
    capped = pfmd.tuned(base, first_rate=1.0, max_rate=2e-3)
    found, state = descend(capped, jnp.full(2, 100.0), 400)
    expected, _ = descend(optax.chain(base, optax.scale(2e-3)), jnp.full(2, 100.0), 400)
    assert pfmd.diagnostics(state).learning_rate == np.float32(2e-3)
    np.testing.assert_allclose(found - 100, expected - 100, rtol=0.03)


@pytest.mark.parametrize("base", [optax.sgd(1.0), optax.adam(1.0)], ids=["sgd", "adam"])
def test_a_max_rate_that_falls_to_zero_stops_the_run(base):
    optimizer = optax.inject_hyperparams(pfmd.tuned, static_args="base")(
        base, max_rate=lambda t: 0.002 * jnp.maximum(50 - t, 0)
    )
    path, state = feed(optimizer, jnp.ones(2), jnp.ones((80, 2)))
    assert (path[50] < 0.9).all() and (path[50:] == path[50]).all()
    assert all_finite(state)


def unlike_leaves(optimizer, steps):
    """The state after each step, when a scalar has far to go and noisy weights do not."""

    def loss(params, noise):
        return (params["far"] - 100) ** 2 / 1e4 + jnp.mean((params["near"] - noise) ** 2)

    noise = np.random.default_rng(0).normal(0, 1, (steps, 50)).astype(np.float32)
    start = {"far": 1.0, "near": jnp.full(50, 0.1)}
    return pfmd.regret.play(
        optimizer, start, noise, loss, observe=lambda _, state: pfmd.diagnostics(state)
    )


def test_a_leaf_with_far_to_go_gets_a_higher_rate_which_diagnostics_shows():
    run = unlike_leaves(pfmd.tuned(optax.adam(1.0)), 400)
    rates = run.observed.leaf_rates
    assert run.params["far"] == pytest.approx(100, rel=0.05)
    assert rates["far"].max() > 10 * rates["near"].max()
    np.testing.assert_array_equal(run.observed.learning_rate[10:], rates["near"][10:])


def test_max_rate_bounds_every_leaf():
    run = unlike_leaves(pfmd.tuned(optax.adam(1.0), max_rate=0.05), 400)
    assert np.max(jax.tree.leaves(run.observed.leaf_rates)) == np.float32(0.05)
    assert run.params["far"] < 1 + 400 * 0.05


def test_leaf_rates_of_a_partition_form_one_tree():
    parts = {x: pfmd.tuned(optax.adam(1.0), first_rate=x) for x in (0.25, 0.5)}
    state = optax.partition(parts, {"a": 0.5, "b": 0.25}).init({"a": 0.0, "b": 0.0})
    assert pfmd.diagnostics(state).leaf_rates == {"a": 0.5, "b": 0.25}


def test_the_run_goes_on_after_a_max_rate_of_zero():
    optimizer = optax.inject_hyperparams(pfmd.tuned, static_args="base")(
        optax.adam(1.0), max_rate=lambda t: 1.0 * ((t < 20) | (t > 60))
    )
    np.testing.assert_allclose(descend(optimizer, jnp.ones(2), 1000)[0], 3, atol=0.01)


def test_a_step_calls_the_base_once():
    def update(updates, *_):
        return jax.lax.erf(updates), optax.EmptyState()

    optimizer = pfmd.tuned(optax.GradientTransformation(optax.init_empty_state, update))
    arguments = jnp.ones(2), optimizer.init(jnp.ones(2)), jnp.ones(2)
    for platform in ("cpu", "tpu"):
        lowered = jax.jit(optimizer.update).trace(*arguments)
        assert lowered.lower(lowering_platforms=(platform,)).as_text().count("erf ") == 1


@pytest.mark.slow
@pytest.mark.cpu
def test_each_leaf_adds_the_same_to_the_program_of_tuned():
    """Compile time follows the size of the optimized program."""

    def added(optimizer):
        def size(leaves):
            params = [jnp.ones((4, 3))] * leaves
            state = jax.eval_shape(optimizer.init, params)
            return compiled(optimizer.update, params, state, params).as_text().count("\n")

        leaves = [8, 16, 48]
        return np.diff(list(map(size, leaves))) / np.diff(leaves)

    few, many = added(pfmd.tuned(optax.adam(1.0)))
    assert many < 1.1 * few
    assert many < 12 * added(optax.adam(1.0))[1]


def test_the_first_step_is_short_beside_the_parameters():
    path, _ = feed(pfmd.tuned(optax.sgd(1.0)), jnp.ones(2), jnp.full((1, 2), 1e9))
    assert (path > 0.5).all() and (path < 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("every", [5, 9, 12, 24])
def test_tuned_over_a_base_that_rests(every):
    base = optax.MultiSteps(optax.adam(1.0), every).gradient_transformation()
    np.testing.assert_allclose(
        descend(pfmd.tuned(base), jnp.ones(2), 6000)[0], 3, atol=0.01
    )


@pytest.mark.parametrize(
    "base",
    [
        optax.contrib.schedule_free_adamw(1.0),
        # Optax 0.2.6 has no MADGRAD.
        *([optax.contrib.madgrad(1.0)] if hasattr(optax.contrib, "madgrad") else []),
        optax.contrib.cocob(),
        optax.contrib.prodigy(),
        optax.contrib.dog(),
        optax.contrib.dowg(),
        optax.contrib.sam(optax.adam(1.0), optax.sgd(0.01)),
        optax.chain(optax.clip(1.0), optax.contrib.mechanize(optax.adam(1.0))),
    ],
)
def test_a_base_with_an_iterate_of_its_own_is_refused(base):
    with pytest.raises(ValueError, match=r"schedule_free\(pfmd.tuned"):
        pfmd.tuned(base).init(jnp.ones(2))


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrap",
    [lambda x: x, lambda x: optax.chain(optax.clip(9.0), x)],
    ids=["bare", "chained"],
)
def test_a_learner_of_ours_as_the_base_gives_increments(wrap):
    found, expected = (
        descend(pfmd.tuned(wrap(base)), jnp.ones(2), 600)[0]
        for base in (pfmd.static(4.0), pfmd.incremental(pfmd.static(4.0)))
    )
    np.testing.assert_array_equal(found, expected)
    np.testing.assert_allclose(found, 3, atol=0.01)


def test_tuned_inside_schedule_free():
    optimizer = optax.contrib.schedule_free(pfmd.tuned(optax.adam(1.0, b1=0.0)), 1.0)
    params, state = descend(optimizer, jnp.ones(2), 2000)
    found = optax.contrib.schedule_free_eval_params(state, params)
    np.testing.assert_allclose(found, 3, atol=0.01)


def test_a_rate_for_each_group():
    base = optax.partition(
        {"slow": optax.adam(0.1), "fast": optax.adam(1.0)}, ["slow", "fast"]
    )
    (slow, fast), _ = feed(pfmd.tuned(base), [0.0, 0.0], [jnp.ones(40)] * 2)
    np.testing.assert_allclose(fast, 10 * slow, rtol=1e-4)
    assert fast[-1] < -0.01


@pytest.mark.parametrize("base", [optax.sgd(1.0), optax.adam(1.0)], ids=["sgd", "adam"])
def test_decay_inside_the_base_keeps_its_optimum(base):
    optimizer = pfmd.tuned(optax.chain(optax.add_decayed_weights(0.1), base))
    np.testing.assert_allclose(descend(optimizer, jnp.ones(2), 2000)[0], 3 / 1.1, atol=2e-3)
