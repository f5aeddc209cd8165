import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pfmd_optax as pfmd
from pfmd_optax import regret

SGD = optax.sgd(1.0)
NOT_POSITIVE = [0, -1.0, float("nan"), float("inf"), "1", None, True, np.ones(2)]
NOT_COUNTS = [0, -3, 2.5, 2**62 + 1, 10**400, float("nan"), "8", None]


def own(**fields):
    return pfmd.centered_mirror_descent(pfmd.Regularizer(**{"derivative": max, **fields}))


CASES = [
    ("lipschitz", pfmd.static, NOT_POSITIVE),
    ("lipschitz", lambda x: pfmd.dynamic(x, 10), NOT_POSITIVE),
    ("lipschitz", lambda x: pfmd.dynamic_fixed(x, 0.1), NOT_POSITIVE),
    ("lipschitz", lambda x: pfmd.ader(x, 10), NOT_POSITIVE),
    ("lipschitz", pfmd.optimistic, NOT_POSITIVE),
    ("lipschitz", lambda x: own(lipschitz=x), [0, -1.0]),
    ("epsilon", lambda x: pfmd.static(1.0, epsilon=x), NOT_POSITIVE),
    ("epsilon", lambda x: pfmd.dynamic(1.0, 10, epsilon=x), NOT_POSITIVE),
    ("epsilon", lambda x: pfmd.scale_free(epsilon=x), NOT_POSITIVE),
    ("k", lambda x: pfmd.hinted(k=x), NOT_POSITIVE),
    ("k", lambda x: regret.static_bound(jnp.ones(2), 1.0, 1.0, k=x), [2.0]),
    ("rho", lambda x: pfmd.optimistic(1.0, rho=x), [-0.1, 0.5, float("nan")]),
    ("eta", lambda x: pfmd.dynamic_fixed(2.0, x), [*NOT_POSITIVE, 0.6]),
    ("norm", lambda x: pfmd.static(1.0, norm=x), ["l2", None, 2]),
    ("norm", lambda x: pfmd.leash(SGD, norm=x), ["l2"]),
    ("horizon", lambda x: pfmd.dynamic(1.0, x), NOT_COUNTS),
    ("horizon", lambda x: pfmd.ader(1.0, x), NOT_COUNTS),
    ("horizon", regret.unconstrained_lower_bound, [28, 102]),
    ("horizon", lambda x: regret.dynamic_bound(jnp.ones(3), jnp.ones(3), 1.0, x), [2]),
    ("every", lambda x: pfmd.lazy(SGD, x), NOT_COUNTS),
    ("first_hint", lambda x: pfmd.hinted(first_hint=x), [-1.0]),
    ("first_rate", lambda x: pfmd.tuned(SGD, first_rate=x), [0.0]),
    ("max_rate", lambda x: pfmd.tuned(SGD, max_rate=x), [0.0, float("nan")]),
    (
        "epsilon",
        lambda x: pfmd.proven(epsilon=x),
        [x for x in NOT_POSITIVE if x is not None],
    ),
    ("epsilon", lambda x: pfmd.proven_tracking(epsilon=x), NOT_POSITIVE),
    ("horizon", lambda x: regret.ader_bound(jnp.ones(3), 1.0, x), [2]),
    ("inner", pfmd.incremental, [pfmd.static]),
    ("strength", pfmd.norm_penalty, [-1.0, None]),
    ("inner", pfmd.leash, [optax.sgd, None]),
    ("base", pfmd.tuned, [optax.adam]),
    ("learners", lambda x: pfmd.add(*x), [()]),
    ("members", lambda x: pfmd.best_of(*x), [()]),
    ("members", pfmd.best_of, [optax.sgd]),
    ("prior", lambda x: pfmd.best_of(SGD, prior=x), [[1, 2], 1.0]),
    ("prior", lambda x: pfmd.best_of(SGD, prior=[x]), NOT_POSITIVE),
    ("drift", pfmd.kalman, [-1.0, float("nan"), None]),
    ("projection", lambda x: pfmd.constrain(SGD, x), [1.0]),
    ("regularizer", pfmd.centered_mirror_descent, [max]),
    ("derivative", lambda x: own(derivative=x), [1.0]),
    ("penalty", lambda x: pfmd.centered_mirror_descent(pfmd.Regularizer(max), x), [0.1]),
]


@pytest.mark.parametrize(("name", "construct", "values"), CASES)
def test_errors_name_the_argument_and_its_value(name, construct, values):
    for value in values:
        with pytest.raises(
            ValueError, match=f"`{name}` must be .*{re.escape(repr(value))}"
        ):
            construct(value)


def test_numbers_may_be_arrays_and_whole_floats():
    optimizer = pfmd.dynamic(jnp.bfloat16(2), 1e6, epsilon=np.float64(1))
    assert jax.eval_shape(optimizer.init, 0.0).learner.dual.tree.shape == (10,)


def test_diagnostics_needs_one_of_our_states():
    with pytest.raises(ValueError, match="no state of a pfmd_optax optimizer"):
        pfmd.diagnostics(SGD.init(0.0))
