"""The constructor `streaming`, and its choice of members."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.blocks import Blocks, Vector, unmeasured
from pfmd_optax._core.foreign import as_learner
from pfmd_optax._core.learner import STRUCTURE, Context, Learner, Report
from pfmd_optax._core.numerics import Tree
from pfmd_optax._core.wrapper import Wrapper
from pfmd_optax._heuristics.adaptive import adaptive
from pfmd_optax._heuristics.tracking import tracking
from pfmd_optax._proven.proven import proven
from pfmd_optax._streaming import flat, hedge
from pfmd_optax._streaming.covariances import Dense, Diffuse
from pfmd_optax._streaming.filters import MOST_WEIGHTS, Filters, FilterState
from pfmd_optax._streaming.mixture import Mixture, MixtureState, mean
from pfmd_optax._streaming.reading import Reading, ReadingState

_DRIFTS = 1e-5, 1e-3, 1e-2, 0.1, 1.0, 10.0
_SPARSE_RATES = 0.03, 0.3  # Of AdaGrad, which learns from a rare feature at once.
_STEADY_PRIOR = 0.3  # Of the filter with no drift.
_FILTER_PRIOR = 0.01  # The others take bolder steps, so they must earn their weight.
_ADAPTIVE_PRIOR = 1.0
_CORRECTED_PRIOR = 0.01


class CorrectedState(NamedTuple):
    """The learner of a correction, and the other members' mean, to which it is added."""

    inner: Any
    base: Tree


class _Corrected(Wrapper):
    """Removes a bias in the other members, as in a quantile that is not calibrated."""

    def init(self, start: Tree) -> CorrectedState:
        return CorrectedState(self.inner.init(start), optax.tree.zeros_like(start))

    def step(
        self, state: CorrectedState, gradient: Vector, context: Context
    ) -> tuple[CorrectedState, Report]:
        return self.inner_step(gradient, context, state)

    def iterate(self, state: CorrectedState) -> Vector:
        return unmeasured(optax.tree.add(state.base, self.inner.offset(state.inner)))


class _CorrectedMixture(Mixture):
    """A mixture whose last member is `_Corrected`."""

    def mixed(
        self,
        state: MixtureState,
        offsets: Tree,
        weigh: Callable[..., Any],
        is_fit: jax.Array,
    ) -> MixtureState:
        last = state.members[-1]._replace(
            base=mean(weigh(is_fit.at[-1].set(False)), offsets)
        )
        weights, corrected = weigh(is_fit), self.members[-1].offset(last)
        pairs = jax.tree.map(lambda *x: jnp.stack(x), last.base, corrected)
        offset = mean(jnp.stack([1 - weights[-1], weights[-1]]), pairs)
        return state._replace(
            members=(*state.members[:-1], last), weights=weights, offset=offset
        )


def _of_size(size: int) -> Reading:
    bets, convex, drifting = (
        as_learner("member", x()) for x in (proven, adaptive, tracking)
    )
    if size > MOST_WEIGHTS:
        sparse = [as_learner("member", optax.adagrad(x, 0.0, 1e-30)) for x in _SPARSE_RATES]
        linear = bets, convex, drifting, *sparse
        return Reading(Mixture(linear, (1.0,) * len(linear), Blocks()))
    filters = Filters((Dense((0.0, *_DRIFTS)), Diffuse()))
    own = jnp.array([_STEADY_PRIOR, *[_FILTER_PRIOR] * (filters.size - 1)])
    members = bets, convex, filters, _Corrected(bets)
    return Reading(
        _CorrectedMixture(members, (1.0, _ADAPTIVE_PRIOR, own, _CORRECTED_PRIOR), Blocks())
    )


def filters_of(state: MixtureState) -> tuple[FilterState, jax.Array]:
    """The filters of a state that has some, and their weights among themselves."""
    filters = state.members[2]
    mixture: Any = _of_size(filters.scale.shape[1]).inner
    is_fit = jnp.pad(mixture.members[2].is_fit(filters), (2, 1))
    prior = mixture.first_weights(state.weights)
    return filters, hedge.weights(state.hedge, prior, 0 * prior, is_fit)[2:-1]


class _Streaming(Learner):
    blocks = Blocks()

    @property
    def reads(self) -> set[str]:
        return {"value_fn", STRUCTURE}

    def init(self, start: Tree) -> ReadingState:
        return _of_size(flat.size(start)).init(start)

    def step(
        self, state: ReadingState, gradient: Vector, context: Context
    ) -> tuple[ReadingState, Report]:
        return _of_size(flat.size(context.start)).step(state, gradient, context)

    def iterate(self, state: ReadingState) -> Vector:
        return unmeasured(state.inner.offset)


def streaming() -> optax.GradientTransformationExtraArgs:
    """The learner for a convex model on a stream, with nothing to set.

    Call `update(grads, state, params, value_fn=loss)`, with the loss of one example or of a
    batch. It is a `best_of`, whose members depend on the number of parameters:

    - Up to 1,024: `proven`, `adaptive`, filters like `kalman` with drifts from 0 to 10, one
      with next to no prior, and the mean of all plus a correction that `proven` learns.
    - Above that: `proven`, `adaptive`, `tracking` and AdaGrad at two rates, with no matrix.

    Its regret is at most that of `proven` plus `diagnostics(state).regret_bound`. That term
    is computed from the run, and is not small in advance.

    Examples:
        >>> run = pfmd.regret.play(pfmd.streaming(), 1.0, jnp.full(20, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    return adapt(_Streaming())
