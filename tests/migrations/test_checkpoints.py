import itertools
import pickle
import subprocess
import sys

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint
import pytest

import pfmd_optax as pfmd
from pfmd_optax._streaming.filters import unit_of
from tests.catalog import CATALOG, HEURISTICS, WITH_LOSS, build
from tests.checkpointing import HALF, RELEASED, RESUMED, advance, file_name, fresh
from tests.helpers import descend, step


@pytest.mark.slow
def test_a_new_process_continues_bit_for_bit(tmp_path):
    runs = {name: advance(name, fresh(name), 0)[0] for name in RESUMED}
    (tmp_path / "flax").write_bytes(flax.serialization.to_bytes(runs))
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "orbax", list(runs.values()))
    command = [sys.executable, "-m", "tests.checkpointing", "resume", tmp_path]
    subprocess.run(command, check=True, timeout=400)
    unbroken = [advance(name, run, HALF)[1] for name, run in runs.items()]
    for library in ("flax", "orbax"):
        np.testing.assert_array_equal(np.load(tmp_path / f"{library}.npy"), unbroken)


NAMES = {file_name(name): name for name in CATALOG}
FILES = sorted(RELEASED.glob("*/*.msgpack"))
AMPLIFIED = ["tracking", "tuned"]  # Their states of 0.3.0 hold a factor on the updates.
SAME_RULE = [("adaptive", "0.2.0"), ("tracking", "0.4.0")]
OLD_HEURISTICS = [
    *itertools.product(HEURISTICS, ["0.1.0", "0.2.0"]),
    *itertools.product(AMPLIFIED, ["0.3.0"]),
    ("tracking", "0.4.0"),
]
OLD_FORMATS = [*OLD_HEURISTICS, *itertools.product(WITH_LOSS, ["0.4.0"])]


@pytest.mark.skipif("dev" in pfmd.__version__, reason="A release records its checkpoints.")
def test_this_version_has_a_checkpoint_of_every_constructor():
    assert {file.stem for file in FILES if file.parent.name == pfmd.__version__} == set(
        NAMES
    )


each_file = pytest.mark.parametrize(
    "file", FILES, ids=lambda file: f"{file.parent.name}/{file.stem}"
)


@each_file
def test_a_released_checkpoint_opens_whole(file):
    name, saved = NAMES[file.stem], flax.serialization.msgpack_restore(file.read_bytes())
    grown = (name, file.parent.name) in OLD_FORMATS
    upgraded = pfmd.upgrade(saved["run"])
    run = flax.serialization.from_state_dict(fresh(name), upgraded)
    unpickled = pfmd.upgrade(pickle.loads(file.with_suffix(".pickle").read_bytes()))
    chex.assert_trees_all_equal_shapes_and_dtypes(run, fresh(name))
    chex.assert_trees_all_close(unpickled, run, rtol=1e-5, atol=1e-7)
    assert len(jax.tree.leaves(run)) == len(jax.tree.leaves(upgraded))
    if grown:
        with pytest.raises(ValueError, match="field names"):
            flax.serialization.from_state_dict(fresh(name), saved["run"])
    else:
        chex.assert_trees_all_equal(upgraded, saved["run"])


@pytest.mark.slow
@each_file
def test_a_released_checkpoint_continues(file):
    name, saved = NAMES[file.stem], flax.serialization.msgpack_restore(file.read_bytes())
    run = flax.serialization.from_state_dict(fresh(name), pfmd.upgrade(saved["run"]))
    if (name, file.parent.name) not in set(OLD_FORMATS) - set(SAME_RULE):
        found = advance(name, run, HALF, along=saved["iterates"])[1]
        np.testing.assert_allclose(found, saved["iterates"], 1e-5, 1e-6)


def old_pickle(name, version="0.1.0"):
    return pickle.loads((RELEASED / version / f"{name}.pickle").read_bytes())


each_old_format = pytest.mark.parametrize(("name", "version"), OLD_FORMATS)
each_old_heuristic = pytest.mark.parametrize(("name", "version"), OLD_HEURISTICS)


@each_old_format
def test_without_upgrade_an_old_pickle_asks_for_it(name, version):
    params, state = old_pickle(name, version)
    for use in pfmd.diagnostics, lambda x: build(name).update(params, x, params):
        with pytest.raises(ValueError, match=r"pfmd\.upgrade"):
            use(state)


def test_a_pickle_that_a_later_release_saved_again_without_upgrade():
    """Such a state has None for the fields that it lacked."""
    _, old = old_pickle("adaptive", "0.2.0")
    again = sys.modules["pfmd_optax._recipes.adaptive"].ConvexState(
        *old.learner, *[None] * 3
    )
    chex.assert_trees_all_equal(pfmd.upgrade(again), pfmd.upgrade(old.learner))
    as_dictionary = flax.serialization.to_state_dict(old.learner) | {"amplifier": None}
    assert pfmd.upgrade(as_dictionary)["amplifier"]["doublings"] == 0


