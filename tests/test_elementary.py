import jax
import numpy as np

from pfmd_optax._core import backend


def test_expm1_is_within_two_spacings_in_float32():
    x = np.concatenate([np.geomspace(1e-30, 87.5, 10**5), np.linspace(1e-30, 87, 10**5)])
    x = x.astype(np.float32)
    values, slopes = jax.jit(
        lambda x: jax.jvp(backend.expm1, (x,), (np.ones(x.shape, x.dtype),))
    )(x)
    np.testing.assert_allclose(values, np.expm1(x.astype(float)), rtol=2 * 2.0**-23)
    np.testing.assert_allclose(slopes, np.exp(x.astype(float)), rtol=2 * 2.0**-23)
