import jax
import numpy as np
import pytest

from pfmd_optax._core import backend, numerics


@pytest.mark.cpu
def test_expm1_is_within_two_spacings_in_float32():
    x = np.concatenate([np.geomspace(1e-30, 87.5, 10**5), np.linspace(1e-30, 87, 10**5)])
    x = x.astype(np.float32)
    values, slopes = jax.jit(
        lambda x: jax.jvp(backend.expm1, (x,), (np.ones(x.shape, x.dtype),))
    )(x)
    np.testing.assert_allclose(values, np.expm1(x.astype(float)), rtol=2 * 2.0**-23)
    np.testing.assert_allclose(slopes, np.exp(x.astype(float)), rtol=2 * 2.0**-23)


def test_hypot_has_a_derivative_at_every_scale_and_at_zero():
    scales = np.float32([0, 1e-30, 1, 1e30])
    both = jax.vmap(jax.value_and_grad(numerics.hypot, (0, 1)))
    values, slopes = both(3 * scales, -4 * scales)
    np.testing.assert_allclose(values, 5 * scales, rtol=1e-6)
    np.testing.assert_allclose(slopes, np.outer([0.6, -0.8], scales > 0), rtol=1e-6)
