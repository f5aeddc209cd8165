"""Step time, state, temporary memory and compile time, as ratios to Adam's.

Run `python -m benchmarks.speed`, with names of sections to run only those. It uses
JAX's default device, and has the section `wide` only on an accelerator.
"""

import dataclasses
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import pfmd_optax as pfmd
from benchmarks import literal, report
from pfmd_optax._paper.dynamic import step_sizes

HORIZON = 65_536
HEADER = ["", "ms a step", "median", "mean", "state", "temporary", "compile, s", "compile"]
Optimizers = dict[str, optax.GradientTransformation]
Rows = list[list[str]]


def ours(**axes: Any) -> Optimizers:
    def member(eta: jax.Array) -> optax.GradientTransformation:
        return pfmd.dynamic_fixed(1.0, eta, epsilon=1 / 8, **axes)

    return {
        "adam": optax.adam(1e-3),
        "static": pfmd.static(1.0, **axes),
        "scale_free": pfmd.scale_free(**axes),
        "static, coordinate": pfmd.static(1.0, norm="coordinate", **axes),
        "dynamic": pfmd.dynamic(1.0, HORIZON, **axes),
        "add(grid)": pfmd.add(pfmd.grid(member, step_sizes(HORIZON))),
        "lazy(dynamic, 8)": pfmd.lazy(pfmd.dynamic(8.0, HORIZON, **axes), 8),
        "proven": pfmd.proven(**axes),
        "proven(shared)": pfmd.proven(shared=True, **axes),
        "proven_tracking": pfmd.proven_tracking(**axes),
        "adaptive": pfmd.adaptive(**axes),
        "tracking": pfmd.tracking(**axes),
        "tuned(adam)": pfmd.tuned(optax.adam(1.0), **axes),
    }


def peers() -> Optimizers:
    return {
        "dog": optax.contrib.dog(),
        "prodigy": optax.contrib.prodigy(),
        "cocob": optax.contrib.cocob(),
        "mechanize(adam)": optax.contrib.mechanize(optax.adam(1.0)),
        "dynamic, literal": literal.dynamic(1.0, HORIZON),
    }


def random_tree(shapes: list[tuple[int, ...]], seed: int) -> list[jax.Array]:
    """Arrays whose joint norm is about ½."""
    keys = jax.random.split(jax.random.key(seed), len(shapes))
    scale = 0.5 / np.sqrt(sum(np.prod(shape) for shape in shapes))
    return [scale * x for x in map(jax.random.normal, keys, shapes)]


def nbytes(tree: Any) -> int:
    return sum(x.nbytes for x in jax.tree.leaves(tree))


@dataclasses.dataclass
class Runner:
    """A compiled function of donated parameters and state, and its timings."""

    function: Any
    carry: Any
    compile_seconds: float
    seconds: list[float] = dataclasses.field(default_factory=list)

    @classmethod
    def build(cls, function: Callable[..., Any], carry: Any, inputs: Any) -> "Runner":
        begin = time.perf_counter()
        compiled = jax.jit(function, donate_argnums=0).lower(carry, inputs).compile()
        return cls(compiled, carry, time.perf_counter() - begin)

    def run(self, inputs: Any) -> None:
        begin = time.perf_counter()
        self.carry = jax.block_until_ready(self.function(self.carry, inputs))
        self.seconds.append(time.perf_counter() - begin)


def stepper(optimizer: optax.GradientTransformation) -> Callable[[Any, Any], Any]:
    def step(carry: Any, gradients: Any) -> Any:
        params, state = carry
        updates, state = optimizer.update(gradients, state, params)
        return optax.apply_updates(params, updates), state

    return step


def scanner(optimizer: optax.GradientTransformation) -> Callable[[Any, Any], Any]:
    step = stepper(optimizer)
    return lambda carry, xs: jax.lax.scan(lambda c, x: (step(c, x), None), carry, xs)[0]


def compare(
    optimizers: Optimizers,
    shapes: list[tuple[int, ...]],
    rounds: int,
    scan: int = 0,
    seeds: int = 0,
) -> Rows:
    """Times the optimizers in a new order each round, so that noise hits all alike."""
    runs = (seeds,) if seeds else ()
    fed = [(scan, *runs, *shape) for shape in shapes] if scan else shapes
    inputs = [random_tree(fed, seed) for seed in (1, 2)]
    shapes = [(*runs, *shape) for shape in shapes]
    size = nbytes(random_tree(shapes, 0))
    runners = {}
    for name, optimizer in optimizers.items():
        params = random_tree(shapes, 0)
        init, function = optimizer.init, (scanner if scan else stepper)(optimizer)
        if seeds:
            init, function = jax.vmap(init), jax.vmap(function, (0, 1))
        # Some peers keep the parameters in their state, which donation forbids.
        state = jax.tree.map(jnp.copy, init(params))
        runners[name] = Runner.build(function, (params, state), inputs[0])
    warm_up = 32 if not scan else 2
    for i in range(warm_up + rounds):
        for name in np.random.default_rng(i).permutation(list(runners)):
            runners[name].run(inputs[i % 2])

    def times(runner: Runner) -> np.ndarray:
        timed = runner.seconds[warm_up:]
        return np.array([statistics.median(timed), statistics.mean(timed)])

    adam = runners["adam"]
    return [
        [
            name,
            f"{times(runner)[0] * 1e3 / max(scan, 1):.3g}",
            *(f"{ratio:.2f}" for ratio in times(runner) / times(adam)),
            f"{nbytes(runner.carry[1]) / size:.2f}",
            f"{runner.function.memory_analysis().temp_size_in_bytes / size:.2f}",
            f"{runner.compile_seconds:.1f}",
            f"{runner.compile_seconds / adam.compile_seconds:.1f}",
        ]
        for name, runner in runners.items()
    ]


def layers(count: int) -> list[tuple[int, ...]]:
    return [(512, 1024), (1024,)] * count


def transformer(count: int, width: int = 128) -> list[tuple[int, ...]]:
    """Sixteen leaves a layer: two norms, attention and a perceptron."""
    dense = [(width, width)] * 4 + [(width, 4 * width), (4 * width, width)]
    return ([*dense, *((n,) for _, n in dense)] + [(width,)] * 4) * count


def in_pairs(shapes: list[tuple[int, ...]]) -> Rows:
    """Adam and one other at a time, to save memory."""
    others = ours() | {"prodigy": peers()["prodigy"]}
    adam = {"adam": others.pop("adam")}
    return [compare(adam | {k: v}, shapes, 32)[1] for k, v in others.items()]


SECTIONS: dict[str, Callable[[], Rows]] = {
    "main": lambda: compare(ours() | peers(), layers(16), 96),
    "large": lambda: in_pairs(layers(160)),
    "leaves": lambda: compare(
        ours() | {"prodigy": peers()["prodigy"]}, transformer(12), 32
    ),
    "seeds": lambda: compare(ours() | peers(), [(1000,)], 7, scan=200, seeds=64),
    "scan": lambda: compare(ours() | peers(), [(10,)], 9, scan=20_000),
}

if __name__ == "__main__":
    report.machine()
    if jax.default_backend() != "cpu":
        # With many small arrays, an accelerator waits for the host. This takes 30 GB.
        SECTIONS["wide"] = lambda: in_pairs([(8192, 8192), (8192,)] * 4)
    for section in sys.argv[1:] or SECTIONS:
        report.table(section, HEADER, SECTIONS[section]())
