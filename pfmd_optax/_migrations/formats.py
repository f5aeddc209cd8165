"""The fields of the states that need `upgrade`. A name ends in its first release, 0.N.0.

A field means what it does today, unless its class says otherwise.
"""

import collections
from collections.abc import Mapping
from typing import Any

from pfmd_optax._core.trees import Outdated


def fields(node: Any) -> dict[str, Any]:
    """A state's fields. Flax and Orbax restore it as a dictionary."""
    return dict(node) if isinstance(node, Mapping) else node._asdict()


def _format(name: str, fields: str, later: str = "") -> Any:
    """A tuple that `update` refuses. The `later` fields are None if it lacked them."""
    names = f"{fields} {later}"
    defaults = [None] * len(later.split())
    return Outdated.register(collections.namedtuple(name, names, defaults=defaults))


# `scale` is R = V^⅛, and `dual` is θ = −Σ g/R³.
Adaptive1 = _format("Adaptive1", "dual scale typical alpha hint rounds")
Adaptive2 = _format("Adaptive2", "pull root typical evidence damping hint rounds skips")

_TRACKING = "offset spread normalized trace own slow fast agreement_spread hint rounds"
Tracking1 = _format("Tracking1", _TRACKING)
# 0.3.0 added the last two. Its `amplifier` multiplied the updates.
Tracking2 = _format("Tracking2", f"{_TRACKING} turns skips", later="amplifier trust")
Tracking4 = _format("Tracking4", f"{_TRACKING} turns skips trust")

# In the first two, one `rate` served all leaves. `path` summed the updates' L1 norms.
Tuned1 = _format(
    "Tuned1", "base rate level gradient_norm top_signal pace top_pace hint rounds"
)
Tuned2 = _format("Tuned2", "base search waited hint skips")
Search2 = _format("Search2", "rate work debt trend path top_pace farthest boost reviews")
# `amplifier` multiplied the updates, and the `window` of `rates` is a `Window3`.
Tuned3 = _format("Tuned3", "base anchor rates hint skips amplifier")
Window3 = _format("Window3", "steps slope score noise gaps")

# The covariance was RᵀR/(scale · scale), with R as `factor`, and no weights on the rounds.
Kalman4 = _format("Kalman4", "offset factor scale recent_loss rounds")
# Also that of `streaming`, whose members were `proven`, `adaptive` and a grid of 8 filters.
BestOf4 = _format("BestOf4", "members hedge weights skips offset")
