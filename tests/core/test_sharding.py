"""Eight virtual devices, two processes, and lowering for accelerators."""

import functools
import re
import socket
import subprocess
import sys

import chex
import flax
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import P
from jax.sharding import AxisType, NamedSharding

import pfmd_optax as pfmd
from benchmarks import programs
from tests.catalog import build, each_kind, each_part, each_split, over, supplied
from tests.helpers import descend, step

pytestmark = [pytest.mark.usefixtures("unoptimized"), pytest.mark.devices]

SPECS = {"w": P("x", "y"), "v": P(None, "y"), "b": P()}
PARAMS = {
    name: np.random.default_rng(0).normal(size=shape).astype(np.float32)
    for name, shape in {"w": (16, 32), "v": (3, 32), "b": (5,)}.items()
}


def mesh_of(kind):
    return jax.make_mesh((2, 4), ("x", "y"), axis_types=(kind, kind))


def placed(mesh):
    return {k: jax.device_put(PARAMS[k], NamedSharding(mesh, SPECS[k])) for k in SPECS}


def descent(optimizer):
    def train(params, state):
        return step(optimizer, params, state, jax.tree.map(lambda p: (p - 3) / 20, params))

    return train


def trajectory(train, params, state):
    for _ in range(20):
        params, state = jax.block_until_ready(train(params, state))
    return params, state


@functools.cache
def on_one_device(name):
    return trajectory(jax.jit(descent(build(name))), PARAMS, build(name).init(PARAMS))


def assert_same_run(params, state, name):
    expected, expected_state = on_one_device(name)
    chex.assert_trees_all_close(jax.device_get(params), expected, rtol=1e-4, atol=1e-5)
    found, wanted = pfmd.diagnostics(state), pfmd.diagnostics(expected_state)
    np.testing.assert_allclose(found.distance, wanted.distance, rtol=1e-4)
    assert found.clipped == wanted.clipped


def state_specs(optimizer, state):
    return optax.tree.map_params(
        optimizer,
        lambda x, p, spec: P(*[None] * (x.ndim - p.ndim), *spec),
        state,
        PARAMS,
        SPECS,
        transform_non_params=lambda _: P(),
    )


@pytest.mark.slow
@each_split
def test_explicit_mesh_axes(name):
    assert_sharded_like_the_parameters(name, AxisType.Explicit)


@each_kind
def test_automatic_mesh_axes(name):
    assert_sharded_like_the_parameters(name, AxisType.Auto)


def assert_sharded_like_the_parameters(name, kind):
    optimizer, mesh = build(name), mesh_of(kind)
    with jax.set_mesh(mesh):
        params = placed(mesh)
        first = optimizer.init(params)
        train = jax.jit(descent(optimizer)).lower(params, first).compile()
        params, state = trajectory(train, params, first)
        abstract = jax.eval_shape(optimizer.init, params)
        assert jax.tree.map(jax.typeof, first) == jax.tree.map(jax.typeof, state)
        specs = jax.tree.map(
            lambda *xs: {jax.typeof(x).sharding.spec for x in xs}, first, abstract
        )
    assert all(len(found) == 1 for found in jax.tree.leaves(specs))
    assert_same_run(params, state, name)

    def check(x, spec):
        assert x.sharding.is_equivalent_to(NamedSharding(mesh, spec), x.ndim)

    for tree in (first, state):
        jax.tree.map(check, tree, state_specs(optimizer, tree))
    program = train.as_text()
    assert not re.search("all-gather|all-to-all|collective-permute", program)
    moved = re.findall(r"= (.*?) all-reduce(?:-start)?\(", program)
    shapes = {shape for line in moved for shape in re.findall(r"\[(.*?)\]", line)}
    assert "" in shapes
    assert all("," not in shape and int(shape or 1) < 8 for shape in shapes)


