import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import projections

import pfmd_optax as pfmd
from tests import reference
from tests.helpers import assert_transcribes, descend, feed, offsets, step, varied_stream


def test_add_plays_the_sum(float64):
    members = [pfmd.static(1.0, norm="leaf"), pfmd.dynamic(1.0, 400), optax.adam(0.1)]
    expected = sum(offsets(member, varied_stream()) for member in members)
    np.testing.assert_allclose(
        offsets(pfmd.add(*members), varied_stream()), expected, 1e-8, 1e-10
    )


def test_lazy_plays_its_learner_on_sums(float64):
    gradients = varied_stream()
    found = offsets(pfmd.lazy(pfmd.dynamic(4.0, 100), 4), gradients)
    sums = gradients.reshape(-1, 4, 8).sum(axis=1)
    expected = np.repeat(
        [np.zeros(8), *reference.dynamic(sums, set(), 4.0, 100)], 4, axis=0
    )
    np.testing.assert_allclose(found, expected[1:-3], 1e-8, 1e-13)


def test_lazy_multiplies_hints():
    path, state = feed(
        pfmd.lazy(pfmd.hinted(first_hint=3.0), 3), 0.0, jnp.ones(30), hint=jnp.full(30, 2.0)
    )
    expected, _ = feed(
        pfmd.hinted(first_hint=3.0), 0.0, jnp.full(10, 3.0), hint=jnp.full(10, 6.0)
    )
    np.testing.assert_allclose(path[2::3], expected, rtol=1e-5)
    assert pfmd.diagnostics(state).clipped == 0


def test_lazy_skips_the_work():
    calls = []

    def spy(updates, params):
        jax.debug.callback(lambda: calls.append(1))
        return updates

    jax.block_until_ready(feed(pfmd.lazy(optax.stateless(spy), 8), 0.0, jnp.ones(35)))
    jax.effects_barrier()
    assert len(calls) == 4


def test_ader_equals_the_pseudocode(float64):
    options = {"lipschitz": 1.5, "horizon": 400}
    assert_transcribes(
        pfmd.ader(**options), reference.ader, "global", ["clipped"], **options
    )


def test_magnitude_direction_equals_the_pseudocode(float64):
    def product(gradients, met):
        x = np.array([0 * gradients[0], *reference.ader(gradients, met, 1.0, 400)])
        along = np.sum(gradients * x[:-1], axis=1, keepdims=True)
        return np.array(list(reference.static(along, met, 1.0))) * x[1:]

    optimizer = pfmd.magnitude_direction(pfmd.static(1.0), pfmd.ader(1.0, 400))
    assert_transcribes(optimizer, product, "global", ["clipped"])


def test_a_constrained_direction_is_centred_on_zero():
    direction = pfmd.constrain(optax.sgd(0.1), projections.projection_l2_ball)
    optimizer = pfmd.magnitude_direction(pfmd.static(4.0), direction)
    np.testing.assert_allclose(descend(optimizer, jnp.full(2, 5.0), 3000)[0], 3, atol=0.01)


@pytest.mark.parametrize(
    ("projection", "norm"),
    [
        (functools.partial(projections.projection_l2_ball, scale=1.7), "global"),
        (projections.projection_l1_ball, "global"),
        (projections.projection_simplex, "global"),
        (projections.projection_non_negative, "global"),
        (projections.projection_hypercube, "coordinate"),
    ],
)
def test_constrain_stays_in_its_set_and_finds_the_optimum(projection, norm):
    target = jnp.array([2.0, -1.0, 0.4, 1.5])
    run = pfmd.regret.play(
        pfmd.constrain(pfmd.scale_free(rho=0.0, norm=norm), projection, norm=norm),
        jnp.full(4, 0.25),
        jnp.tile(target, (6000, 1)),
        lambda params, target: optax.l2_loss(params, target).sum(),
        observe=lambda params, _: jnp.abs(projection(params) - params).max(),
    )
    assert run.observed.max() < 1e-6
    np.testing.assert_allclose(run.params, projection(target), atol=0.02)


def test_rounding_in_a_projection_is_not_a_violation():
    ball = functools.partial(projections.projection_l2_ball, scale=1e3 / 7)
    found = offsets(pfmd.constrain(optax.sgd(0.1), ball), varied_stream())
    np.testing.assert_allclose(found, offsets(optax.sgd(0.05), varied_stream()), atol=1e-4)


def test_average_is_the_mean_of_the_points_played():
    optimizer = optax.chain(optax.clip(1.0), pfmd.average(optax.adam(0.1)))
    path, state = feed(optimizer, jnp.ones(8), varied_stream())
    expected = np.mean([np.ones(8), *path[:-1]], axis=0)
    np.testing.assert_allclose(pfmd.averaged_params(state), expected, rtol=1e-4)
    with pytest.raises(ValueError, match="exactly one `average`"):
        pfmd.averaged_params(pfmd.static(1.0).init(0.0))


@pytest.mark.parametrize(
    "wrap",
    [
        pfmd.clip_to_hints,
        pfmd.leash,
        pfmd.add,
        pfmd.average,
        pfmd.tuned,
        pfmd.incremental,
        lambda x: pfmd.lazy(x, 1),
        lambda x: pfmd.constrain(x, lambda p: p),
        lambda x: pfmd.magnitude_direction(x, x),
    ],
)
def test_wrappers_pass_extra_arguments_on(wrap):
    heard = []

    def update(updates, state, params, *, word, **_):
        heard.append(word)
        return updates, state

    optimizer = wrap(optax.GradientTransformationExtraArgs(optax.init_empty_state, update))
    step(optimizer, 1.0, optimizer.init(1.0), 1.0, word="hello")
    assert set(heard) == {"hello"}
