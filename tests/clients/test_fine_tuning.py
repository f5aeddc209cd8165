import nbformat

from tests.notebooks import FINE_TUNING, execute, has_every_figure, read

_CHECK = """
assert min(sweep) < best < max(sweep)
assert np.log(2) - ours[-1] > 0.9 * (np.log(2) - sweep[best][-1])
"""


def test_the_notebook_gains_nearly_as_much_as_the_best_adam():
    notebook = read(FINE_TUNING)
    notebook.cells.append(nbformat.v4.new_code_cell(_CHECK))
    assert has_every_figure(execute(notebook))