@each_split
def test_shard_map(name):
    optimizer, mesh = build(name, axis_name=("x", "y")), mesh_of(AxisType.Auto)
    specs = SPECS, state_specs(build(name), build(name).init(PARAMS))
    init = jax.shard_map(optimizer.init, mesh=mesh, in_specs=(SPECS,), out_specs=specs[1])
    train = jax.shard_map(descent(optimizer), mesh=mesh, in_specs=specs, out_specs=specs)
    assert_same_run(*trajectory(jax.jit(train), PARAMS, jax.jit(init)(PARAMS)), name)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["static/leaf", "dynamic"])
def test_nnx_on_a_sharded_layer(name, nnx):
    if name == "dynamic" and flax.__version__ == "0.12.0":
        pytest.skip("This Flax has no `optimizer_sharding`, as the manual says.")
    with jax.set_mesh(mesh_of(AxisType.Auto)):
        init = nnx.with_partitioning(
            nnx.initializers.lecun_normal(), ("x", "y"), optimizer_sharding=None
        )
        model = nnx.Linear(16, 32, kernel_init=init, rngs=nnx.Rngs(0))
        trainer = nnx.Optimizer(model, build(name), wrt=nnx.Param)

        @nnx.jit
        def train(model, trainer):
            trainer.update(model, nnx.grad(lambda m: m(jnp.ones(16)).sum())(model))

        train(model, trainer)
    large = [x for x in jax.tree.leaves(trainer.opt_state) if x.shape[-2:] == (16, 32)]
    assert len(large) == 2
    assert {x.addressable_shards[0].data.shape[-2:] for x in large} == {(8, 8)}
    assert pfmd.diagnostics(trainer.opt_state).distance > 0


