import inspect
import re

import jax
import pytest

import pfmd_optax as pfmd
from pfmd_optax import selftest
from pfmd_optax._core import backend
from tests.catalog import CATALOG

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
