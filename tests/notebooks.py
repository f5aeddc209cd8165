"""Runs the notebooks. `python -m tests.notebooks [names]` saves them with new outputs."""

import base64
import io
import os
import pathlib
import sys
import tempfile
from unittest import mock

import nbclient
import nbformat
from PIL import Image

FOLDER = pathlib.Path(__file__).parents[1] / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
FINE_TUNING = FOLDER / "6_fine_tuning.ipynb"  # The only one that downloads anything.


def execute(notebook):
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ):
        os.environ.pop("MPLBACKEND", None)
        return nbclient.execute(notebook, cwd=folder, timeout=1200, record_timing=False)


def read(path):
    return nbformat.read(path, as_version=4)


def has_every_figure(notebook):
    return all(
        any("image/png" in output.get("data", {}) for output in cell.outputs)
        for cell in notebook.cells
        if "plt.show()" in cell.source
    )


def use_palettes(cell):
    """With 256 colours, a plot has a third of the size."""
    for data in (x.data for x in cell.outputs if "image/png" in x.get("data", {})):
        image, file = (
            Image.open(io.BytesIO(base64.b64decode(data["image/png"]))),
            io.BytesIO(),
        )
        image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(file, "png")
        data["image/png"] = base64.b64encode(file.getvalue()).decode()


def refresh(path):
    """Drops progress bars and warnings, which hold this machine's timings and paths."""
    notebook = read(path)
    metadata = nbformat.from_dict(notebook.metadata)
    for cell in execute(notebook).cells:
        if cell.cell_type == "code":
            cell.outputs = [x for x in cell.outputs if x.get("name") != "stderr"]
            use_palettes(cell)
    notebook.metadata = metadata
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in NOTEBOOKS:
        if path.stem in sys.argv[1:] or not sys.argv[1:]:
            print(path.name, flush=True)
            refresh(path)
