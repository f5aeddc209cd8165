import jax
import numpy as np
import pytest

from pfmd_optax._core import elementary


@pytest.mark.parametrize(
    ("function", "exact", "slope", "low", "high"),
    [
        (elementary.expm1, np.expm1, np.exp, 1e-30, 87.5),
        (elementary.log, np.log, np.reciprocal, 4, 1e30),
    ],
)
def test_within_two_spacings_in_float32(function, exact, slope, low, high):
    x = np.concatenate([np.geomspace(low, high, 10**5), np.linspace(low, 87, 10**5)])
    x = x.astype(np.float32)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(function)))(x)
    np.testing.assert_allclose(values, exact(x.astype(float)), rtol=2 * 2.0**-23)
    np.testing.assert_allclose(slopes, slope(x.astype(float)), rtol=2 * 2.0**-23)
