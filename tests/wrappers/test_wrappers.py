import functools

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import projections

import pfmd_optax as pfmd
from tests.helpers import feed, offsets, step, varied_stream


def test_add_plays_the_sum(float64):
    members = [pfmd.static(1.0, norm="leaf"), pfmd.dynamic(1.0, 400), optax.adam(0.1)]
    expected = sum(offsets(member, varied_stream()) for member in members)
    np.testing.assert_allclose(
        offsets(pfmd.add(*members), varied_stream()), expected, 1e-8, 1e-10
    )


@pytest.mark.slow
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


def on_the_plane(w):
    return projections.projection_hyperplane(w, jnp.ones(5), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("level", [100.0, 1e4])
@pytest.mark.parametrize("start", [np.full(5, 0.2), np.eye(5)[4]], ids=["centre", "corner"])
@pytest.mark.parametrize("projection", [projections.projection_simplex, on_the_plane])
def test_a_set_in_a_hyperplane(projection, start, level):
    """Five forecasts are mixed. Equal weights have a loss of 6, and the best 0.74."""
    errors = np.random.default_rng(0).normal(0, [1, 2, 4, 8, 8], (4000, 5))
    run = pfmd.regret.play(
        pfmd.constrain(pfmd.proven(), projection),
        start,
        level + errors,
        lambda w, forecasts: (w @ forecasts - level) ** 2,
    )
    assert run.losses[2000:].mean() < 0.85


def test_a_simplex_beside_a_weight_that_rests_on_its_bound():
    def project(params):
        return projections.projection_simplex(params[0]), jnp.maximum(params[1], 0)

    errors = np.random.default_rng(0).normal(0, [1, 2, 4, 8, 8], (4000, 5))
    run = pfmd.regret.play(
        pfmd.constrain(pfmd.proven(), project),
        (jnp.full(5, 0.2), jnp.zeros(())),
        100 + errors,
        lambda p, forecasts: (p[0] @ forecasts - 100) ** 2 + p[1],
    )
    assert run.losses[2000:].mean() < 0.9
