"""Fine-tuning real models: the share of the best Adam's gain in held-out loss.

A gain is over guessing among the classes. `python -m benchmarks.fine_tuning` runs the
held-out half, and downloads the models on first use.
"""

import argparse
import functools

import numpy as np

from benchmarks import learning, measure, report
from benchmarks.contenders import CONTENDERS
from benchmarks.suites import pretrained

_BASELINE = "Adam, cosine"
_NAMES = ["tuned(Adam, cosine)", "Prodigy", "ScheduleFree+"]


def _row(half: str, index: int) -> list[str]:
    task = pretrained.tasks()[half][index]
    sweep = {rate: x.mean() for rate, x in measure.sweep(task, _BASELINE).items()}
    rate = min(sweep, key=sweep.__getitem__)
    guess = np.log(task.runs[0].data["train"][1].max() + 1)
    losses = (measure.contend(task, x, CONTENDERS["nonconvex"][x]).mean() for x in _NAMES)
    shares = [f"{(guess - x) / (guess - sweep[rate]):.0%}" for x in losses]
    return [task.name, f"{rate:.0e}", f"{guess:.2f} to {sweep[rate]:.3f}", *shares]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--half", choices=learning.HALVES, default="held-out")
    half = parser.parse_args().half
    report.machine()
    indices = range(len(pretrained.tasks()[half]))
    rows = learning.on_all_cores(functools.partial(_row, half), indices)
    report.table(f"fine-tuning, {half}", ["", "Adam's rate", "its loss", *_NAMES], rows)
