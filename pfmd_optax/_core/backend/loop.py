"""A fast loop for small experiments."""

import functools
import re
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from pfmd_optax._core.backend.tracing import is_traced

_SMALL_LOOP = 2**8
# What a CPU can put into one kernel.
_PLAIN_OPERATIONS = re.compile(
    r"abs|add(_any)?|and|broadcast_in_dim|clamp|concatenate|cond|convert_element_type|copy|cos"
    r"|custom_(jvp|vmap)_call|div|dot_general|eq|exp2?|expm1|floor|[gl][et]|integer_pow|iota"
    r"|is_finite|jit|log(1p|istic)?|max|min|mul|ne|neg|not|or|platform_index|pow|r?sqrt|real"
    r"|reduce_(and|max|min|or|sum)|rem|reshape|scan|select_n|shift_(left|right_arithmetic)|sign"
    r"|sin|slice|split|square|squeeze|stack|stop_gradient|sub|tanh|transpose|unstack|while"
    r"|bitcast_convert_type"
)


def _is_small(jaxpr: Any, in_loop: bool = False) -> bool:
    def small(equation: Any) -> bool:
        name = equation.primitive.name
        sizes = (
            [x.aval.size for x in (*equation.invars, *equation.outvars)] if in_loop else []
        )
        inside = (getattr(x, "jaxpr", x) for x in jax.tree.leaves(equation.params))
        return (
            bool(_PLAIN_OPERATIONS.fullmatch(name))
            and max(sizes, default=0) <= _SMALL_LOOP
            and all(
                _is_small(x, in_loop or name == "scan")
                for x in inside
                if hasattr(x, "eqns")
            )
        )

    return all(map(small, jaxpr.eqns))


def scan(body: Callable[[Any, Any], Any], carry: Any, stream: Any) -> Any:
    """`lax.scan`. On a CPU, a loop over small arrays becomes one kernel."""
    if (
        is_traced((carry, stream))
        or jax.default_backend() != "cpu"
        or jax.config.values["jax_disable_jit"]
    ):
        return jax.lax.scan(body, carry, stream)
    loop = jax.jit(functools.partial(jax.lax.scan, body))
    program = jax.make_jaxpr(loop)(carry, stream)
    arrays = jax.tree.leaves((carry, stream))
    spread = any(len(x.devices()) > 1 for x in arrays if isinstance(x, jax.Array))
    if spread or is_traced(program.consts) or not _is_small(program.jaxpr):
        return loop(carry, stream)

    def one_kernel(carry: Any, stream: Any) -> Any:
        return set_xla_metadata(
            loop(carry, stream), xla_cpu_small_call="true", inlineable="false"
        )

    return jax.jit(one_kernel)(carry, stream)