@pytest.mark.slow
@pytest.mark.cpu
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    workers = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.distributed_worker", address, str(rank)],
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        outputs = [worker.communicate(timeout=180)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    assert [worker.returncode for worker in workers] == [0, 0]
    assert all("agrees" in output for output in outputs)


def assert_lowers(optimizer):
    params = {"w": jnp.ones((4, 3), jnp.bfloat16), "b": jnp.ones(3)}
    export = jax.export.export(jax.jit(optimizer.update), platforms=["tpu", "cuda"])
    program = export(params, optimizer.init(params), params).mlir_module()
    assert not re.search(r"[<x]f64>|custom_call", program)
    products = re.findall(r"stablehlo\.dot.*", program)
    assert all("HIGHEST" in line for line in products)


@each_part
def test_lowers_for_tpu_and_cuda(name):
    assert_lowers(build(name))


def test_the_implicit_step_lowers_too():
    assert_lowers(supplied(pfmd.optimistic(1.0), value_fn=lambda p: jnp.abs(p["b"]).sum()))


@pytest.mark.slow
@over(["scale_free", "nested", "tuned", "best_of", "kalman"])
def test_a_run_of_its_own_on_each_device(name):
    starts = jnp.linspace(0, 2, 24).reshape(8, 3)
    mesh = jax.make_mesh((8,), ("runs",), axis_types=(AxisType.Auto,))

    def run(start):
        return descend(build(name), start[0], 12)[0][None]

    found = jax.jit(jax.shard_map(run, mesh=mesh, in_specs=P("runs"), out_specs=P("runs")))(
        starts
    )
    expected = descend(build(name), starts[5], 12)[0]
    np.testing.assert_allclose(
        found[5] - starts[5], expected - starts[5], rtol=1e-3, atol=3e-7
    )
    assert (expected > starts[5]).all()


@pytest.mark.slow
@over(["scale_free"])
@pytest.mark.parametrize("api", ["pmap", "shard_map"])
def test_unchecked_types_take_one_leaf_and_refuse_more(name, api):
    """They cannot show whether a second leaf is split too."""
    params = [np.linspace(0, 1, 16, dtype=np.float32).reshape(8, 2), np.ones(8, np.float32)]

    def run(params, **axes):
        return descend(build(name, 16.0, **axes), params, 8)[0]

    split = functools.partial(run, axis_name="x")
    mesh = jax.make_mesh((8,), ("x",), axis_types=(AxisType.Auto,))
    apis = {
        "pmap": jax.pmap(split, "x"),
        "shard_map": jax.jit(
            jax.shard_map(
                split, mesh=mesh, in_specs=P("x"), out_specs=P("x"), check_vma=False
            )
        ),
    }
    found = jax.device_get(apis[api](params[:1]))
    chex.assert_trees_all_close(found, run(params[:1]), rtol=1e-5, atol=1e-6)
    # Before JAX 0.8, `pmap` is not a `shard_map`, and we cannot see it.
    if api == "shard_map" or jax.__version_info__ >= (0, 8):
        with pytest.raises(ValueError, match=r"jax\.shard_map\(step"):
            apis[api](params)


@pytest.mark.slow
@each_kind
def test_explicit_axes_with_replicated_parameters_and_a_sharded_state(name):
    optimizer, mesh = build(name), mesh_of(AxisType.Explicit)
    with jax.set_mesh(mesh):
        first = optimizer.init(placed(mesh))

        def train(params, state):
            params, state = descent(optimizer)(params, state)
            return jax.sharding.reshard(params, P()), state

        params = jax.device_put(PARAMS, NamedSharding(mesh, P()))
        params, state = trajectory(jax.jit(train), params, first)
        assert jax.tree.map(jax.typeof, first) == jax.tree.map(jax.typeof, state)
    assert_same_run(params, state, name)


@pytest.mark.slow
@over(["scale_free", "dynamic", "tuned", "best_of"])
def test_vmap_over_an_explicit_axis_of_runs(name):
    optimizer, starts = build(name), np.linspace(0, 2, 24, dtype=np.float32).reshape(8, 3)
    mesh = jax.make_mesh((8,), ("runs",), axis_types=(AxisType.Explicit,))
    with jax.set_mesh(mesh):
        params = jax.device_put(starts, NamedSharding(mesh, P("runs")))
        try:
            jax.vmap(lambda x: jax.lax.select(x[0] > 0, 1, 0))(params)
        except Exception:
            assert jax.__version_info__ < (0, 10)
            pytest.skip(
                "This JAX cannot choose between constants here, as the manual says."
            )
        state = jax.vmap(optimizer.init)(params)
        found, _ = trajectory(jax.jit(jax.vmap(descent(optimizer))), params, state)
    expected, _ = trajectory(
        jax.jit(descent(optimizer)), starts[5], optimizer.init(starts[5])
    )
    np.testing.assert_allclose(np.asarray(found)[5], expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name, sharded", [("static", "state"), ("proven", "gradient")])
def test_small_leaves_are_not_packed_if_one_argument_alone_is_sharded(name, sharded):
    optimizer, params = build(name), [np.ones(8192, "f"), *np.ones((8, 8), "f")]
    mesh = jax.make_mesh((8,), ("x",), axis_types=(AxisType.Auto,))
    split = jax.device_put(params, NamedSharding(mesh, P("x")))
    gradient, start = (params, split) if sharded == "state" else (split, params)
    lowered = jax.jit(optimizer.update).lower(gradient, optimizer.init(start), params)
    program = lowered.compile().as_text()
    assert not any(x in program for x in ("all-gather", "all-to-all", "collective-permute"))


@pytest.mark.slow
@over(["scale_free", "proven/shared", "tuned"])
def test_shardings_that_only_jit_knows_move_no_array(name):
    shapes = [(256, 256), *[(64,)] * 12, (8, 16)]
    optimizer, params = build(name), [jax.ShapeDtypeStruct(x, "f") for x in shapes]
    mesh = jax.make_mesh((4,), ("x",), axis_types=(AxisType.Auto,))

    def sharding(x):
        is_split = any(x.shape[-len(s) :] == s for s in shapes)
        return NamedSharding(mesh, P(*[None] * (x.ndim - 1), "x") if is_split else P())

    arguments = params, jax.eval_shape(optimizer.init, params), params
    placed = jax.tree.map(sharding, arguments)
    train = jax.jit(
        functools.partial(step, optimizer), in_shardings=placed, out_shardings=placed[:2]
    )
    assert set(programs.exchanges(train.lower(*arguments).compile().as_text())) == {
        "all-reduce"
    }