def test_a_pickle_opens_before_the_package_is_imported():
    script = "import pickle, sys; [pickle.load(open(x, 'rb')) for x in sys.argv[1:]]"
    files = [RELEASED / "0.1.0" / "scale_free.pickle", *RELEASED.glob("*/*.pickle")]
    subprocess.run([sys.executable, "-c", script, *files], check=True)


@each_old_format
def test_upgrade_of_a_state_stacked_over_seeds(name, version):
    _, old = old_pickle(name, version)
    other = jax.tree.map(lambda x: 2 * x, old)

    def stack(*states):
        return jax.tree.map(lambda *x: np.stack(x), *states)

    expected = stack(pfmd.upgrade(old), pfmd.upgrade(other))
    found = pfmd.upgrade(stack(stack(old, other)))
    chex.assert_trees_all_equal_shapes_and_dtypes(found, stack(expected))
    chex.assert_trees_all_close(found, stack(expected), rtol=1e-5, atol=1e-7)


@pytest.mark.slow
@each_old_format
def test_upgrade_of_an_nnx_optimizer_saved_by_orbax(name, version, tmp_path, nnx):
    params, old = old_pickle(name, version)

    def trainer(state=None):
        model = nnx.Dict({k: nnx.Param(jnp.asarray(v)) for k, v in params.items()})
        optimizer = build(name)
        if state is not None:  # With the containers that NNX gives the parameters.
            state = jax.tree.map(
                lambda x: nnx.State(x) if isinstance(x, dict) else x,
                jax.tree.map(jnp.asarray, state),
                is_leaf=lambda x: isinstance(x, dict),
            )
            optimizer = optax.GradientTransformation(lambda _: state, optimizer.update)
        return nnx.Optimizer(model, optimizer, wrt=nnx.Param), model

    new, model = trainer()
    live = pfmd.upgrade(trainer(old)[0].opt_state), new.opt_state
    found, wanted = ([path for path, _ in jax.tree.leaves_with_path(x)] for x in live)
    assert found == wanted
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "old", nnx.state(trainer(old)[0]))
        checkpointer.wait_until_finished()
        upgraded = pfmd.upgrade(checkpointer.restore(tmp_path / "old"))
        checkpointer.save(tmp_path / "new", upgraded)
        checkpointer.wait_until_finished()
        nnx.update(new, checkpointer.restore(tmp_path / "new", nnx.state(new)))
    chex.assert_trees_all_close(
        jax.tree.leaves(new.opt_state), jax.tree.leaves(pfmd.upgrade(old)), rtol=1e-6
    )
    new.update(model, jax.tree.map(jnp.ones_like, nnx.state(model)))
    assert pfmd.diagnostics(new.opt_state).steps == HALF + 1


@each_old_heuristic
def test_upgrade_of_an_nnx_module_whose_only_child_is_named_value(name, version):
    def as_orbax_restores_it(state):
        def nest(x):
            return {"value": x} if isinstance(x, dict) else x

        state = jax.tree.map(nest, state, is_leaf=lambda x: isinstance(x, dict))
        return jax.tree.map(lambda x: {"value": x}, flax.serialization.to_state_dict(state))

    _, old = old_pickle(name, version)
    found, wanted = pfmd.upgrade(as_orbax_restores_it(old)), pfmd.upgrade(old)
    chex.assert_trees_all_close(found, as_orbax_restores_it(wanted), rtol=1e-6)


@pytest.mark.slow
@each_old_heuristic
def test_an_upgraded_heuristic_goes_on_with_no_jump(name, version):
    params, old = old_pickle(name, version)
    state, optimizer = pfmd.upgrade(old), build(name)
    offset = optimizer.learner.blocks.value(optimizer.learner.iterate(state.learner))
    chex.assert_trees_all_close(optax.tree.add(state.start, offset), params, atol=1e-5)
    assert state.record == old.record
    if name == "tuned":
        chex.assert_trees_all_equal(state.learner.base, old.learner.base)
        found = {"0.1.0": lambda x: x.rate, "0.2.0": lambda x: x.search.rate}
        rates = found.get(version, lambda x: x.rates.of_leaves)(old.learner)
        np.testing.assert_allclose(state.learner.rates.of_leaves, rates)

    saved = flax.serialization.msgpack_restore(
        (RELEASED / version / f"{name}.msgpack").read_bytes()
    )
    before, found = (
        np.append(params["w"], params["b"]),
        advance(name, (params, state), HALF)[1],
    )
    lengths = [np.linalg.norm(x[0] - before) for x in (found, saved["iterates"])]
    assert lengths[0] == pytest.approx(lengths[1], rel=0.5)

    def body(carry, _):
        return step(optimizer, *carry, jax.tree.map(lambda p: p - 3, carry[0])), None

    (params, _), _ = jax.lax.scan(body, (params, state), length=1900)
    np.testing.assert_allclose(params["w"], 3, atol=0.02)


