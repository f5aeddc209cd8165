"""Chooses how a step is compiled for each platform, with public JAX only.

A CPU gains from branches: they skip rare work, and they stop XLA from copying a state that
it could write in place. An accelerator may wait for the host at every branch, so it gets
none. The choice is made at lowering, and both paths give the same updates, up to rounding.
"""

from pfmd_optax._core.backend.conditions import (
    after,
    if_needed,
    in_order,
    repeat,
    select,
    when,
)
from pfmd_optax._core.backend.elementary import expm1, flushed, quotient, rounded
from pfmd_optax._core.backend.kernels import apart, gathered, stored
from pfmd_optax._core.backend.matrices import triangular
from pfmd_optax._core.backend.packing import call_packed
from pfmd_optax._core.backend.sums import (
    for_member,
    leaf_totals,
    norm_at_any_scale,
    sum_members,
    totals,
)
from pfmd_optax._core.backend.tracing import by_platform, loops, on_gpu, traced_once
from pfmd_optax._core.backend.versions import reshard, vary, varying_axes
