import json
import re

import pytest

import pfmd_optax as pfmd
from tests import manual
from tests.manual import PAGES, ROOT

# The page on other libraries runs with them, in tests/clients.
TODAY = {k: v for k, v in manual.todays_code().items() if k != "clients.md"}
RELEASED = json.loads(manual.RELEASED_CODE.read_text("utf-8"))
# A block of the last release is left out if it holds one of these. CHANGELOG.md names each.
CHANGED = []


@pytest.mark.slow
@pytest.mark.parametrize("page", TODAY)
def test_code_blocks_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    manual.run(page, TODAY[page])


def test_the_last_release_s_code_blocks_still_run(tmp_path, monkeypatch):
    """A page that still begins with all its old blocks has been run by the test above."""
    monkeypatch.chdir(tmp_path)
    assert all(x in (ROOT / "CHANGELOG.md").read_text("utf-8") for x in CHANGED)
    for page, blocks in RELEASED.items():
        kept = [block for block in blocks if not any(x in block for x in CHANGED)]
        if manual.todays_code().get(page, [])[: len(kept)] != kept:
            manual.run(page, kept)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_reference_has_every_name():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    for name in pfmd.__all__ + pfmd.regret.__all__:
        assert re.search(rf"`{name}\b", reference), name
