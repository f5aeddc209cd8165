"""The state that the paper's learners share. It holds θ = ∇ψ(w), and not the iterate w.

For a radial ψ(w) = Ψ(‖w‖) and a radial penalty, a step of centered mirror descent is:
subtract the gradient from θ, shorten θ by the penalty, and play θ/‖θ‖ · (Ψ′)⁻¹(‖θ‖).
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core.blocks import Blocks, Scalars, Vector
from pfmd_optax._core.learner import Learner
from pfmd_optax._core.numerics import Sum, Tree


class MirrorState(NamedTuple):
    """The state of centered mirror descent.

    Attributes:
        dual: θ, in units of the bound on the gradients.
        sums: The running sums, by name. "squares" is Σ‖g‖², in the same units.
        rounds: The number of gradients seen.
    """

    dual: Vector
    sums: dict[str, Sum]
    rounds: jax.Array

    @classmethod
    def first(cls, blocks: Blocks, start: Tree, sums: Iterable[str]) -> "MirrorState":
        return cls(
            blocks.measure(optax.tree.zeros_like(start)),
            {name: blocks.empty_sum(start) for name in sums},
            jnp.zeros((), jnp.int32),
        )

    def next(self, dual: Vector, **terms: Scalars) -> "MirrorState":
        """The state a round later, with this θ, and these terms added to the sums."""
        sums = {name: self.sums[name].plus(term) for name, term in terms.items()}
        rounds = jnp.asarray(optax.safe_increment(self.rounds))
        return MirrorState(dual, self.sums | sums, rounds)

    @property
    def squares(self) -> Scalars:
        return self.sums["squares"].value


class Mirror(Learner):
    """A dataclass that keeps θ and Σ‖g‖². An ensemble may replace its `blocks`."""

    def init(self, start: Tree) -> MirrorState:
        return MirrorState.first(self.blocks, start, ["squares"])
