import re
import subprocess
import sys

import pytest

from pfmd_optax import demo


@pytest.mark.slow
def test_trains_and_saves_a_plot(tmp_path, monkeypatch, capsys):
    pytest.importorskip("matplotlib")
    pytest.importorskip("sklearn")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["demo"])
    demo.main()
    accuracies = dict(
        re.findall(
            r"^(?:paper: )?(\w+(?:\(shared)?).* ([\d.]+)%$",
            capsys.readouterr().out,
            re.MULTILINE,
        )
    )
    assert set(accuracies) == {
        "adaptive",
        "proven",
        "proven(shared",
        "tuned",
        "scale_free",
        "static",
        "dynamic",
        "Adam",
    }
    assert all(
        float(accuracies[x]) > 94 for x in ("adaptive", "proven", "proven(shared", "tuned")
    )
    assert min(map(float, accuracies.values())) > 90
    assert (tmp_path / "pfmd_demo.png").read_bytes().startswith(b"\x89PNG")


def test_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    monkeypatch.setattr(sys, "argv", ["demo"])
    with pytest.raises(SystemExit, match="pip install"):
        demo.main()


def test_importing_loads_no_extra():
    # Optax 0.2.6 imports chex itself, so that import is forgotten first.
    script = (
        "import sys, optax; sys.modules.pop('chex', None); "
        "import pfmd_optax; print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"matplotlib", "sklearn", "flax", "river", "orbax", "chex"} & set(loaded)
