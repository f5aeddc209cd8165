"""The recipes' states in release 0.1.0. Pickles and `upgrade` need them."""

from typing import Any, NamedTuple


class AdaptiveState(NamedTuple):
    """With R = V^⅛ as `scale`, and θ = −Σ g/R³ as `dual`."""

    dual: Any
    scale: Any
    typical: Any
    alpha: Any
    hint: Any
    rounds: Any


class TrackingState(NamedTuple):
    """Each field means what it does in `TrackerState`."""

    offset: Any
    spread: Any
    normalized: Any
    trace: Any
    own: Any
    slow: Any
    fast: Any
    agreement_spread: Any
    hint: Any
    rounds: Any


class TunedState(NamedTuple):
    """`base`, `rate` and `hint` mean what they do today. The others served another rule."""

    base: Any
    rate: Any
    level: Any
    gradient_norm: Any
    top_signal: Any
    pace: Any
    top_pace: Any
    hint: Any
    rounds: Any
