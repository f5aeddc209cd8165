import subprocess
import sys

import chex
import flax.serialization
import jax
import numpy as np
import orbax.checkpoint

from tests.catalog import CATALOG
from tests.checkpointing import HALF, RELEASED, advance, file_name, fresh


def test_a_new_process_continues_bit_for_bit(tmp_path):
    runs = {name: advance(name, fresh(name), 0)[0] for name in CATALOG}
    (tmp_path / "flax").write_bytes(flax.serialization.to_bytes(runs))
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "orbax", list(runs.values()))
    command = [sys.executable, "-m", "tests.checkpointing", "resume", tmp_path]
    subprocess.run(command, check=True, timeout=400)
    unbroken = [advance(name, run, HALF)[1] for name, run in runs.items()]
    for library in ("flax", "orbax"):
        np.testing.assert_array_equal(np.load(tmp_path / f"{library}.npy"), unbroken)


def test_every_released_checkpoint_opens_whole_and_continues():
    names = {file_name(name): name for name in CATALOG}
    files = sorted(RELEASED.glob("*/*.msgpack"))
    assert {file.stem for file in files} == set(names)
    for file in files:
        name, saved = (
            names[file.stem],
            flax.serialization.msgpack_restore(file.read_bytes()),
        )
        run = flax.serialization.from_state_dict(fresh(name), saved["run"])
        chex.assert_trees_all_equal_shapes_and_dtypes(run, fresh(name))
        assert len(jax.tree.leaves(run)) == len(jax.tree.leaves(saved["run"]))
        found = advance(name, run, HALF)[1]
        np.testing.assert_allclose(found, saved["iterates"], 1e-5, 1e-6, err_msg=str(file))
