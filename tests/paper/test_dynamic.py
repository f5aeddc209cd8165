import jax.numpy as jnp
import pytest

import pfmd_optax as pfmd
from tests import reference
from tests.helpers import NORMS, assert_transcribes, feed

CASES = ["clipped", "shrunk to zero"]


@pytest.mark.parametrize("norm", NORMS)
def test_fixed_step_size_equals_the_pseudocode(float64, norm):
    options = {"lipschitz": 1.5, "eta": 0.5, "epsilon": 2.0}
    optimizer = pfmd.dynamic_fixed(**options, norm=norm)
    assert_transcribes(optimizer, reference.dynamic_fixed, norm, CASES, **options)


@pytest.mark.parametrize(
    ("norm", "horizon"), [*((n, 400) for n in NORMS), *(("leaf", t) for t in (1, 256, 257))]
)
def test_ensemble_equals_the_pseudocode(float64, norm, horizon):
    options = {"lipschitz": 1.5, "horizon": horizon, "epsilon": 2.0}
    optimizer = pfmd.dynamic(**options, norm=norm)
    assert_transcribes(optimizer, reference.dynamic, norm, CASES, **options)


@pytest.mark.parametrize(("horizon", "moves"), [(16, False), (17, True)])
def test_short_horizons_are_frozen_at_full_gradients(horizon, moves):
    path, _ = feed(pfmd.dynamic(1.0, horizon), jnp.zeros(()), jnp.ones(40))
    assert path.any() == moves
