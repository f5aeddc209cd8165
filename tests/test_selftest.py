import inspect
import re

import jax
import numpy as np
import optax
import pytest

import pfmd_optax as pfmd
from pfmd_optax import selftest
from pfmd_optax._core import backend
from pfmd_optax._core.backend import matrices
from pfmd_optax._streaming.covariances import Dense
from tests.catalog import CATALOG

OTHERS = selftest._OTHERS
pytestmark = [pytest.mark.cpu, pytest.mark.slow]


@pytest.fixture(autouse=True)
def only_scale_free(monkeypatch):
    """The quick-start notebook runs all of it."""
    monkeypatch.setattr(selftest, "_TIMED", {"scale_free": selftest._TIMED["scale_free"]})
    monkeypatch.setattr(selftest, "_OTHERS", {})
    monkeypatch.setattr(selftest, "_LARGE", [(512, 512), (16,)])
    yield
    jax.clear_caches()


def test_it_has_every_constructor():
    called = set(re.findall(r"pfmd\.(\w+)", inspect.getsource(selftest)))
    assert called >= set(CATALOG) & set(pfmd.__all__)


def test_it_passes_and_says_that_it_has_only_a_cpu(capsys):
    selftest.main()
    printed = capsys.readouterr().out
    assert "only a CPU" in printed and re.search(r"scale_free +[\d.]+ +agree", printed)


@pytest.mark.parametrize(
    ("module", "name", "faulty", "inputs"),
    [
        (jax.lax, "optimization_barrier", lambda x: x, "gradients of size 1e"),
        (
            backend,
            "quotient",
            lambda x, y: backend.by_platform(lambda: x / y, lambda: x / y * (1 - 2**-24)),
            "a constant hint",
        ),
    ],
    ids=["folded constants", "inexact division"],
)
def test_it_fails_on_a_fault_of_the_other_path(
    module, name, faulty, inputs, monkeypatch, capsys
):
    jax.clear_caches()
    monkeypatch.setattr(module, name, faulty)
    with pytest.raises(SystemExit, match=r"differ .* scale_free"):
        selftest.main()
    assert inputs in capsys.readouterr().out


def off_by_a_tenth(function):
    """On the accelerators' path only."""

    def faulty(*arguments, **options):
        found = function(*arguments, **options)
        return backend.by_platform(lambda: found, lambda: optax.tree.scale(1.1, found))

    return faulty


def returns_nan(matrix):
    return matrix[: matrix.shape[1]] * np.nan


@pytest.mark.parametrize(
    ("row", "owner", "name", "faulty"),
    [
        ("kalman", matrices, "_by_gram_schmidt", returns_nan),
        ("streaming", Dense, "predict", off_by_a_tenth(Dense.predict)),
    ],
    ids=["a QR that gives NaN", "some filters of streaming"],
)
def test_it_fails_on_one_broken_optimizer(row, owner, name, faulty, monkeypatch):
    monkeypatch.setattr(selftest, "_TIMED", {})
    monkeypatch.setattr(selftest, "_OTHERS", {row: OTHERS[row]})
    monkeypatch.setattr(owner, name, faulty)
    with pytest.raises(SystemExit, match=f"differ .* {row}"):
        selftest.main()
