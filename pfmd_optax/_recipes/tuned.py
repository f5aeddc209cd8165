"""The recipe for neural networks and other non-convex models."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core import checks, trees
from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.backend import when
from pfmd_optax._core.blocks import AxisName, Blocks, Vector
from pfmd_optax._core.checks import Number
from pfmd_optax._core.foreign import Foreign, ForeignState, require_transformation
from pfmd_optax._core.learner import Context
from pfmd_optax._core.numerics import Tree, divide, product
from pfmd_optax._recipes import amplifier, search
from pfmd_optax._recipes.amplifier import Amplifier
from pfmd_optax._recipes.gaps import real_offset
from pfmd_optax._recipes.legacy import TunedState as TunedState  # Pickles look for it here.
from pfmd_optax._recipes.recipe import Correction, Recipe, undone
from pfmd_optax._recipes.search import Search, Survey

EVERY = 5  # A survey costs as much as a step. An odd period sees both ends of a zigzag.
_SHRUNK = 2.0  # Gradients are boosted once they are this far below the hint.
_OWN_ITERATE = tuple(
    getattr(optax.contrib, f"{name}State")
    for name in ("COCOB", "Madgrad", "Mechanic", "SAM", "ScheduleFree")
    if hasattr(optax.contrib, f"{name}State")
)


class TunerState(NamedTuple):
    """The state of `tuned`.

    Attributes:
        base: The base optimizer's state, and w, the parameters' offset from the start.
        search: The rate, and what sets it.
        waited: The non-zero gradients since the last review.
        hint: The largest norm of a clipped gradient so far.
        skips: The steps in a row that were skipped.
        amplifier: The multiplier of the updates.
    """

    base: ForeignState
    search: Search
    waited: jax.Array
    hint: jax.Array
    skips: jax.Array
    amplifier: Amplifier | None = None


@dataclasses.dataclass(frozen=True)
class _Tuned(Recipe):
    base: Foreign
    first_rate: Number
    max_rate: Number | None
    blocks: Blocks

    attenuates = True

    @property
    def reads(self) -> set[str]:
        return self.base.reads

    def init(self, start: Tree) -> TunerState:
        base = self.base.init(start)
        for kind in _OWN_ITERATE:
            if any(True for _ in trees.find(base.inner, kind)):
                warnings.warn(
                    f"`base` has a {kind.__name__}, so it keeps an iterate of its own, and "
                    "rescaling its updates may give wrong weights. Put `tuned` inside it: "
                    "`optax.contrib.schedule_free(pfmd.tuned(optax.adam(1.0)), 1.0)`.",
                    stacklevel=4,
                )
                break
        return TunerState(
            base=base,
            search=self._limited(search.begin(self.blocks.full(start, self.first_rate))),
            waited=jnp.full((), EVERY, jnp.int32),
            hint=self.blocks.full(start),
            skips=jnp.zeros((), jnp.int32),
            amplifier=amplifier.begin(self.blocks.full(start)),
        )

    def corrections(self, state: TunerState, params: Tree) -> list[Correction]:
        def move(state: TunerState, start: Tree) -> TunerState:
            offset = real_offset(start, state.base.offset, params)
            return state._replace(base=state.base._replace(offset=offset))

        return [lambda x, start: self.calibrate(x, start, params)[0], move]

    def advance(
        self, state: TunerState, gradient: Vector, hint: jax.Array, context: Context
    ) -> TunerState:
        norm = self.blocks.norm(gradient)
        counts = norm > 0
        room = jnp.where(
            counts, jnp.maximum(divide(hint, _SHRUNK * norm), 1), state.search.boost
        )
        found = self._limited(
            state.search._replace(boost=jnp.minimum(state.search.boost, room))
        )
        gradient = self.blocks.scale(gradient, found.boost)

        def review(state: TunerState) -> TunerState:
            found, waited = state.search, state.waited
            seen = self._survey(state.base, gradient, hint, context, state.hint == 0)
            # A base such as `MultiSteps` may be at rest. The survey then stays due.
            ready = (seen.pace > 0) & (seen.distance > 0)
            steps = jnp.where(waited == EVERY, EVERY, 1).astype(hint.dtype)
            reviewed = search.review(found, seen, steps)
            early = optax.tree.where(
                state.hint == 0, search.before_moving(found, seen), found
            )
            found = self._limited(optax.tree.where(ready, reviewed, early))
            return state._replace(search=found, waited=jnp.where(ready, 0, EVERY))

        def step(state: TunerState) -> TunerState:
            rate = state.search.rate
            base, _ = self.base.step(state.base, gradient, context.indirect(), rate)
            return state._replace(base=base)

        state = state._replace(search=found, waited=state.waited + counts)
        return step(when(counts & (state.waited >= EVERY), review, state))

    def _limited(self, found: Search) -> Search:
        """A boost lengthens the steps of a base like SGD, so it counts toward the limit."""
        if self.max_rate is None:
            return found
        rate = jnp.minimum(found.rate, self.max_rate).astype(found.rate.dtype)
        boost = jnp.minimum(
            found.boost, jnp.maximum(divide(self.max_rate, rate), 1)
        ).astype(rate.dtype)
        return found._replace(rate=rate, boost=boost)

    def _survey(
        self,
        base: ForeignState,
        gradient: Vector,
        hint: jax.Array,
        context: Context,
        unmoved: jax.Array,
    ) -> Survey:
        """A coordinate that is held at its start is left out, except at the first step."""

        def terms(w: jax.Array, u: jax.Array, g: jax.Array, start: jax.Array) -> Any:
            u = jnp.where((w != 0) | unmoved, u, 0)
            return (
                abs(u),
                product(g, u),
                product(g, w),
                abs(w),
                jnp.where(u == 0, 0, abs(start)),
            )

        updates, _ = self.base.propose(base, gradient, context.indirect())
        updates = optax.tree.cast_like(updates, base.offset)
        pace, *along, distance, size = self.blocks.sums(
            terms, base.offset, updates, gradient.tree, context.start
        )
        descent, onward = (
            -gradient.factor * divide(jnp.nan_to_num(x), hint) for x in along
        )
        return Survey(pace, descent, onward, distance, size)

    def retreat(
        self, state: TunerState, attempt: jax.Array, context: Context
    ) -> TunerState:
        """Against the base's momentum, which holds its last step, and toward the start."""
        found, zeros = state.search, optax.tree.zeros_like(context.start)
        still = self.blocks.vector(zeros, jnp.zeros_like(found.rate))
        momentum, _ = self.base.propose(state.base, still, context.indirect())
        rate = jnp.where(attempt == 1, found.rate / 2, found.rate)
        stride = divide(rate * found.top_pace, found.farthest)
        keep = 1 - jnp.minimum(jnp.where(stride > 0, stride, 1) / attempt, 0.5)
        # The step had twice this rate, and momentum has since decayed by up to a sixth.
        offset = jax.tree.map(
            lambda w, u: keep * w - 2.4 * rate * undone(attempt) * jnp.nan_to_num(u),
            state.base.offset,
            momentum,
        )
        rate = jnp.maximum(rate, jnp.finfo(rate.dtype).tiny)
        return state._replace(
            base=state.base._replace(offset=offset), search=found._replace(rate=rate)
        )

    def iterate(self, state: TunerState) -> Vector:
        return self.base.iterate(state.base)


