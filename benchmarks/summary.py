"""The tables, the figures and the data file of the learning benchmark."""

import collections
import csv
import pathlib
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from benchmarks import report
from benchmarks.contenders import CONTENDERS

DOCS = pathlib.Path(__file__).parents[1] / "docs"
VOWPAL = "Vowpal Wabbit"
_DRAWN = "convex", "drift", "real", "nonconvex"
_RANGE = 0.5, 1e3  # In a mean, a ratio is held to this, so that no one win carries it.


class Row(NamedTuple):
    """One optimizer on one task. The last two fields have an entry for each seed."""

    suite: str
    half: str
    measure: str
    task: str
    optimizer: str
    baseline: str
    rate: float
    losses: np.ndarray
    baseline_losses: np.ndarray

    @property
    def ratio(self) -> float:
        return self.losses.mean() / self.baseline_losses.mean()


def _grouped(rows: Iterable[Row], key: Callable[[Row], Hashable]) -> dict[Any, list[Row]]:
    groups = collections.defaultdict(list)
    for row in rows:
        groups[key(row)].append(row)
    return groups


def _is_ours(row: Row) -> bool:
    contender = CONTENDERS[row.suite].get(row.optimizer)
    return contender is not None and contender.ours


def figures(rows: list[Row]) -> list[str]:
    """The geometric mean, the median, the worst task, and the shares of runs above 2."""

    def share(field: str) -> str:
        above = [getattr(x, field) > 2 * x.baseline_losses.mean() for x in rows]
        return f"{np.concatenate(above).mean():.1%}"

    mean = np.exp(np.mean([np.log(np.clip(x.ratio, *_RANGE)) for x in rows]))
    worst = max(rows, key=lambda x: x.ratio)
    shares = share("losses"), share("baseline_losses")
    middles = f"{mean:.2f}", f"{np.median([x.ratio for x in rows]):.2f}"
    return [str(len(rows)), *middles, f"{worst.ratio:.3g} ({worst.task})", *shares]


def show(rows: list[Row]) -> None:
    header = ["", "tasks", "mean", "median", "worst", "runs above 2", "the baseline's"]
    for title, part in _grouped(rows, lambda x: x[:3]).items():
        groups = _grouped(part, lambda x: x.optimizer)
        if shared := {x.task for x in groups.get(VOWPAL, [])}:
            common = (x for x in part if _is_ours(x) and x.task in shared)
            groups |= _grouped(common, lambda x: f"{x.optimizer}, on {VOWPAL}'s tasks")
        report.table(
            ", ".join(title), header, [[k, *figures(v)] for k, v in groups.items()]
        )


def _plot(suite: str, rows: list[Row]) -> None:
    measures = _grouped(rows, lambda x: x.measure)
    figure = Figure(figsize=(4 + 4 * len(measures), 3.8), layout="constrained")
    axes = figure.subplots(1, len(measures), sharey=True, squeeze=False)[0]
    factors = np.geomspace(0.5, 8, 300)
    for ax, (measure, part) in zip(axes, measures.items(), strict=True):
        part.sort(key=lambda x: not _is_ours(x))  # So that no two of ours share a colour.
        for name, own in _grouped(part, lambda x: x.optimizer).items():
            shares = np.mean([x.ratio <= factors for x in own], axis=0)
            style = {"linewidth": 2.5} if _is_ours(own[0]) else {"linewidth": 1, "ls": "--"}
            ax.plot(factors, shares, label=name, **style)
        ax.set(
            xscale="log", xlabel=f"{measure} loss over the tuned baseline's", ylim=(0, 1.02)
        )
        ax.set_xticks([0.5, 1, 2, 4, 8], ["½", "1", "2", "4", "8"])
        ax.minorticks_off()
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("share of held-out tasks within")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(DOCS / f"{suite}.png", dpi=100)


def with_saved(rows: list[Row]) -> list[Row]:
    """The rows of results.csv, with these in place of their older ones."""
    with (DOCS / "results.csv").open(encoding="utf-8", newline="") as file:
        _, *lines = csv.reader(file)
    saved = [
        Row._make(
            [*names, float(rate), *(np.array(x.split(), float) for x in (ours, best))]
        )
        for *names, rate, ours, best, _ in lines
    ]
    return list({row[:5]: row for row in saved + rows}.values())


def save(rows: list[Row]) -> None:
    def text(value: Any) -> str:
        if isinstance(value, str):
            return value
        return " ".join(f"{x:.4g}" for x in np.ravel(value))

    with (DOCS / "results.csv").open("w", encoding="utf-8", newline="") as file:
        lines = ([text(x) for x in (*row, row.ratio)] for row in rows)
        csv.writer(file, lineterminator="\n").writerows([[*Row._fields, "ratio"], *lines])
    # The other bases of `tuned` have other baselines, and so are not drawn.
    other_bases = {"AdamW", "Muon", "Lion", "momentum"}
    drawn = (x for x in rows if x.baseline not in other_bases and x.suite in _DRAWN)
    for suite, part in _grouped(drawn, lambda x: x.suite).items():
        _plot(suite, part)
