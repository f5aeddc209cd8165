"""What the wrappers of one learner share."""

import dataclasses
import functools
from typing import Any

from pfmd_optax._core.blocks import Blocks, Vector
from pfmd_optax._core.learner import Learner


@dataclasses.dataclass(frozen=True)
class Wrapper(Learner):
    """Has its learner's blocks and, unless it says otherwise, its iterate."""

    inner: Learner

    @functools.cached_property
    def blocks(self) -> Blocks:  # type: ignore[override]
        return self.inner.blocks

    @property
    def reads(self) -> set[str]:
        return self.inner.reads

    def iterate(self, state: Any) -> Vector:
        return self.inner.iterate(state.inner)
