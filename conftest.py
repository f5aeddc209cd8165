import jax
import jax.numpy as jnp
import matplotlib
import optax
import pytest

import pfmd_optax as pfmd

jax.config.update("jax_num_cpu_devices", 8)
matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jnp=jnp, optax=optax, pfmd=pfmd)


@pytest.fixture(autouse=True, scope="module")
def _drop_compiled_programs():
    """Thousands of them would exhaust the process's memory maps."""
    yield
    jax.clear_caches()


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield
