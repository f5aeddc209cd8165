"""The code blocks of the manual, today's and the last release's."""

import json
import pathlib
import re

import flax
import pytest

from tests.helpers import import_nnx

ROOT = pathlib.Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
RELEASED_CODE = ROOT / "tests" / "checkpoints" / "manual.json"
# A block of the last release is left out if it holds one of these. CHANGELOG.md names each.
CHANGED = []


def todays_code():
    pattern = re.compile(r"```python\n(.*?)```", re.DOTALL)
    found = {page.name: pattern.findall(page.read_text("utf-8")) for page in PAGES}
    return {name: blocks for name, blocks in found.items() if blocks}


def released_code():
    """Less the pages that still begin with all their old blocks, which run anyway."""
    assert all(x in (ROOT / "CHANGELOG.md").read_text("utf-8") for x in CHANGED)
    today, found = todays_code(), {}
    for page, blocks in json.loads(RELEASED_CODE.read_text("utf-8")).items():
        kept = [block for block in blocks if not any(x in block for x in CHANGED)]
        if today.get(page, [])[: len(kept)] != kept:
            found[page] = kept
    return found


def run(page, blocks):
    names = {"__name__": "__main__"}
    for block in blocks:
        if "optimizer_sharding" in block and flax.__version__ == "0.12.0":
            pytest.skip("This Flax has no `optimizer_sharding`, as the manual says.")
        if "import nnx" in block:
            import_nnx()
        exec(compile(block, page, "exec"), names)
    return names
