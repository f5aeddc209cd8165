import jax
import jax.numpy as jnp
import numpy as np
import optax
from optax import projections

import pfmd_optax as pfmd
from tests import reference
from tests.helpers import assert_transcribes, descend, feed, offsets, varied_stream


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
