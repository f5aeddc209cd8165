import json
import re
import sys
import zipfile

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


def write_wheel(folder, name, version, *requirements):
    fields = ["Metadata-Version: 2.1", f"Name: {name}", f"Version: {version}"]
    fields += [f"Requires-Dist: {x}" for x in requirements]
    with zipfile.ZipFile(folder / f"{name}-{version}-py3-none-any.whl", "w") as wheel:
        wheel.writestr(f"{name}-{version}.dist-info/METADATA", "\n".join(fields))
        wheel.writestr(f"{name}-{version}.dist-info/WHEEL", "Wheel-Version: 1.0")


def test_an_install_replaces_no_loaded_package(tmp_path, monkeypatch):
    cells = [
        next(x.source for x in read(p).cells if "SOURCE =" in x.source) for p in NOTEBOOKS
    ]
    (installer,) = {re.sub(r"needed = \{.*?\}", "", x, flags=re.DOTALL) for x in cells}
    write_wheel(tmp_path, "absent", 1, "numpy")
    write_wheel(tmp_path, "absent", 2, "numpy>=99")
    write_wheel(tmp_path, "numpy", 99)
    options = {
        "NO_INDEX": 1,
        "DRY_RUN": 1,
        "FIND_LINKS": tmp_path,
        "REPORT": tmp_path / "plan",
    }
    for name, value in options.items():
        monkeypatch.setenv(f"PIP_{name}", str(value))

    assert "numpy" in sys.modules
    exec(installer, {"needed": {"absent": "absent"}})
    plan = [x["metadata"] for x in json.loads((tmp_path / "plan").read_bytes())["install"]]
    assert [(x["name"], x["version"]) for x in plan] == [("absent", "1")]
