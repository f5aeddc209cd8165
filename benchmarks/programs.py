"""What a step asks of an accelerator, read from its program. Nothing here is timed."""

import collections
import functools
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import optax

import pfmd_optax as pfmd
from benchmarks import speed

_NOT_KERNELS = {"parameter", "get-tuple-element", "tuple", "bitcast", "constant"}
_MOVES = {"bitcast", "broadcast", "copy", "reshape"}
_INSTRUCTION = re.compile(r"^ *(?:ROOT )?(%\S+) = (.*?) ([\w-]+)\((.*?)\)", re.MULTILINE)
_EXCHANGE = re.compile(r" (all-\w+|collective-\w+|reduce-scatter)(?:-start)?\(")


class Counts(NamedTuple):
    conditionals: int
    loops: int
    collectives: int


def _operations(operation: Any, functions: dict[str, Any]) -> Iterator[str]:
    """The names of all operations, with each call counted as its function."""
    name = operation.operation.name
    if name == "func.call":
        yield from _operations(functions[operation.attributes["callee"].value], functions)
    elif name != "stablehlo.case" or not _is_fixed(operation.operands[0].owner):
        yield name
    for region in operation.regions:
        for block in region:
            for inner in block:
                yield from _operations(inner, functions)


def _is_fixed(source: Any) -> bool:
    """Whether an index is that of `platform_dependent`, a constant which XLA folds away."""
    name = getattr(getattr(source, "operation", None), "name", None)
    if name == "stablehlo.case":
        inside = {x.operation.name for region in source.regions for x in region.blocks[0]}
        return inside <= {"stablehlo.constant", "stablehlo.return"} and _is_fixed(
            source.operands[0].owner
        )
    return name == "stablehlo.constant"


def _count(function: Any, arguments: Any, platform: str) -> Counts:
    module = (
        jax.jit(function)
        .trace(*arguments)
        .lower(lowering_platforms=(platform,))
        .compiler_ir()
    )
    functions = {x.attributes["sym_name"].value: x for x in module.body.operations}
    seen = collections.Counter(_operations(functions["main"], functions))
    names = "case", "while", "all_reduce"
    return Counts(*(seen[f"stablehlo.{name}"] for name in names))


def count(optimizer: optax.GradientTransformation, params: Any, platform: str) -> Counts:
    state = jax.eval_shape(optimizer.init, params)
    return _count(optimizer.update, (params, state, params), platform)


def optimizers(**axes: Any) -> speed.Optimizers:
    """Those of the speed benchmark, and every other constructor."""
    static, ader = pfmd.static(1.0, **axes), pfmd.ader(1.0, speed.HORIZON, **axes)
    return speed.ours(**axes) | {
        "dynamic_fixed": pfmd.dynamic_fixed(1.0, 0.1, **axes),
        "clip_to_hints(hinted)": pfmd.clip_to_hints(pfmd.hinted(**axes)),
        "optimistic": pfmd.optimistic(1.0, **axes),
        "centered_mirror_descent": pfmd.centered_mirror_descent(
            pfmd.static_regularizer(1.0)._replace(inverse=None), **axes
        ),
        "radial_penalty": pfmd.centered_mirror_descent(
            pfmd.static_regularizer(1.0), pfmd.radial_penalty(lambda r, *_: r), **axes
        ),
        "ader": ader,
        "magnitude_direction(static, ader)": pfmd.magnitude_direction(
            pfmd.static(1.0), ader
        ),
        "add(static, static)": pfmd.add(static, static),
        "constrain(static)": pfmd.constrain(
            static, optax.projections.projection_non_negative
        ),
        **{
            f"{x}(static)": getattr(pfmd, x)(static)
            for x in ("leash", "average", "incremental")
        },
    }


def with_loss() -> speed.Optimizers:
    """The optimizers that need the loss, on a squared norm."""
    loss = functools.partial(optax.tree.norm, squared=True)

    def supplied(inner: Any) -> optax.GradientTransformation:
        def update(gradient: Any, state: Any, params: Any = None) -> Any:
            return inner.update(gradient, state, params, value=loss(params), value_fn=loss)

        return optax.GradientTransformation(inner.init, update)

    return {"kalman": supplied(pfmd.kalman(0.1)), "streaming": supplied(pfmd.streaming())}


def split(name: str, params: Any) -> Counts:
    """The counts for `cuda`, with every leaf split over two devices by `shard_map`."""
    optimizer, plain = optimizers(axis_name="x")[name], optimizers()[name]
    state = jax.eval_shape(plain.init, params)
    last_axis = jax.tree.map(
        lambda x: jax.P(*[None] * (x.ndim - 1), "x") if x.size > 64 else jax.P(),
        (params, state),
    )
    step = jax.shard_map(
        speed.stepper(optimizer),
        mesh=jax.sharding.AbstractMesh((2,), ("x",), (jax.sharding.AxisType.Auto,)),
        in_specs=(last_axis, last_axis[0]),
        out_specs=last_axis,
    )
    return _count(step, ((params, state), params), "cuda")


def _bytes(types: str) -> int:
    """The size of a type such as `(f32[4,3], pred[])`."""
    arrays = re.findall(r"(\d*)\[([\d,]*)\]", types)
    return sum(
        int(bits or 8) // 8 * math.prod(int(n) for n in shape.split(",") if n)
        for bits, shape in arrays
    )


def kernels(compiled: str) -> list[int]:
    """For each kernel of a compiled program, the bytes of its operands and results.

    A loop or a conditional counts as one kernel.
    """
    instructions = _INSTRUCTION.findall(compiled.partition("\nENTRY")[2])
    sizes = {name: _bytes(result) for name, result, _, _ in instructions}
    return [
        sum(sizes[x] for x in {name, *re.findall(r"%[\w.-]+", operands)})
        for name, _, kind, operands in instructions
        if kind not in _NOT_KERNELS
    ]


def exchanges(compiled: str) -> collections.Counter[str]:
    """The collectives of a compiled program, by kind."""
    return collections.Counter(_EXCHANGE.findall(compiled))


def multiplies_by_infinity(compiled: str) -> bool:
    """Whether the compiler has folded finite factors into an infinite one."""
    infinite: set[str] = set()
    for name, _, kind, operands in _INSTRUCTION.findall(compiled):
        from_infinity = not infinite.isdisjoint(re.findall(r"%[\w.-]+", operands))
        if kind == "multiply" and from_infinity:
            return True
        if "inf" in operands if kind == "constant" else kind in _MOVES and from_infinity:
            infinite.add(name)
    return False
