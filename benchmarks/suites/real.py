"""Real regressions in time order, on raw and correlated features, scored as drift is."""

from collections.abc import Iterator

import numpy as np

from benchmarks import data
from benchmarks.suites import drift
from benchmarks.task import Task, halves

MEASURES = drift.MEASURES


def _task(name: str, table: data.Table, *lags: int) -> list[Task]:
    """The target's own earlier values join the features."""
    (x, y), first = table, max(lags, default=0)
    earlier = [y[first - lag : -lag] for lag in lags]
    features = np.column_stack([x[first:], *earlier])
    return [drift.recorded(name, "squared", (features, y[first:]))]


def _groups() -> Iterator[list[Task]]:
    yield _task("approval from polls", data.table("approval"))
    demand = data.electricity()
    yield _task("British demand", (np.zeros((len(demand), 0)), demand), 1, 2, 48, 49, 336)
    yield _task("Brent from its past", data.table("Brent"), 1, 2, 5, 20)
    yield _task("water flow from its past", data.table("water flow"), 1, 2, 3, 24)
    yield _task("the DAX", data.from_r("datasets/EuStockMarkets", "DAX", "SMI CAC FTSE"))
    yield _task("the mark", data.from_r("Ecdat/Garch", "dm", "bp cd dy sf"))
    weather = data.from_r("nycflights13/weather", "temp", "dewp humid pressure hour")
    yield _task("New York's temperature", weather)
    victoria = data.from_r("fpp2/elecdemand", "Demand", "WorkDay Temperature")
    yield _task("Victoria's demand", victoria, 1, 2, 48)
    yield _task("a 3-year yield", data.from_r("Ecdat/Irates", "r36", "r1 r6 r12 r60 r120"))
    economy = data.from_r("ggplot2/economics", "unemploy", "pce pop psavert uempmed")
    yield _task("unemployment", economy)
    belts = data.from_r("datasets/Seatbelts", "front", "rear drivers kms PetrolPrice law")
    yield _task("road casualties", belts)
    stations = "Austin Belmont Clark_Lake Clinton Harlem Monroe Polk temp pressure wind"
    yield _task("Chicago's riders", data.from_r("modeldata/Chicago", "ridership", stations))


def tasks() -> dict[str, list[Task]]:
    return halves(_groups())
