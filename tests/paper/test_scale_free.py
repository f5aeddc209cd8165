import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pfmd_optax as pfmd
from tests import reference
from tests.helpers import (
    NORMS,
    ROUNDS,
    as_tree,
    assert_transcribes,
    feed,
    offsets,
    varied_stream,
)


@pytest.mark.parametrize(("norm", "rho"), list(zip(NORMS, [0.3, None, 0.0], strict=True)))
def test_hinted_equals_the_pseudocode(float64, norm, rho):
    falling = np.resize([1, 0.5], ROUNDS)
    hints = np.linspace(0.9, 1.2, ROUNDS) * falling
    options = {"epsilon": 0.7, "rho": rho, "k": 3.0, "first_hint": 0.1 if rho else 0.0}
    assert_transcribes(
        pfmd.hinted(**options, norm=norm),
        reference.hinted,
        norm,
        ["quadratic", "linear", "clipped"],
        extras={"hint": hints},
        hints=hints,
        **options,
    )


@pytest.mark.parametrize(
    ("norm", "epsilon", "rho", "k"),
    [("global", 200.0, None, 3.0), ("leaf", 0.01, 0.0, 3.0), ("coordinate", 2.0, 0.3, 1.5)],
)
def test_pipeline_equals_the_pseudocode(float64, norm, epsilon, rho, k):
    options = {"epsilon": epsilon, "rho": rho, "k": k}
    cases = ["quadratic", "linear", "clipped", "taut"]
    optimizer = pfmd.scale_free(**options, norm=norm)
    assert_transcribes(optimizer, reference.scale_free, norm, cases, **options)


@pytest.mark.parametrize("norm", NORMS)
def test_rescaled_gradients_give_the_same_iterates(float64, norm):
    optimizer, gradients = pfmd.scale_free(epsilon=100.0, norm=norm), varied_stream()
    scales = jnp.array([1, 1e-200, 3.7, 1e200])
    paths = jax.vmap(lambda c: feed(optimizer, jnp.zeros(8), c * gradients)[0])(scales)
    assert np.abs(paths[0]).max() > 0.1
    for path in paths[1:]:
        np.testing.assert_allclose(path, paths[0], rtol=1e-8, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("norm", NORMS)
def test_links_work_through_foreign_transformations(float64, norm):
    """`optax.chain` hides each part, so hints are passed as the `hint` keyword."""
    hinted = optax.chain(pfmd.hinted(k=0.5, norm=norm))
    hidden = pfmd.clip_to_hints(optax.chain(pfmd.leash(hinted, norm=norm)), norm=norm)
    np.testing.assert_allclose(
        offsets(hidden, varied_stream()),
        offsets(pfmd.scale_free(k=0.5, norm=norm), varied_stream()),
        atol=1e-8,
    )


def test_clipping_wraps_sgd():
    path, state = feed(pfmd.clip_to_hints(optax.sgd(1.0)), 0.0, jnp.array([1.0, 4, -2, 9]))
    np.testing.assert_allclose(path, [0, -1, 1, -3])
    assert pfmd.diagnostics(state).clipped == 3


def test_leash_wraps_sgd():
    path, _ = feed(pfmd.leash(optax.sgd(10.0)), 0.0, -jnp.ones(16))
    np.testing.assert_allclose(path, np.sqrt(np.arange(1, 17)), rtol=1e-6)


@pytest.mark.parametrize("rho", [0.0, 1e-4])
def test_a_traced_or_tiny_rho_gives_half_epsilon(rho):
    def last(rho):
        return feed(pfmd.scale_free(rho=rho), 0.0, jnp.ones(50))[0][-1]

    np.testing.assert_allclose(jax.jit(last)(rho), last(0.0), rtol=1e-3)


def test_hints_are_checked():
    optimizer, params = pfmd.hinted(), as_tree(jnp.ones(8))
    state = optimizer.init(params)
    with pytest.raises(ValueError, match="hint=h"):
        optimizer.update(params, state, params)
    with pytest.raises(ValueError, match="`hint` must be one number"):
        optimizer.update(params, state, params, hint=params)
    _, state = optimizer.update(params, state, params, hint=jnp.inf)
    assert (pfmd.diagnostics(state).skipped, state.learner.hint) == (1, 0)
