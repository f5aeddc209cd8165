"""Each optimizer's step as XLA compiles it for a TPU v5e and an H100, with neither at hand.

Run `make bench-accelerators`. All figures but the compile times are counts, not timings.
It uses the compilers that are installed, and names the others. It exits non-zero if
a program is wrong in a way that its text shows.
"""

import os

# Before JAX is imported. With these, libtpu does not ask a metadata server who it is.
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["TPU_SKIP_MDS_QUERY"] = "1"
os.environ["TPU_ACCELERATOR_TYPE"] = "v5litepod-4"
os.environ["TPU_WORKER_HOSTNAMES"] = "localhost"
os.environ["TPU_LOG_DIR"] = "disabled"

import functools
import importlib.util
import itertools
import re
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from jax.experimental import topologies

import pfmd_optax as pfmd
from benchmarks import programs, report, speed

_H100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_942_979_072,
    "memory_bandwidth": 3_352_320_000_000,
    "cuda_compute_capability": "{ major: 9 }",
}
# Each platform's device, and the package that holds its compiler.
_COMPILERS = {"tpu": ("TPU v5e", "libtpu"), "cuda": ("H100", "jax_cuda13_plugin")}
PLATFORMS = [k for k, (_, name) in _COMPILERS.items() if importlib.util.find_spec(name)]
Shapes = list[tuple[int, ...]]
LARGE: Shapes = [(4096, 16384), (16384,), (16384, 4096), (4096,)] * 2
ONE_ENTRY: Shapes = [(4, 3), (1,), ()]
SMALL_BIASES: Shapes = [(256, 256), *[(64,)] * 12]


@functools.cache
def _devices(platform: str) -> list[Any]:
    jax.devices()  # Loads the plugins.
    if platform == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices
    device = " ".join(f"{name}: {value}" for name, value in _H100.items())
    config = (
        f'gpu_device_info {{ {device} }} platform_name: "CUDA" '
        'dnn_version_info { major: 9 minor: 10 } device_description_str: "H100"'
    )
    return topologies.get_topology_desc(
        platform="cuda", target_config=config, topology="1x1x1"
    ).devices


def compiled(
    optimizer: optax.GradientTransformation, shapes: Shapes, platform: str, chips: int = 1
) -> Any:
    """A step with donated buffers. Arrays like the parameters are split over the chips."""
    mesh = jax.sharding.Mesh(np.array(_devices(platform)[:chips]), ("x",))

    def sharding(x: Any) -> jax.NamedSharding:
        is_split = chips > 1 and any(x.shape[-len(s) :] == s for s in shapes)
        spec = jax.P(*[None] * (x.ndim - 1), "x") if is_split else jax.P()
        return jax.NamedSharding(mesh, spec)

    params = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
    arguments = (params, jax.eval_shape(optimizer.init, params)), params
    placed = jax.tree.map(sharding, arguments)
    step = jax.jit(
        speed.stepper(optimizer),
        in_shardings=placed,
        out_shardings=placed[0],
        donate_argnums=0,
    )
    return step.lower(*arguments).compile()


def costs(optimizer: optax.GradientTransformation, platform: str) -> list[float]:
    """Passes, temporary copies, a TPU's cycles or a GPU's kernels, and compile time.

    They are NaN if the step does not fit in the device's memory.
    """
    begin = time.perf_counter()
    try:
        step = compiled(optimizer, LARGE, platform)
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        return [np.nan] * 4
    seconds, text = time.perf_counter() - begin, step.as_text()
    if platform == "tpu":
        moved = step.cost_analysis()["bytes accessed"]
        count = sum(map(int, re.findall(r'"estimated_cycles":"(\d+)"', text)))
    else:
        kernels = programs.kernels(text)
        moved, count = sum(kernels), len(kernels)
    size = 4 * sum(np.prod(shape) for shape in LARGE)
    return [moved / size, step.memory_analysis().temp_size_in_bytes / size, count, seconds]


def large_steps() -> None:
    optimizers = speed.ours() | {"prodigy": speed.peers()["prodigy"]}
    for platform in PLATFORMS:
        compiled(optax.sgd(1.0), ONE_ENTRY, platform)  # Starts the compiler.
        found = {name: costs(x, platform) for name, x in optimizers.items()}
        *_, cycles, seconds = found["adam"]
        count, unit = ("cycles", cycles) if platform == "tpu" else ("kernels", 1)
        rows = [
            [name, *(f"{x:.3g}" for x in np.divide(row, [1, 1, unit, seconds]))]
            for name, row in found.items()
        ]
        rows = [[x.replace("nan", "too large") for x in row] for row in rows]
        title = f"one {_COMPILERS[platform][0]}; cycles and compile time are over Adam's"
        report.table(title, ["", "passes", "temporary", count, "compile"], rows)
        print(f"Adam compiles in {seconds:.1f} s.\n")


def every_constructor() -> list[str]:
    """Compiles for leaves of one entry, whose constants the compilers are freer to fold."""
    optimizers = programs.optimizers() | {"scale_free, leaf": pfmd.scale_free(norm="leaf")}
    faults = [
        f"{name} multiplies by infinity on {platform}"
        for name, optimizer in optimizers.items()
        for platform in PLATFORMS
        if programs.multiplies_by_infinity(
            compiled(optimizer, ONE_ENTRY, platform).as_text()
        )
    ]
    print(f"{len(optimizers)} optimizers compile, with {len(faults)} faults.\n")
    return faults


def filters() -> list[str]:
    """Compiles the optimizers that keep a matrix, which must not be rounded."""
    faults = []
    for (name, optimizer), platform, shapes in itertools.product(
        programs.with_loss().items(), PLATFORMS, (ONE_ENTRY, [(256,)])
    ):
        text = compiled(optimizer, shapes, platform).as_text()
        products = re.findall(r".*(?: dot\(| convolution\(|cublas).*", text)
        if any("highest" not in x.lower() for x in products):
            faults.append(f"{name} has a product that is rounded on {platform}")
        if programs.multiplies_by_infinity(text):
            faults.append(f"{name} multiplies by infinity on {platform}")
    print(f"`kalman` and `streaming` compile, with {len(faults)} faults.\n")
    return faults


def four_chips() -> list[str]:
    if "tpu" not in PLATFORMS:
        return []
    found = {
        name: programs.exchanges(compiled(optimizer, SMALL_BIASES, "tpu", 4).as_text())
        for name, optimizer in speed.ours().items()
    }
    others = {name: x.total() - x["all-reduce"] for name, x in found.items()}
    rows = [[name, str(x["all-reduce"]), str(others[name])] for name, x in found.items()]
    report.table("four TPU chips", ["", "all-reduces", "other collectives"], rows)
    return [f"{name} moves arrays between chips" for name, count in others.items() if count]


SECTIONS: dict[str, Callable[[], list[str] | None]] = {
    "large": large_steps,
    "every": every_constructor,
    "filters": filters,
    "sharded": four_chips,
}

if __name__ == "__main__":
    report.machine()
    for platform, (device, package) in _COMPILERS.items():
        if platform not in PLATFORMS:
            print(f"Left out: the {device}, since `{package}` is not installed.\n")
    if not PLATFORMS:
        sys.exit("No compiler is installed.")
    faults = [x for section in sys.argv[1:] or SECTIONS for x in SECTIONS[section]() or []]
    sys.exit("\n".join(faults) or 0)
