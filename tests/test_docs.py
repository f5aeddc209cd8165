import re

import pytest

import pfmd_optax as pfmd
from tests import manual
from tests.manual import PAGES, ROOT

# The page on other libraries runs with them, in tests/clients.
TODAY = {k: v for k, v in manual.todays_code().items() if k != "clients.md"}


@pytest.mark.slow
@pytest.mark.parametrize("page", [x for x in TODAY if x != "README.md"])
def test_code_blocks_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    manual.run(page, TODAY[page])


@pytest.mark.slow
def test_the_readme_s_learners_beat_their_baselines():
    for ax in manual.run("README.md", TODAY["README.md"])["figure"].axes:
        ours, sgd, still = (line.get_ydata()[-1] for line in ax.lines)
        assert ours < sgd < still / 10


def test_the_last_release_s_code_blocks_still_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for page, blocks in manual.released_code().items():
        if page != "clients.md":
            manual.run(page, blocks)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_reference_has_every_name():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    for name in pfmd.__all__ + pfmd.regret.__all__:
        assert re.search(rf"`{name}\b", reference), name
