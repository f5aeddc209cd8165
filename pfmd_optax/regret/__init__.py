"""Regret experiments: play a stream, measure the regret, compare it with its bound."""

from pfmd_optax.regret._bounds import (
    ader_bound,
    dynamic_bound,
    dynamic_fixed_bound,
    hinted_bound,
    optimistic_bound,
    scale_free_bound,
    static_bound,
)
from pfmd_optax.regret._hindsight import best_in_hindsight
from pfmd_optax.regret._measures import (
    dynamic_regret,
    interval_regret,
    path_length,
    static_regret,
)
from pfmd_optax.regret._play import Run, play
from pfmd_optax.regret._plot import plot
from pfmd_optax.regret._proven import (
    proven_bound,
    proven_shared_bound,
    proven_tracking_bound,
)
from pfmd_optax.regret._rivals import freegrad, kt
from pfmd_optax.regret._streams import (
    absolute_loss,
    constrained_lower_bound,
    switching_target,
    unconstrained_lower_bound,
)

__all__ = [
    "Run",
    "absolute_loss",
    "ader_bound",
    "best_in_hindsight",
    "constrained_lower_bound",
    "dynamic_bound",
    "dynamic_fixed_bound",
    "dynamic_regret",
    "freegrad",
    "hinted_bound",
    "interval_regret",
    "kt",
    "optimistic_bound",
    "path_length",
    "play",
    "plot",
    "proven_bound",
    "proven_shared_bound",
    "proven_tracking_bound",
    "scale_free_bound",
    "static_bound",
    "static_regret",
    "switching_target",
    "unconstrained_lower_bound",
]
