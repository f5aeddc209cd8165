"""`add(grid(...))` against `dynamic`, and against its members listed one by one."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pfmd_optax as pfmd
from tests.helpers import NORMS, descend, feed, offsets, varied_stream

pytestmark = pytest.mark.usefixtures("unoptimized")


@pytest.mark.parametrize("norm", NORMS)
def test_the_sum_over_dynamic_fixed_is_dynamic(float64, norm):
    etas = np.minimum(2 ** np.arange(1, 6) / 20, 1) / 1.5  # For T = 400 and G = 1.5.
    members = pfmd.grid(
        lambda x: pfmd.dynamic_fixed(1.5, x, epsilon=2 / 5, norm=norm), etas
    )
    expected = offsets(pfmd.dynamic(1.5, 400, epsilon=2.0, norm=norm), varied_stream())
    assert abs(expected).max() > 1e-3
    found = offsets(pfmd.add(members), varied_stream())
    np.testing.assert_allclose(found, expected, 1e-9, 1e-13)


def adam(rate, b1):
    return optax.adam(rate, b1)


PAIRS = list(itertools.product([0.01, 0.1], [0.0, 0.9]))
RATES, B1S = map(list, zip(*PAIRS, strict=True))
# The function, the values, and the values one by one.
GRIDS = {
    "a dictionary": (
        lambda x: adam(**x),
        {"rate": RATES, "b1": np.array(B1S)},
        [{"rate": rate, "b1": b1} for rate, b1 in PAIRS],
    ),
    "a tuple of lists": (lambda x: adam(*x), (RATES, B1S), PAIRS),
    "a list of pairs": (lambda x: adam(*x), PAIRS, PAIRS),
    "integers": (lambda x: pfmd.scale_free(epsilon=x), range(50, 52), [50, 51]),
    "one value": (lambda x: pfmd.proven(epsilon=x), [0.5], [0.5]),
    "a heuristic": (lambda x: pfmd.tuned(optax.adam(1.0), first_rate=x), (1e-3,), [1e-3]),
    "many values": (optax.sgd, np.linspace(0, 0.01, 40), np.linspace(0, 0.01, 40)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", GRIDS)
def test_it_equals_its_members_beside_another_learner(float64, name):
    make, values, each = GRIDS[name]
    other, gradients = pfmd.static(1.0, norm="leaf"), varied_stream()[850:1010]
    found = offsets(pfmd.add(pfmd.grid(make, values), other), gradients)
    expected = offsets(pfmd.add(*map(make, each), other), gradients)
    assert abs(expected - offsets(other, gradients)).max() > 0.01
    np.testing.assert_allclose(found, expected, 1e-8, 1e-12)


def test_members_get_extra_arguments_and_are_diagnosed():
    optimizer = pfmd.add(pfmd.grid(lambda x: pfmd.hinted(first_hint=x), [9.0, 1.0]))
    _, state = feed(optimizer, 0.0, jnp.array([2.0, 2.0, 4.0]), hint=jnp.full(3, 3.0))
    assert pfmd.diagnostics(state).clipped == 2


def test_diagnostics_give_one_value_for_a_grid_of_pipelines():
    def make(bound):
        return optax.chain(pfmd.tuned(optax.adam(1.0), max_rate=bound))

    found = pfmd.diagnostics(descend(pfmd.add(pfmd.grid(make, [1e-5, 2e-5])), 1.0, 20)[1])
    assert {jnp.shape(x) for x in jax.tree.leaves(found)} == {()}
    assert found.learning_rate == pytest.approx(2e-5)


def test_a_grid_has_no_single_average():
    members = pfmd.grid(lambda rate: pfmd.average(optax.sgd(rate)), [0.1, 0.2])
    with pytest.raises(ValueError, match="holds a grid of them"):
        pfmd.averaged_params(pfmd.add(members).init(jnp.ones(2)))


def test_an_implicit_step_inside_a_sum_is_refused():
    def make(bound):
        return pfmd.centered_mirror_descent(pfmd.static_regularizer(bound))

    with pytest.raises(ValueError, match="implicit step"):
        descend(pfmd.add(pfmd.grid(make, [2.0, 4.0])), 1.0, 2, value_fn=jnp.abs)


def test_values_may_be_traced():
    def final(rate):
        return descend(pfmd.add(pfmd.grid(optax.sgd, [rate, 2 * rate])), 1.0, 1)[0]

    assert jax.jit(jax.grad(final))(0.1) == pytest.approx(6)


def test_the_program_does_not_grow_with_the_values():
    def lines(count):
        members = pfmd.grid(lambda x: pfmd.static(1.0, epsilon=x), np.arange(1, count + 1))
        run = jax.jit(lambda x: descend(pfmd.add(members), x, 2))
        return run.lower(jnp.ones(3)).as_text().count("\n")

    assert lines(1000) < 1.05 * lines(2) and lines(32) < 1.5 * lines(2)


@pytest.mark.parametrize(
    ("make", "values"),
    [
        (lambda x: pfmd.dynamic(1.0, x), [100, 1000]),
        (lambda x: pfmd.static(1.0, norm=x), ["leaf", "global"]),
        (lambda x: pfmd.proven(shared=x), [False, True]),
        (lambda x: optax.sgd(float(x)), [0.1, 0.2]),
        (lambda x: optax.adam(0.1, nesterov=x), [False, True]),
    ],
    ids=["a count", "a string", "a flag", "a conversion", "a flag of the update"],
)
def test_an_argument_that_cannot_be_traced(make, values):
    with pytest.raises(ValueError, match=r"cannot be traced.*add\(\*map\(make"):
        descend(pfmd.add(pfmd.grid(make, values)), 1.0, 1)


@pytest.mark.parametrize("values", [[], 0.1, {}, ([0.1], [0.1, 0.2]), [{"rate": 0.1}]])
def test_values_with_no_common_length(values):
    with pytest.raises(ValueError, match="`values` must be an array"):
        pfmd.grid(optax.sgd, values)


def test_every_value_is_checked():
    with pytest.raises(ValueError, match=r"^`eta` must be at most"):
        pfmd.grid(lambda eta: pfmd.dynamic_fixed(1.0, eta), [0.5, 7.0])
    with pytest.raises(ValueError, match="must be an Optax gradient transformation"):
        pfmd.grid(lambda x: x, [0.5])


@pytest.mark.parametrize("wrap", [lambda x: x, optax.chain, pfmd.leash, pfmd.tuned])
def test_alone_it_asks_for_add(wrap):
    with pytest.raises(ValueError, match=r"pfmd\.add\(pfmd\.grid"):
        wrap(pfmd.grid(optax.sgd, [0.1, 0.2])).init(jnp.ones(2))
