"""An accelerator's program and a GPU's arithmetic, on a CPU."""

import contextlib
import functools
from unittest import mock

import jax
import numpy as np

from pfmd_optax._core.backend import tracing


@contextlib.contextmanager
def accelerator():
    """What is traced here takes the path of a single GPU, and divides as a · (1/b)."""
    exact = jax.lax.div_p.bind

    def divide(a, b):
        if not np.issubdtype(jax.typeof(a).dtype, np.floating):
            return exact(a, b)
        return a * jax.lax.optimization_barrier(exact(jax.lax.full_like(b, 1), b))

    jax.clear_caches()
    with (
        mock.patch("jax.lax.platform_dependent", lambda *x, cpu, default: default(*x)),
        mock.patch.object(
            tracing, "platform_dependent", lambda *x, cuda, default: cuda(*x)
        ),
        mock.patch("jax.device_count", lambda: 1),
        mock.patch.object(jax.lax.div_p, "bind", divide),
    ):
        yield
    jax.clear_caches()


# XLA flushes subnormal numbers on a CPU, and NumPy keeps them as a GPU does.
_ARITHMETIC = {
    **{x: getattr(np, x) for x in ("abs", "add", "exp", "expm1", "log", "log1p", "sqrt")},
    **{"sign": np.sign, "neg": np.negative, "square": np.square, "pow": np.power},
    **{"sub": np.subtract, "mul": np.multiply, "max": np.maximum, "min": np.minimum},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal},
    **{"gt": np.greater, "ge": np.greater_equal, "div": np.divide},
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "reduce_sum": lambda x, axes: x.sum(axes),
    "reduce_max": lambda x, axes: x.max(axes, initial=-np.inf),
    "reduce_min": lambda x, axes: x.min(axes, initial=np.inf),
    "add_any": np.add,
}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call"}


def _apply(primitive, params, inputs):
    name = primitive.name
    if name in _CALLS:
        return _evaluate(params[_CALLS[name]], inputs)
    if name == "cond":
        return _evaluate(params["branches"][int(inputs[0])], inputs[1:])
    if name == "while":
        return _loop(params, inputs)
    if name in _ARITHMETIC and inputs[-1].dtype == np.float32:
        return [_ARITHMETIC[name](*inputs, *[params[x] for x in {"axes"} & set(params)])]
    found = primitive.bind(*inputs, **params)
    return found if primitive.multiple_results else [found]


def _loop(params, inputs):
    first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    carry = inputs[last:]
    while _evaluate(params["cond_jaxpr"], inputs[:first] + carry)[0]:
        carry = _evaluate(params["body_jaxpr"], inputs[first:last] + carry)
    return carry


def _evaluate(closed, inputs):
    jaxpr = closed.jaxpr
    values = dict(
        zip(jaxpr.constvars + jaxpr.invars, [*closed.consts, *inputs], strict=True)
    )

    def read(x):
        return np.asarray(x.val if hasattr(x, "val") else values[x], x.aval.dtype)

    for equation in jaxpr.eqns:
        found = _apply(
            equation.primitive, equation.params, list(map(read, equation.invars))
        )
        values.update(zip(equation.outvars, found, strict=True))
    return list(map(read, jaxpr.outvars))


def with_subnormals(function, *arguments):
    """The function on the accelerators' path, with its arithmetic done by NumPy."""
    with accelerator():
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)

    @functools.wraps(function)
    def evaluate(*arguments):
        with np.errstate(all="ignore"):
            found = _evaluate(jaxpr, jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), found)

    return evaluate
