import re

import pytest

from tests.notebooks import FINE_TUNING, NOTEBOOKS, execute, has_every_figure, read


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", [x for x in NOTEBOOKS if x != FINE_TUNING], ids=lambda path: path.stem
)
def test_runs_and_draws(path):
    assert has_every_figure(execute(read(path)))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_is_saved_small_with_its_figures_and_no_private_name_or_path(path):
    notebook = read(path)
    assert has_every_figure(notebook)
    assert path.stat().st_size < 500_000
    for cell in notebook.cells:
        assert not re.search(r"(pfmd|pfmd_optax|regret)\._", cell.source)
        for output in cell.get("outputs", []):
            assert not re.search(r"/\w+/", output.get("text", ""))
