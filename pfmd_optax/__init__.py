"""Parameter-free mirror descent (Jacobsen and Cutkosky, COLT 2022) for Optax.

A *learner* is an optimizer. Its *iterate* w, the point that it *plays*, is an offset from
the initial parameters. A *block* is a group of parameters that share one norm, and a *hint*
is a bound on the next gradient's norm. A *heuristic* has no regret bound.

The examples assume `import jax.numpy as jnp, optax, pfmd_optax as pfmd`. Most minimize
(p − 3)²/2 from p = 1.
"""

from pfmd_optax import regret
from pfmd_optax._diagnostics import Diagnostics, diagnostics
from pfmd_optax._heuristics.adaptive import adaptive
from pfmd_optax._heuristics.tracking import tracking
from pfmd_optax._heuristics.tuned import tuned
from pfmd_optax._migrations import upgrade
from pfmd_optax._paper.ader import ader
from pfmd_optax._paper.centered import centered_mirror_descent
from pfmd_optax._paper.dynamic import dynamic, dynamic_fixed, dynamic_regularizer
from pfmd_optax._paper.lazy import lazy
from pfmd_optax._paper.magnitude_direction import magnitude_direction
from pfmd_optax._paper.optimistic import optimistic
from pfmd_optax._paper.parts import Regularizer, norm_penalty, radial_penalty
from pfmd_optax._paper.scale_free import clip_to_hints, hinted, leash, scale_free
from pfmd_optax._paper.static import static, static_regularizer
from pfmd_optax._proven.forgetting import proven_tracking
from pfmd_optax._proven.proven import proven
from pfmd_optax._streaming.best_of import best_of
from pfmd_optax._streaming.kalman import kalman
from pfmd_optax._streaming.streaming import streaming
from pfmd_optax._streaming.uncertainty import covariance
from pfmd_optax._wrappers.add import add
from pfmd_optax._wrappers.average import average, averaged_params
from pfmd_optax._wrappers.constrain import constrain
from pfmd_optax._wrappers.grid import grid
from pfmd_optax._wrappers.incremental import incremental

__version__ = "0.5.0"

__all__ = [
    "Diagnostics",
    "Regularizer",
    "adaptive",
    "add",
    "ader",
    "average",
    "averaged_params",
    "best_of",
    "centered_mirror_descent",
    "clip_to_hints",
    "constrain",
    "covariance",
    "diagnostics",
    "dynamic",
    "dynamic_fixed",
    "dynamic_regularizer",
    "grid",
    "hinted",
    "incremental",
    "kalman",
    "lazy",
    "leash",
    "magnitude_direction",
    "norm_penalty",
    "optimistic",
    "proven",
    "proven_tracking",
    "radial_penalty",
    "regret",
    "scale_free",
    "static",
    "static_regularizer",
    "streaming",
    "tracking",
    "tuned",
    "upgrade",
]
