"""Data that ships inside installed packages or is generated locally."""

import argparse
import functools
import inspect
import textwrap
from collections.abc import Iterable
from typing import Any

import mnist1d.data
import numpy as np
from river import datasets as river
from river.drift import datasets as river_drift
from sklearn import datasets as sklearn

Table = tuple[np.ndarray, np.ndarray]


def _from_river(rows: Iterable[Any], drop: tuple[str, ...] = ()) -> Table:
    features, targets = zip(*rows, strict=True)
    names = [name for name in features[0] if name not in drop]
    matrix = [[row[name] for name in names] for row in features]
    return np.array(matrix, float), np.array(targets)


_LOADERS = {
    "phishing": lambda: _from_river(river.Phishing()),
    "shuttle": lambda: _from_river(river.Shuttle()),
    "segments": lambda: _from_river(river.ImageSegments()),
    "approval": lambda: _from_river(river.TrumpApproval(), ("ordinal_date",)),
    "water flow": lambda: _from_river(river.WaterFlow(), ("Time",)),
    "airline": lambda: _from_river(river.AirlinePassengers(), ("month",)),
    "Brent": lambda: _from_river(river_drift.BrentSpotPrice(), ("day",)),
    "breast cancer": lambda: sklearn.load_breast_cancer(return_X_y=True),
    "digits": lambda: sklearn.load_digits(return_X_y=True),
    "diabetes": lambda: sklearn.load_diabetes(return_X_y=True),
    "Friedman": lambda: sklearn.make_friedman1(4000, noise=1.0, random_state=0),
    "wine": lambda: sklearn.load_wine(return_X_y=True),
}


@functools.cache
def table(name: str, standardized: bool = False) -> Table:
    """Features and targets, in the order of the source."""
    features, targets = _LOADERS[name]()
    if standardized:
        spread = features.std(axis=0)
        features = (features - features.mean(axis=0)) / np.where(spread, spread, 1)
    return features.astype(np.float32), targets


def classes(name: str, standardized: bool = False) -> Table:
    """A table whose targets are numbered from 0."""
    features, targets = table(name, standardized)
    return features, np.unique(targets, return_inverse=True)[1]


@functools.cache
def signals() -> tuple[Table, Table]:
    """The training and test parts of MNIST-1D."""
    data = mnist1d.data.make_dataset()
    return (data["x"], data["y"]), (data["x_test"], data["y_test"])


@functools.cache
def text() -> np.ndarray:
    """The ASCII codes of three modules of Python's standard library."""
    source = "".join(map(inspect.getsource, (argparse, inspect, textwrap)))
    return np.frombuffer(source.encode("ascii", "ignore"), np.uint8).astype(np.int32)
