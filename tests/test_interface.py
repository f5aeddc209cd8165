"""The released interface. Names and keyword arguments may be added, and none changed."""

import dataclasses
import inspect
import pathlib

import pfmd_optax as pfmd


def describe(prefix, module):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from describe(f"{name}.", value)
        elif dataclasses.is_dataclass(value):
            yield f"{prefix}{name}: {', '.join(f.name for f in dataclasses.fields(value))}"
        elif inspect.isclass(value):
            yield f"{prefix}{name}: {', '.join(value._fields)}"
        else:
            parameters = inspect.signature(value).parameters.values()
            bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
            yield f"{prefix}{name}{bare}"


def test_names_and_signatures_are_frozen():
    released = (pathlib.Path(__file__).parent / "interface.txt").read_text().splitlines()
    assert list(describe("", pfmd)) == released
