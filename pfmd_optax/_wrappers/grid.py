"""Optimizers that differ in their hyperparameters, stacked under one `vmap`."""

import contextlib
import dataclasses
import numbers
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import optax

from pfmd_optax._core import checks
from pfmd_optax._core.blocks import Blocks, Norm, Vector
from pfmd_optax._core.devices import AxisName
from pfmd_optax._core.ensemble import Ensemble
from pfmd_optax._core.foreign import as_learner, require_transformation
from pfmd_optax._core.learner import Context, Learner, Report, Summed
from pfmd_optax._core.mirror import Mirror
from pfmd_optax._core.numerics import Tree

Make = Callable[[Any], optax.GradientTransformation]
_UNTRACEABLE = (
    "`grid` traces its values, and `make` uses one in a way that cannot be traced, such as "
    "a count or a flag. List such optimizers one by one: `pfmd.add(*map(make, values))`."
)


@contextlib.contextmanager
def _traced(errors: Any = jax.errors.JAXTypeError) -> Iterator[None]:
    try:
        yield
    except errors as error:
        raise ValueError(f"{_UNTRACEABLE} The cause: {error}") from error


@dataclasses.dataclass(frozen=True)
class Stacked(Ensemble):
    """A grid's members. As a learner it plays their sum. `first` is one of them."""

    first: Learner

    @property
    def reads(self) -> set[str]:
        return self.first.reads

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self.values)[0])

    def each(self, function: Callable[..., Any], like: Tree, state: Any, axes: Any) -> Any:
        with _traced():
            return super().each(function, like, state, axes)

    def step(self, state: Any, gradient: Vector, context: Context) -> tuple[Any, Report]:
        context = context.indirect(Summed) if self.size > 1 else context
        return super().step(state, gradient, context)


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """What `grid` returns. `first` is the optimizer of the first value."""

    make: Make
    values: Tree
    first: optax.GradientTransformation

    def init(self, *_: Any, **__: Any) -> NoReturn:
        raise ValueError(
            "A `grid` is several optimizers, and does not say what to play. Write "
            "`pfmd.add(pfmd.grid(make, values))` for the sum of their iterates, or "
            "`pfmd.best_of(pfmd.grid(make, values))` for the best of them."
        )

    update = init


def _with_blocks(learner: Any, blocks: Blocks) -> Learner:
    return dataclasses.replace(learner, blocks=blocks)


def as_member(name: str, given: Any, norm: Norm | None, axis_name: AxisName) -> Learner:
    """Like `as_learner`, for an argument that may be a grid."""
    if not isinstance(given, Grid):
        return as_learner(name, given, norm, axis_name)

    def member(value: Tree, blocks: Blocks) -> Learner:
        found = as_learner("make", given.make(value), norm, axis_name)
        return _with_blocks(found, blocks) if isinstance(found, Mirror) else found

    first = as_learner("make", given.first, norm, axis_name)
    return Stacked(member, given.values, first.blocks, first)


def _is_array(node: Any) -> bool:
    """Whether a node stands for one array: a row of numbers, or a list of rows."""

    def is_number(x: Any) -> bool:
        return isinstance(x, numbers.Number) or getattr(x, "ndim", None) == 0

    def is_row(x: Any) -> bool:
        return isinstance(x, list | tuple | range) and all(map(is_number, x))

    return is_row(node) or (isinstance(node, list) and all(map(is_row, node)))


def _arrays(values: Any) -> Tree:
    def convert(x: Any) -> Any:
        is_traced = any(isinstance(y, jax.core.Tracer) for y in jax.tree.leaves(x))
        return jnp.asarray(x) if is_traced else np.array(x)

    arrays = jax.tree.map(convert, values, is_leaf=_is_array)
    leaves = jax.tree.leaves(arrays)
    if not all(jnp.issubdtype(x.dtype, jnp.number) or x.dtype == bool for x in leaves):
        raise ValueError(f"`values` must hold numbers, got {values!r}. {_UNTRACEABLE}")
    lengths = {x.shape[0] if x.ndim and x.size else 0 for x in leaves}
    if len(lengths) != 1 or 0 in lengths:
        allowed = "an array with at least one entry, or a tree of arrays of one length"
        raise checks.refuse("values", values, allowed)
    return arrays


def grid(make: Make, values: Any) -> Grid:
    """The optimizers `make(v)` for several values v, with their states under one `vmap`.

    It is an argument of `add` or `best_of`, and no optimizer by itself. Where
    `add(*map(make, values))` compiles each optimizer, this compiles one. The paper's
    η-ensemble, `dynamic`, is the sum of a grid of `dynamic_fixed`.

    Args:
        make: Builds an optimizer, ours or Optax's, from one value. That value is traced, so
            it may be a step size, but not a count such as `horizon`, a flag or a string.
        values: An array or a list, with an entry for each optimizer along its first axis.
            For several hyperparameters, a dictionary or a tuple of those, all of one
            length. `make` then gets that tree with one entry of each.

    Examples:
        >>> members = pfmd.grid(lambda eta: pfmd.dynamic_fixed(4.0, eta), [0.05, 0.1])
        >>> optimizer = pfmd.add(members)
        >>> run = pfmd.regret.play(optimizer, 1.0, jnp.full(2000, 3.0), optax.l2_loss)
        >>> print(f"{run.params:.1f}")
        3.0
    """
    checks.function("make", make)
    values = _arrays(values)

    def value(i: int) -> Tree:
        return jax.tree.map(lambda x: x[i], values)

    # Constructors do not check traced numbers, so show them each value that is known.
    leaves = jax.tree.leaves(values)
    is_known = any(isinstance(x, np.ndarray) for x in leaves)
    with _traced():
        first, *_ = [make(value(i)) for i in range(len(leaves[0]) if is_known else 1)]
    require_transformation("make(value)", first)
    with _traced((TypeError, ValueError)):
        jax.eval_shape(lambda x: make(x) is None, value(0))
    return Grid(make, values, first)
