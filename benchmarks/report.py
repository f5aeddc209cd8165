"""Printing results as Markdown."""

import os
import platform
from collections.abc import Sequence

import jax
import optax


def machine() -> None:
    print(
        f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, {platform.machine()}, "
        f"Python {platform.python_version()}, JAX {jax.__version__}, "
        f"Optax {optax.__version__}\n"
    )


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    lines = [
        "| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows)
    ]
    print(f"### {title}\n", *lines, "", sep="\n", flush=True)