@pytest.mark.slow
@each_old_heuristic
def test_an_upgraded_heuristic_converges_with_a_factor_after_it(name, version):
    params, old = old_pickle(name, version)
    state = pfmd.upgrade(old), optax.EmptyState()
    update = optax.chain(build(name), optax.scale(0.5)).update
    found, _ = descend(optax.GradientTransformation(lambda _: state, update), params, 1900)
    np.testing.assert_allclose(found["w"], 3, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", AMPLIFIED)
@pytest.mark.parametrize("doublings", [-3, 6])
def test_a_run_of_0_3_0_that_cancelled_a_factor_keeps_its_pace(name, doublings):
    """In 0.3.0 it took the steps of a run with no factor."""
    old_params, old = old_pickle(name, "0.3.0")
    noise = np.random.default_rng(0).normal(size=(1500, 7)).astype("f")

    def run(optimizer, carry, noise):
        def body(carry, z):
            z = {"w": z[:6].reshape(2, 3), "b": z[6]}
            new = step(optimizer, *carry, jax.tree.map(lambda p, z: p - 3 + z, carry[0], z))
            return new, optax.tree.norm(optax.tree.sub(new[0], carry[0]))

        return jax.lax.scan(body, carry, noise)

    # A state in the old format that has settled.
    (params, state), _ = run(build(name), (old_params, pfmd.upgrade(old)), noise[:1000])
    fields = state.learner._asdict()
    fields.pop("delay", None)
    if name == "tuned":
        window = type(old.learner.rates.window)(*fields["rates"].window, gaps=np.float32(0))
        fields["rates"] = fields["rates"]._replace(window=window)
    multiplier = old.learner.amplifier._replace(doublings=np.float32(doublings))
    saved = state._replace(learner=type(old.learner)(**fields, amplifier=multiplier))

    chain = optax.chain(build(name), optax.scale(2.0**-doublings))
    _, found = run(chain, (params, (pfmd.upgrade(saved), optax.EmptyState())), noise[1000:])
    _, plain = run(build(name), (params, state), noise[1000:])
    assert 0.8 < found[:10].mean() / plain[:10].mean() < 1.25
    assert 0.5 < found.mean() / plain.mean() < 2


def test_upgrade_reaches_inside_chains_from_orbax(tmp_path):
    params, old = old_pickle("tuned")
    optimizer = optax.chain(optax.clip(1.0), optax.masked(build("tuned"), True))
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(
            tmp_path / "old", {"state": (optax.EmptyState(), optax.MaskedState(old))}
        )
        checkpointer.wait_until_finished()
        checkpointer.save(
            tmp_path / "new", pfmd.upgrade(checkpointer.restore(tmp_path / "old"))
        )
        checkpointer.wait_until_finished()
        found = checkpointer.restore(tmp_path / "new", {"state": optimizer.init(params)})
    chex.assert_trees_all_equal(found["state"][1].inner_state, pfmd.upgrade(old))


@pytest.mark.parametrize("name", WITH_LOSS)
def test_a_filter_or_a_mixture_from_orbax(name, tmp_path):
    params, old = old_pickle(name, "0.4.0")
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "old", old)
        checkpointer.wait_until_finished()
        checkpointer.save(
            tmp_path / "new", pfmd.upgrade(checkpointer.restore(tmp_path / "old"))
        )
        checkpointer.wait_until_finished()
        found = checkpointer.restore(tmp_path / "new", build(name).init(params))
    chex.assert_trees_all_equal(found, pfmd.upgrade(old))


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_LOSS)
def test_a_filter_or_a_mixture_keeps_what_it_has_learned(name):
    params, old = old_pickle(name, "0.4.0")
    state = pfmd.upgrade(old)
    if name != "best_of":
        before = old.learner if name == "kalman" else old.learner.members[2]
        after = state.learner.inner if name == "kalman" else state.learner.inner.members[2]
        roots = np.reshape(before.factor / before.scale[..., None, :], (-1, 7, 7))
        units, root = unit_of(after.scale)[..., None], after.matrices.get("root")
        found = after.matrices["dense"] if root is None else root.mT @ root
        found *= (HALF + 1) / (units * units.mT)[: len(found)]
        for matrix in found:
            assert np.isclose(matrix, roots.mT @ roots, 1e-4, 1e-5).all(axis=(1, 2)).any()
    if name != "kalman":
        np.testing.assert_array_equal(
            state.learner.inner.offset["w"], old.learner.offset["w"]
        )
        assert pfmd.diagnostics(state).regret_bound == old.learner.hedge.bound.value
        assert pfmd.diagnostics(state).weights.sum() == pytest.approx(1)

    def body(carry, _):
        carry = step(build(name), *carry, jax.tree.map(lambda p: p - 3, carry[0]))
        return carry, abs(carry[0]["w"] - 3).max()

    errors = jax.lax.scan(body, (params, state), length=500)[1]
    assert errors.max() < 1.5 * abs(params["w"] - 3).max() and errors[-1] < 0.02


def test_a_best_of_that_looks_like_streaming():
    params, old = old_pickle("streaming", "0.4.0")
    filters = pfmd.grid(pfmd.kalman, np.zeros(8))
    own = pfmd.best_of(pfmd.proven(), pfmd.adaptive(), filters).init(params)
    chex.assert_trees_all_equal_shapes_and_dtypes(pfmd.upgrade(old, streaming=False), own)
