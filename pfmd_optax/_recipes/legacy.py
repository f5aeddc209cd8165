"""The recipes' states in earlier releases. Pickles and `upgrade` need them."""

from typing import Any, NamedTuple, NoReturn


def _ask_for_upgrade(state: Any, name: str) -> NoReturn:
    raise AttributeError(
        f"This {type(state).__name__} is from an earlier release, and has no `{name}`. "
        "Convert it first: `state = pfmd.upgrade(state)`."
    )


def needs_upgrade(state: Any) -> ValueError:
    return ValueError(
        f"This {type(state).__name__} is from an earlier release. "
        "Convert it first: `state = pfmd.upgrade(state)`."
    )


class AdaptiveState(NamedTuple):
    """Of 0.1.0, with R = V^⅛ as `scale`, and θ = −Σ g/R³ as `dual`."""

    dual: Any
    scale: Any
    typical: Any
    alpha: Any
    hint: Any
    rounds: Any

    __getattr__ = _ask_for_upgrade  # type: ignore[misc]


class TrackingState(NamedTuple):
    """Of 0.1.0. Each field means what it does in `DriftState`."""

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

    __getattr__ = _ask_for_upgrade  # type: ignore[misc]


class TrackerState(NamedTuple):
    """Of 0.3.0, and of 0.2.0 without the last two. `amplifier` multiplied the updates."""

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
    turns: Any
    skips: Any
    amplifier: Any = None
    trust: Any = None


class TunedState(NamedTuple):
    """Of 0.1.0. `base` and `hint` mean what they do today, and `rate` served all leaves."""

    base: Any
    rate: Any
    level: Any
    gradient_norm: Any
    top_signal: Any
    pace: Any
    top_pace: Any
    hint: Any
    rounds: Any

    __getattr__ = _ask_for_upgrade  # type: ignore[misc]


class Search(NamedTuple):
    """Of 0.2.0. One `rate` served all leaves, and `path` summed the updates' L1 norms."""

    rate: Any
    work: Any
    debt: Any
    trend: Any
    path: Any
    top_pace: Any
    farthest: Any
    boost: Any
    reviews: Any


class TunerState(NamedTuple):
    """Of 0.2.0. `base`, `hint` and `skips` mean what they do today."""

    base: Any
    search: Any
    waited: Any
    hint: Any
    skips: Any

    __getattr__ = _ask_for_upgrade  # type: ignore[misc]


class Window(NamedTuple):
    """Of 0.3.0. It is a `Recent` with one more field."""

    steps: Any
    slope: Any
    score: Any
    noise: Any
    gaps: Any


class RateState(NamedTuple):
    """Of 0.3.0. `amplifier` multiplied the updates, and `rates` holds a `Window`."""

    base: Any
    anchor: Any
    rates: Any
    hint: Any
    skips: Any
    amplifier: Any
