"""One huge gradient, first or later."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pfmd_optax as pfmd
from tests.problems import regression, squared

pytestmark = pytest.mark.slow


def with_wild_rows(rows):
    """The regression with one wild target or feature, in each of several rows."""
    streams = []
    for row in (0, 1, 2, 1500):
        (x, y), (wild_x, wild_y) = regression(rows), regression(rows)
        wild_x[row, 0], wild_y[row] = 9999, 999_999
        streams += [(x, wild_y), (wild_x, y)]
    return jax.tree.map(lambda *x: np.stack(x), *streams)


@pytest.mark.parametrize(
    "optimizer",
    [
        pfmd.proven(),
        pfmd.proven(shared=True),
        pfmd.proven_tracking(),
        pfmd.adaptive(),
        pfmd.tracking(),
    ],
    ids=["proven", "shared", "proven_tracking", "adaptive", "tracking"],
)
def test_after_one_wild_row_it_recovers_before_adam(optimizer):
    def last_losses(optimizer):
        run = jax.vmap(lambda x: pfmd.regret.play(optimizer, jnp.zeros(3), x, squared))
        return run(with_wild_rows(10_000)).losses[:, -1000:].mean(axis=1)

    assert last_losses(optimizer).max() < 0.015 < last_losses(optax.adam(0.01)).min()
