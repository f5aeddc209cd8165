import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from pfmd_optax import regret

GRADIENTS = jax.random.normal(jax.random.key(0), (3, 40, 2))


def play(gradients):
    return regret.play(optax.sgd(0.3), jnp.zeros(2), gradients, observe=lambda w, _: w)


@pytest.mark.parametrize("shape", [(2,), (40, 2)])
def test_interval_regret_equals_a_search_of_all_intervals(shape):
    run, u = play(GRADIENTS[0]), np.random.default_rng(0).normal(size=shape)
    each = np.sum(np.float64(run.stream) * (np.float64(run.observed) - u), axis=1)
    expected = [
        max(each[i:j].sum() for i, j in itertools.combinations(range(t + 1), 2))
        for t in range(1, 41)
    ]
    np.testing.assert_allclose(regret.interval_regret(run, u), expected, atol=1e-5)


def test_interval_regret_is_not_lost_in_a_huge_earlier_gain():
    run = regret.play(optax.set_to_zero(), 0.0, jnp.array([1e12, -1.0, -2.0]))
    assert regret.interval_regret(run, 1.0)[-1] == 3


def test_an_adversary_keeps_its_state():
    def adversary(params, item, farthest):
        farthest = jnp.maximum(farthest, params)
        return jnp.where(farthest >= 2, 1.0, item), farthest

    run = regret.play(
        optax.sgd(1.0), 0.0, -jnp.ones(5), adversary=adversary, adversary_state=0.0
    )
    assert run.stream.tolist() == [-1, -1, 1, 1, 1] and run.adversary_state == 2
    with pytest.raises(ValueError, match="needs an `adversary`"):
        regret.play(optax.sgd(1.0), 0.0, jnp.ones(5), adversary_state=0.0)


U = jnp.ones((40, 2))
HELPERS = {
    "static_regret": lambda r: regret.static_regret(r, U[0]),
    "dynamic_regret": lambda r: regret.dynamic_regret(r, U),
    "interval_regret": lambda r: regret.interval_regret(r, U),
    "static": lambda r: regret.static_bound(r.gradient_norms, 1.0, 1.0),
    "optimistic": lambda r: regret.optimistic_bound(r.gradient_norms, 1.0, 1.0),
    "hinted": lambda r: regret.hinted_bound(r.gradient_norms, 1.0, 1.0),
    "scale_free": lambda r: regret.scale_free_bound(r.gradient_norms, 1.0),
    "dynamic": lambda r: regret.dynamic_bound(r.gradient_norms, U, 1.0, 40),
    "dynamic_fixed": lambda r: regret.dynamic_fixed_bound(r.gradient_norms, U, 1.0, 0.1),
    "proven": lambda r: regret.proven_bound(r.gradient_norms, 1.0, None),
    "proven's iterates": lambda r: regret.proven_bound(U[:, 0], 1.0, r.gradient_norms),
    "tracking": lambda r: regret.proven_tracking_bound(r.gradient_norms, U, None),
    "shared": lambda r: regret.proven_shared_bound(U, 1.0, U, r.losses),
}


@pytest.mark.parametrize("name", HELPERS)
def test_no_helper_mixes_seeds(name):
    runs = jax.vmap(play)(GRADIENTS)
    with pytest.raises(ValueError, match="vmap"):
        HELPERS[name](runs)
    assert jax.eval_shape(jax.vmap(HELPERS[name]), runs).shape == (3, 40)


def test_one_run_refuses_the_comparators_of_several():
    with pytest.raises(ValueError, match="vmap"):
        regret.static_regret(play(GRADIENTS[0]), jnp.ones((3, 2)))


@pytest.mark.parametrize("shape", [(20, 500), (20, 500, 3), (600, 500, 3)], ids=str)
@pytest.mark.parametrize(
    "measure",
    [
        regret.path_length,
        lambda u: regret.path_length({"w": u, "b": u}, 500),
        lambda u: regret.ader_bound(u, 1.0, 500),
        lambda u: regret.dynamic_bound(jnp.ones(500), u, 1.0, 500),
        lambda u: regret.dynamic_fixed_bound(jnp.ones(500), u, 1.0, 0.1),
        lambda u: regret.proven_tracking_bound(jnp.ones(500), u, None),
    ],
    ids=["path", "told", "ader", "dynamic", "fixed", "tracking"],
)
def test_the_seeds_of_comparators_are_not_taken_for_rounds(measure, shape):
    comparators = np.zeros(shape, "f")
    with pytest.raises(ValueError, match="vmap"):
        jax.eval_shape(measure, comparators)
    assert jax.eval_shape(jax.vmap(measure), comparators).shape == shape[:2]


def test_the_path_of_matrices():
    matrices = np.arange(5.0)[:, None, None] * np.ones((2, 8))
    for found in (
        regret.path_length(matrices, rounds=5),
        regret.path_length({"w": matrices, "b": np.zeros((5, 8))}),
    ):
        np.testing.assert_allclose(found, 4 * np.arange(5), rtol=1e-6)
    flat = regret.ader_bound(4 * np.arange(5.0), 1.0, 5)
    np.testing.assert_allclose(regret.ader_bound(matrices, 1.0, 5), flat, rtol=1e-6)
    assert regret.ader_bound(matrices, 1.0, 9, rounds=5).shape == (5,)


def test_regrets_under_jit_and_two_vmaps_equal_those_without_jit():
    """JAX 0.10.2 gets these wrong on a CPU, if the loss has a sum of products."""

    def experiment(key, size):
        (x, y), truth = regret.switching_target(key, 4096, switches=0)
        stream = x, size * y + jax.random.normal(key, y.shape)
        run = regret.play(optax.sgd(0.1), jnp.zeros(5), stream, regret.absolute_loss)
        return regret.static_regret(run, size * truth[0])[-1]

    both = jax.vmap(jax.vmap(experiment, (0, None)), (None, 0))
    inputs = jax.random.split(jax.random.key(0), 8), jnp.arange(6.0)
    np.testing.assert_allclose(jax.jit(both)(*inputs), both(*inputs), rtol=0.1)
