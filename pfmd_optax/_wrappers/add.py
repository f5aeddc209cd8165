"""Adding the iterates of several learners."""

import dataclasses
import functools
from typing import Any

import optax

from pfmd_optax._core import checks
from pfmd_optax._core.adapter import adapt
from pfmd_optax._core.blocks import Blocks, Vector, unmeasured
from pfmd_optax._core.devices import AxisName
from pfmd_optax._core.learner import Context, Learner, Report, Summed
from pfmd_optax._core.numerics import Tree
from pfmd_optax._wrappers.grid import Grid, as_member


@dataclasses.dataclass(frozen=True)
class Add(Learner):
    """The learner of `add`."""

    members: tuple[Learner, ...]
    blocks: Blocks

    @property
    def reads(self) -> set[str]:
        return set().union(*(member.reads for member in self.members))

    def init(self, start: Tree) -> tuple[Any, ...]:
        return tuple(member.init(start) for member in self.members)

    def step(
        self, state: tuple[Any, ...], gradient: Vector, context: Context
    ) -> tuple[tuple[Any, ...], Report]:
        context = context.indirect(Summed) if len(self.members) > 1 else context
        pairs = zip(self.members, state, strict=True)
        new, reports = zip(*(x.step(s, gradient, context) for x, s in pairs), strict=True)
        return new, functools.reduce(Report.merge, reports)

    def iterate(self, state: tuple[Any, ...]) -> Vector:
        pairs = zip(self.members, state, strict=True)
        values = (member.offset(s) for member, s in pairs)
        return unmeasured(functools.reduce(optax.tree.add, values))


def add(
    *learners: optax.GradientTransformation | Grid, axis_name: AxisName = None
) -> optax.GradientTransformationExtraArgs:
    """Plays the sum of several learners' iterates, and gives each the same gradient.

    The regret is at most that of any one of them plus the others' regrets against the
    initial parameters. Those are O(εG) for the paper's learners, so the sum keeps the
    best of their guarantees.

    Args:
        *learners: One or more Optax transformations, or `grid`s of them.
        axis_name: The mesh axes that `shard_map` splits. By default the learners'.

    Examples:
        >>> optimizer = pfmd.add(pfmd.static(4.0), pfmd.dynamic(4.0, horizon=2000))
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(2000, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    if not learners:
        raise checks.refuse("learners", learners, "at least one Optax transformation")
    own = [as_member("learners", x, None, axis_name).blocks for x in learners]
    blocks = Blocks(
        own[0].kind if all(b.kind == own[0].kind for b in own) else "global",
        next((b.axis_name for b in own if b.axis_name is not None), None),
    )
    members = (as_member("learners", x, blocks.kind, blocks.axis_name) for x in learners)
    return adapt(Add(tuple(members), blocks))
