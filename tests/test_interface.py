"""Today's interface contains that of every release."""

import dataclasses
import inspect
import pathlib
import re

import pytest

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


def parse(lines):
    """For each name, its positional arguments or fields, and its keyword-only arguments."""
    for line in lines:
        name, rest = re.fullmatch(r"([\w.]+)(?:: |\()(.*?)\)?", line).groups()
        positional, *keywords = re.sub(r"(\*\w*), ", r"\1;", rest).split(";")
        yield (
            name,
            [
                re.findall(r"(?:^|, )(\**\w+(?:=[^,]*)?)", x)
                for x in (positional, "".join(keywords))
            ],
        )


FILES = sorted((pathlib.Path(__file__).parent / "checkpoints").glob("*/interface.txt"))
# A heuristic's default is part of its rule, which may improve. None stands for the same ε.
IMPROVED = {
    ("tuned", "first_rate=1e-06"): "first_rate=0.0001",
    ("proven", "epsilon=0.03"): "epsilon=None",
}


@pytest.mark.skipif("dev" in pfmd.__version__, reason="A release records its interface.")
def test_every_release_has_its_interface():
    assert pfmd.__version__ in [file.parent.name for file in FILES]


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.parent.name)
def test_calls_that_a_release_took_still_fit(file):
    today = dict(parse(describe("", pfmd)))
    for name, (positional, keywords) in parse(file.read_text("utf-8").splitlines()):
        now, now_keywords = today[name]
        assert now[: len(positional)] == positional, name
        assert {IMPROVED.get((name, x), x) for x in keywords} <= set(now_keywords), name
        added = {*now[len(positional) :], *now_keywords} - set(keywords)
        is_class = name.rpartition(".")[2][0].isupper()
        assert is_class or all("=" in x for x in added), name
