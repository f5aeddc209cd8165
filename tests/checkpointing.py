"""A short run that is saved halfway.

`python -m tests.checkpointing record` adds this version's checkpoints, and replaces the
code of the last release's manual.
`python -m tests.checkpointing resume FOLDER` is the new process of `test_checkpoints`.
"""

import functools
import json
import pathlib
import pickle
import sys

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np

import pfmd_optax as pfmd
from tests.catalog import CATALOG, build
from tests.helpers import step
from tests.manual import RELEASED_CODE, todays_code

RELEASED = pathlib.Path(__file__).parent / "checkpoints"
HALF = 15
RESUMED = ["scale_free", "tuned", "streaming"]


def fresh(name):
    # Equal weights would get equal gradients. A filter would never see their difference,
    # and would take long steps along it on rounding alone.
    params = {"w": jnp.linspace(0, 1, 6).reshape(2, 3), "b": jnp.float32(1.2)}
    return params, build(name).init(params)


@functools.cache
def _train(name):
    def train(params, state, point, t):
        point = {"w": point[:-1].reshape(2, 3), "b": point[-1]}
        gradient = jax.tree.map(lambda p: (p - 3) / 2 + jnp.sin(t * (1 + p)), point)
        return step(build(name), params, state, gradient)

    return jax.jit(train).lower(*fresh(name), np.zeros(7, "f"), np.float32(0)).compile()


def advance(name, run, first, along=None):
    """The run after half of the steps more, and its iterates on the way.

    Given the iterates of another run, it replays that run's gradients. Its own would feed
    back each difference in rounding, which can then grow a hundredfold.
    """
    path = [np.append(run[0]["w"], run[0]["b"])]
    points = path if along is None else [path[0], *along]
    for i in range(HALF):
        run = _train(name)(*run, points[i], np.float32(first + i) / 10)
        path.append(np.append(run[0]["w"], run[0]["b"]))
    return run, np.array(path[1:])


def file_name(name):
    return name.replace("/", "-")


def record():
    folder = RELEASED / pfmd.__version__
    folder.mkdir(parents=True, exist_ok=True)
    RELEASED_CODE.write_text(json.dumps(todays_code(), indent=1) + "\n", "utf-8")
    for name in CATALOG:
        file = folder / f"{file_name(name)}.msgpack"
        if not file.exists():
            run, _ = advance(name, fresh(name), 0)
            saved = {"run": run, "iterates": advance(name, run, HALF)[1]}
            file.write_bytes(flax.serialization.to_bytes(saved))
            file.with_suffix(".pickle").write_bytes(
                pickle.dumps(jax.tree.map(np.asarray, run))
            )


def resume(folder):
    import orbax.checkpoint

    templates = {name: fresh(name) for name in RESUMED}
    restored = {
        "flax": flax.serialization.from_bytes(templates, (folder / "flax").read_bytes()),
        "orbax": orbax.checkpoint.StandardCheckpointer().restore(
            folder / "orbax", list(templates.values())
        ),
    }
    restored["orbax"] = dict(zip(RESUMED, restored["orbax"], strict=True))
    for library, runs in restored.items():
        np.save(folder / library, [advance(name, runs[name], HALF)[1] for name in RESUMED])


if __name__ == "__main__":
    if sys.argv[1] == "record":
        record()
    else:
        resume(pathlib.Path(sys.argv[2]))
