"""Linear models of some thousands of weights, of which an example has a few."""

import collections
import re
from collections.abc import Iterator

import numpy as np

from benchmarks import data
from benchmarks.suites import drift, tables
from benchmarks.task import Task, halves

MEASURES = drift.MEASURES
_ROWS, _WORDS, _LONGEST = 8000, 4000, 128


def _shuffled(name: str, loss: str, features: int, **table: np.ndarray) -> list[Task]:
    def source(rng: np.random.Generator) -> tables.Stream:
        rows = rng.permutation(len(table["y"]))[:_ROWS, None]
        return {key: column[rows] for key, column in table.items()}

    return tables.task(name, loss, source, features)


def _reviews(source: str) -> list[Task]:
    """The counts of a review's most frequent words, and their presence."""
    texts, labels = data.reviews(source, _ROWS)
    words = [re.findall(r"[a-z']+", text.lower()) for text in texts]
    common = collections.Counter(x for text in words for x in text).most_common(_WORDS)
    index = {word: i for i, (word, _) in enumerate(common)}
    found = np.zeros((len(texts), _LONGEST, 2), int)
    for row, text in zip(found, words, strict=True):
        counts = collections.Counter(index[x] for x in text if x in index)
        row[: len(counts)] = np.reshape(counts.most_common(_LONGEST), (-1, 2))
    return [
        task
        for kind, x in [("counts", found[..., 1]), ("presence", found[..., 1] > 0)]
        for task in _shuffled(
            f"{source}, {kind}",
            "logistic",
            _WORDS,
            x=1.0 * x,
            columns=found[..., 0],
            y=labels,
        )
    ]


def _one_hot(name: str, target: str, fields: str, losses: list[str]) -> list[Task]:
    """Ratings from the identities of who gave them and of what they rate."""
    x, y = data.from_r(name, target, fields)
    named = x[: 3 * _ROWS] * x.shape[1] + np.arange(x.shape[1])
    levels, columns = np.unique(named, return_inverse=True)
    table = {"x": np.ones(named.shape), "columns": columns.reshape(named.shape)}
    targets = {"logistic": y[: len(named)] >= 4}
    return [
        task
        for loss in losses
        for task in _shuffled(
            name, loss, len(levels), **table, y=targets.get(loss, y[: len(named)])
        )
    ]


def _groups() -> Iterator[list[Task]]:
    yield from map(_reviews, ["imdb", "rotten_tomatoes"])
    losses = ["squared", "absolute", "logistic"]
    yield _one_hot("lme4/InstEval", "y", "s d dept service", losses)
    yield _one_hot("dslabs/movielens", "rating", "userId movieId year", losses)


def tasks() -> dict[str, list[Task]]:
    return halves(_groups())
