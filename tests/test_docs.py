import pathlib
import re

import flax
import pytest

import pfmd_optax as pfmd
from tests.helpers import import_nnx

ROOT = pathlib.Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


def code(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def run_page(page):
    names = {"__name__": "__main__"}
    for block in code(page):
        if "optimizer_sharding" in block and flax.__version__ == "0.12.0":
            pytest.skip("This Flax has no `optimizer_sharding`, as the manual says.")
        if "import nnx" in block:
            import_nnx()
        exec(compile(block, page.name, "exec"), names)


# The page on other libraries runs with them, in tests/clients.
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if code(page) and page.name != "clients.md"],
    ids=lambda page: page.name,
)
def test_code_blocks_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(page)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_reference_has_every_name():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    for name in pfmd.__all__ + pfmd.regret.__all__:
        assert re.search(rf"`{name}\b", reference), name
