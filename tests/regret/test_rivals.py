import jax.numpy as jnp
import numpy as np
import pytest

import pfmd_optax as pfmd
from pfmd_optax import regret
from tests import reference
from tests.helpers import assert_transcribes

each = pytest.mark.parametrize("name", ["kt", "freegrad"])


@each
def test_equals_its_paper(float64, name):
    options = {"lipschitz": 1.5, "epsilon": 1e-3}
    optimizer = getattr(regret, name)(**options)
    assert_transcribes(
        optimizer, getattr(reference, name), "global", ["clipped"], **options
    )


@each
def test_a_loss_with_no_minimum_saturates_and_the_learner_comes_back(name):
    gradients = jnp.repeat(jnp.array([-1.0, 1.0]), jnp.array([1000, 1050]))
    run = regret.play(getattr(regret, name)(1.0), 0.0, gradients, observe=lambda w, _: w)
    assert 1e17 < run.observed.max() < 2e18 and -1 < run.params < 0
    assert pfmd.diagnostics(run.state).skipped == 0


@each
@pytest.mark.parametrize("arguments", [(0.0, 1.0), (1.0, np.nan)])
def test_refuses_bad_numbers(name, arguments):
    with pytest.raises(ValueError, match="above 0"):
        getattr(regret, name)(arguments[0], epsilon=arguments[1])
