import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pfmd_optax as pfmd
from tests import reference
from tests.helpers import NORMS, assert_transcribes, feed


@pytest.mark.parametrize(("norm", "rho"), list(zip(NORMS, [None, 0.0, 0.3], strict=True)))
def test_equals_the_pseudocode(float64, norm, rho):
    options = {"lipschitz": 1.1, "epsilon": 0.7, "rho": rho, "k": 1.5 if rho else 3.0}
    optimizer, cases = pfmd.static(**options, norm=norm), ["quadratic", "linear", "clipped"]
    assert_transcribes(optimizer, reference.static, norm, cases, **options)


def test_vmaps_over_seeds_and_epsilon():
    streams = jax.random.normal(jax.random.key(0), (3, 50, 4)) + 1
    epsilons = jnp.array([0.1, 10.0])

    def last(epsilon, stream):
        return feed(pfmd.static(3.0, epsilon=epsilon), jnp.zeros(4), stream)[0][-1]

    found = jax.vmap(jax.vmap(last, (None, 0)), (0, None))(epsilons, streams)
    np.testing.assert_allclose(found[1, 2], last(10.0, streams[2]), rtol=1e-5)
    np.testing.assert_allclose(found[1], 100 * found[0], rtol=1e-5)


@pytest.mark.parametrize("norm", NORMS)
def test_comes_back_from_a_long_excursion(norm):
    gradients = jnp.repeat(jnp.array([1.0, -1.0]), 1500)
    path, _ = feed(pfmd.static(1.0, norm=norm), jnp.ones(()), gradients)
    assert path.min() < -1e12
    assert path[-1] == 1
