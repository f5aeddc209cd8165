import gc
import importlib.util
import os
import re

import jax
import jax.numpy as jnp
import optax
import pytest

import pfmd_optax as pfmd
from tests.helpers import enable_x64, import_nnx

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
os.environ["MPLBACKEND"] = "Agg"
# On a GPU, processes must share its memory, and it must not round the tests' products.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
if jax.default_backend() != "cpu":
    jax.config.update("jax_default_matmul_precision", "highest")

_EXTRAS = {"chex", "cloudpickle", "equinox", "flax", "matplotlib", "nbclient", "nbformat"}
_EXTRAS |= {"orbax", "river", "sklearn"}


def _skip_for_an_extra(report, path):
    """A machine with an accelerator may have no way to install the `test` extra."""
    found = (
        re.search(r"No module named '(\w+)", str(report.longrepr))
        if report.failed
        else None
    )
    if found and found[1] in _EXTRAS and importlib.util.find_spec(found[1]) is None:
        report.outcome, report.longrepr = "skipped", (str(path), 0, f"needs {found[1]}")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _skip_for_an_extra((yield), collector.path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _skip_for_an_extra((yield), item.path)


def pytest_runtest_setup(item):
    if item.get_closest_marker("devices") and jax.device_count() < 8:
        pytest.skip("needs eight devices")
    if item.get_closest_marker("cpu") and jax.default_backend() != "cpu":
        pytest.skip("tests a CPU's program")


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
def nnx():
    return import_nnx()


@pytest.fixture
def float64():
    with enable_x64(True):
        yield
