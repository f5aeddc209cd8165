"""The modules and classes that the pickles of earlier releases name."""

import importlib
import sys
import types
from typing import Any

from pfmd_optax._core import record
from pfmd_optax._heuristics.adaptive import amplifier, damping
from pfmd_optax._heuristics.adaptive.rule import AdaptiveState
from pfmd_optax._heuristics.tuned import search
from pfmd_optax._heuristics.tuned.rule import TunedState
from pfmd_optax._migrations import formats
from pfmd_optax._paper import (
    ader,
    lazy,
    magnitude_direction,
    optimistic,
    scale_free,
)
from pfmd_optax._wrappers import average, constrain


class _ConvexState:
    """The name of two formats. The older lacks the last three fields, or has None there."""

    def __new__(cls, *fields: Any) -> Any:
        if len(fields) > 8 and fields[8] is not None:
            return AdaptiveState(*fields)
        return formats.Adaptive2(*fields[:8])


_GONE = "_learners", "_recipes", "_reductions"
_CLASSES: dict[str, Any] = {
    "_core.adapter.Record": record.Record,
    "_learners.ader.AderState": ader.AderState,
    "_learners.hinted.HintedState": scale_free.HintedState,
    "_learners.optimistic.OptimisticState": optimistic.OptimisticState,
    "_recipes.adaptive.AdaptiveState": formats.Adaptive1,
    "_recipes.adaptive.ConvexState": _ConvexState,
    "_recipes.amplifier.Amplifier": amplifier.Amplifier,
    "_recipes.damping.Damping": damping.Damping,
    "_recipes.legacy.AdaptiveState": formats.Adaptive1,
    "_recipes.legacy.RateState": formats.Tuned3,
    "_recipes.legacy.Search": formats.Search2,
    "_recipes.legacy.TrackerState": formats.Tracking2,
    "_recipes.legacy.TrackingState": formats.Tracking1,
    "_recipes.legacy.TunedState": formats.Tuned1,
    "_recipes.legacy.TunerState": formats.Tuned2,
    "_recipes.legacy.Window": formats.Window3,
    "_recipes.search.Rates": search.Rates,
    "_recipes.search.Recent": search.Recent,
    "_recipes.search.Search": formats.Search2,
    "_recipes.search.Window": formats.Window3,
    "_recipes.tracking.DriftState": formats.Tracking4,
    "_recipes.tracking.TrackerState": formats.Tracking2,
    "_recipes.tracking.TrackingState": formats.Tracking1,
    "_recipes.tuned.RateState": formats.Tuned3,
    "_recipes.tuned.SearchState": TunedState,
    "_recipes.tuned.TunedState": formats.Tuned1,
    "_recipes.tuned.TunerState": formats.Tuned2,
    "_reductions.average.AverageState": average.AverageState,
    "_reductions.clipping.ClippingState": scale_free.ClippingState,
    "_reductions.constrain.ConstrainState": constrain.ConstrainState,
    "_reductions.lazy.LazyState": lazy.LazyState,
    "_reductions.leash.LeashState": scale_free.LeashState,
    "_reductions.magnitude_direction.ProductState": magnitude_direction.ProductState,
    "_streaming.best_of.BestOfState": formats.BestOf4,
    "_streaming.kalman.KalmanState": formats.Kalman4,
}


def register() -> None:
    """Puts each class where `pickle` looks for it, in an empty module if that is gone."""
    for path, kind in _CLASSES.items():
        name, _, attribute = f"pfmd_optax.{path}".rpartition(".")
        if path.startswith(_GONE):
            for x in (name.rpartition(".")[0], name):
                sys.modules.setdefault(x, types.ModuleType(x))
        setattr(importlib.import_module(name), attribute, kind)
