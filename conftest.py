import gc
import os

import jax
import jax.numpy as jnp
import matplotlib
import optax
import pytest

import pfmd_optax as pfmd
from tests.helpers import enable_x64

# The suite's time goes to compiling, and XLA's older CPU emitters take 40% less of it.
# JAX 0.12 refuses the flag. To test the default ones, set XLA_FLAGS to the empty string.
if jax.__version_info__ < (0, 11):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1",
    )
# Tracing makes millions of objects, and each operation would record its call stack.
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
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


@pytest.fixture(scope="module")
def unoptimized():
    """For modules that compile many programs and run each for a moment."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def float64():
    with enable_x64(True):
        yield