def tuned(
    base: optax.GradientTransformation,
    *,
    first_rate: Number = 1e-4,
    max_rate: Number | None = None,
    axis_name: AxisName = None,
) -> optax.GradientTransformationExtraArgs:
    """The recipe for non-convex models: finds the learning rate of a base optimizer.

    Give the base a rate of 1, or a schedule that peaks at 1. Each of its updates is
    multiplied by a rate, which `diagnostics` shows as `learning_rate`.

    1. The rate rises exponentially while a longer way from the start would lower the loss.
    2. Otherwise it falls as AdaGrad's does, and faster if the base steps uphill.
    3. It does not rise to where a random walk would outgrow the parameters' own size.
    4. That ceiling lifts while the run is a straight line that is long beside its start.
    5. For as long as the run gains distance, gradients that have shrunk are scaled back up,
       so that a base such as Adam is not slowed by its memory of the large ones.

    A gradient is clipped to twice the largest so far before the base sees it. The recipe is
    scale-free if the base is. It is a heuristic, and has no regret bound.

    Args:
        base: An Optax optimizer whose updates are steps. Its decoupled weight decay is
            scaled by the rate, as usual. One that keeps an iterate of its own, such as
            `schedule_free`, `sam` or `mechanize`, belongs around `tuned`. Here it gets a
            warning.
        first_rate: Where the search starts. It should be too small.
        max_rate: A ceiling on the rate, or None.
        axis_name: The mesh axes over which `shard_map` splits the parameters.

    Examples:
        >>> optimizer = pfmd.tuned(optax.adam(optax.cosine_decay_schedule(1.0, 2000)))
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(2000, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    require_transformation("base", base)
    blocks = Blocks("global", axis_name)
    first_rate = checks.positive("first_rate", first_rate)
    max_rate = None if max_rate is None else checks.positive("max_rate", max_rate)
    return adapt(_Tuned(Foreign(base, blocks), first_rate, max_rate, blocks))
