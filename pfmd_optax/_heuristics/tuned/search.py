"""How `tuned` chooses its learning rates, from a few sums for each leaf.

Here g is the gradient in units of the largest norm so far, w is the parameters' offset from
the start, and δ is their move since the last *review*, which is an update of the rates. A
*size* is a mean absolute value. The *evidence* for a higher rate is −⟨g, w⟩: how fast the
loss would fall if all steps so far had been longer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core.numerics import divide, hypot, product, root

EVERY = 5  # A review costs as much as a step. Over an odd period, a zigzag does not cancel.
_FASTEST = 0.25  # The most that a rate's logarithm rises in a step.
_GAIN = 2.0  # From evidence to the shared rate's logarithm.
_CHANCE = 1.5  # A smaller t-statistic of the evidence is taken for chance.
_CAUTION = 2.2  # The parameters' size over the length of a random walk with our steps.
_HORIZON = 300.0  # That walk is this many steps longer than the run so far.
_STRIDE = 2.0  # The shared rate rises only to steps of this many times −⟨g, w⟩/‖g‖₁.
_LEAST_SIZE = 0.1  # The size that we assume for parameters that start near zero.
_FEW = 0.1  # Leaves that start at zero give no evidence if they are below this share,
_NEAR = 0.25  # and the offset is below this share of the start's size.
_AGREEMENT = 0.4  # A leaf's own rate rises while −g and δ agree by more than this.
_BOOST_POWER = 20  # The boost may grow as this power of the distance.
_BOOST_WINDOW = 2000.0  # It fades in this many steps, or a long run would blow up.


class Sums(NamedTuple):
    """Sums over the entries that have moved, with one value for each leaf."""

    descent: jax.Array  # −⟨g, δ⟩
    work: jax.Array  # ⟨|g|, |δ|⟩
    gradient: jax.Array  # ‖g‖₁
    distance: jax.Array  # ‖w‖₁
    start: jax.Array  # ‖start‖₁
    entries: jax.Array


def terms(
    g: jax.Array, w: jax.Array, anchor: jax.Array, start: jax.Array
) -> list[jax.Array]:
    """One leaf's terms of the `Sums`. An entry with a gradient counts as having moved."""
    # The masks are numbers, since a TPU would store a boolean one between two passes.
    g, counted = jnp.sign(abs(w)) * g, jnp.sign(abs(w) + abs(g))
    delta, size = w - anchor, jnp.minimum(abs(start), jnp.finfo(start.dtype).max)
    return [
        -product(g, delta),
        abs(g) * abs(delta),
        abs(g),
        abs(w),
        counted * size,
        counted,
    ]


class Recent(NamedTuple):
    """What the steps since the last review have seen.

    Attributes:
        steps: The number of non-zero gradients, the run's first apart.
        slope: The sum of −⟨g, w⟩. If it is positive, longer steps would have done better.
        score: The sum of −⟨g, w⟩/‖g‖.
        noise: The root of the sum of those terms' squares.
    """

    steps: jax.Array
    slope: jax.Array
    score: jax.Array
    noise: jax.Array


class Rates(NamedTuple):
    """The learning rates, and what sets them. The first four have a value for each leaf.

    Attributes:
        of_leaves: The rates in use.
        age: The steps since the leaf first moved.
        path: The root of the sum of its updates' squared sizes, before any rate.
        gradients: The root of the sum of its gradients' squared L1 norms. It is negated
            while the leaf gives no evidence.
        shared: The rate that a leaf gets with no evidence of its own.
        work: The sum of ⟨|g|, |δ|⟩, which is the most that −⟨g, w⟩ is likely to be.
        debt: Evidence against a rise, at most 0, to be made up before the next one.
        score: As in `Recent`, for the whole run, with w in units of its L1 norm.
        noise: Likewise.
        farthest: The largest L1 norm of w.
        boost: The factor on the gradients that the base sees, 1 or more.
        window: The steps since the last review.
    """

    of_leaves: jax.Array
    age: jax.Array
    path: jax.Array
    gradients: jax.Array
    shared: jax.Array
    work: jax.Array
    debt: jax.Array
    score: jax.Array
    noise: jax.Array
    farthest: jax.Array
    boost: jax.Array
    window: Recent


def begin(rates: jax.Array) -> Rates:
    """The initial state, given one equal rate for each leaf."""
    shared = rates[0]
    fields = {name: jnp.zeros_like(shared) for name in Rates._fields}
    fields |= {name: jnp.zeros_like(rates) for name in ("age", "path", "gradients")}
    window = Recent(*(jnp.zeros_like(shared) for _ in Recent._fields))
    return Rates._make(fields.values())._replace(
        of_leaves=rates, shared=shared, boost=jnp.ones_like(shared), window=window
    )


def scaled(rates: Rates, factor: jax.Array) -> Rates:
    return rates._replace(of_leaves=factor * rates.of_leaves, shared=factor * rates.shared)


def observe(rates: Rates, slopes: jax.Array, norm: jax.Array, units: jax.Array) -> Rates:
    """Adds each leaf's −⟨g, w⟩, and ‖g‖. `units` is the old largest norm over the new.

    w must leave out this step, whose own evidence is positive even on pure noise.
    """
    slope = jnp.nan_to_num(jnp.sum(slopes, where=~jnp.signbit(rates.gradients)))
    old, score = rates.window, divide(slope, norm)
    window = old._replace(
        steps=old.steps + ((norm > 0) & (units > 0)),
        slope=units * old.slope + slope,
        score=old.score + score,
        noise=hypot(old.noise, score),
    )
    return rates._replace(
        gradients=units * rates.gradients, work=units * rates.work, window=window
    )


def decide(old: Rates, sums: Sums) -> tuple[Rates, jax.Array, jax.Array]:
    """The next rates, whether δ starts anew, and a limit on the next step's entries.

    Until the first review it is called at every step, and corrects the first rate.
    """
    seen, first = old.window.steps, old.farthest == 0
    steps = jnp.where(seen > EVERY, 1, seen)
    size = divide(jnp.sum(sums.start), jnp.sum(sums.entries))
    rounding = 4 * jnp.finfo(seen.dtype).eps * jnp.sum(sums.start)
    stuck = first & (seen > EVERY) & (jnp.sum(sums.distance) <= rounding)

    # For SGD, `first_rate` can be far too high. A step that was cut hides by how much.
    ceiling = hypot(size, _LEAST_SIZE) / (_CAUTION * _HORIZON**0.5)
    step = divide(_mean_move(sums), steps)
    too_long = first & ~stuck & (step > ceiling)
    waiting = scaled(old, jnp.where(too_long, divide(ceiling, step) ** 4, 1))
    # A first step of Adam, whose length is the rate, must not be lost in rounding.
    least = 16 * jnp.finfo(seen.dtype).eps * divide(sums.start, sums.entries)
    least = jnp.where(jnp.sum(sums.distance) == 0, least, 0)
    waiting = waiting._replace(
        of_leaves=jnp.maximum(waiting.of_leaves, least),
        window=optax.tree.scale(~too_long, old.window),
    )

    # A base such as `MultiSteps` gives zero updates, so wait until it has moved.
    ready = (seen >= EVERY) & (jnp.sum(sums.work) > 0) & ~stuck & ~too_long
    rates = optax.tree.where(ready, _review(old, sums, steps), waiting)
    signs = jnp.where(_is_new_head(sums), -1, 1)
    rates = rates._replace(gradients=signs * abs(rates.gradients))
    longest = jnp.where(first & ~ready, 2 * ceiling, jnp.finfo(size.dtype).max)
    return rates, (seen >= EVERY) | too_long, longest


def _is_new_head(sums: Sums) -> jax.Array:
    """Whether a leaf starts at zero, among many more weights that are near their start.

    A head of zeros has to grow, which says nothing about the rate that trained weights can
    bear. The zeros of an adapter are half of it, and do count.
    """
    is_zero = sums.start == 0
    are_few = jnp.sum(sums.entries, where=is_zero) < _FEW * jnp.sum(sums.entries)
    return is_zero & are_few & (jnp.sum(sums.distance) < _NEAR * jnp.sum(sums.start))


def _mean_move(sums: Sums) -> jax.Array:
    moves = sums.entries * divide(sums.work, sums.gradient)
    return divide(jnp.sum(moves), jnp.sum(sums.entries, where=sums.work > 0))


def _review(old: Rates, sums: Sums, steps: jax.Array) -> Rates:
    """The next rates, from the sums of a move δ that took this many steps."""
    new = _accumulated(old, sums, steps)
    # Near 1 for a leaf that is far from its start, beside the start's size. It is taken by
    # leaf, since a small adapter in a large model must be judged by its own size.
    travel = divide(sums.distance, hypot(sums.start, sums.distance))
    # Trained weights have much to lose, so there a rise needs more than chance evidence.
    least = _weighted(travel**2, jnp.where(_is_new_head(sums), 0, sums.work))
    confidence = jnp.clip(divide(new.score, new.noise) - _CHANCE, least, 1)

    evidence = divide(divide(old.window.slope, old.window.steps), new.work)
    credit = old.debt + steps * jnp.clip(_GAIN * evidence, -_FASTEST, _FASTEST)
    mean_travel = _weighted(travel**2, sums.work)
    shared = _shared_rate(old, new, sums, confidence * credit, mean_travel)
    # Evidence against a rise outlasts an overshoot, so a rate that fell on it would
    # collapse. It only delays the next rise, which sorted data needs.
    new = new._replace(shared=shared, debt=jnp.clip(credit, -steps * _FASTEST, 0))
    # A base such as Adam takes long steps for a leaf that begins late, so that warms up.
    warm_up = root(divide(jnp.maximum(new.age, 1), jnp.max(new.age)))
    own = _own_rates(new, sums, steps, jnp.maximum(confidence, travel))
    of_leaves = jnp.maximum(_within_size(new, sums) * warm_up, own)
    return new._replace(of_leaves=of_leaves, boost=_boost(old, new, steps))


def _weighted(x: jax.Array, weights: jax.Array) -> jax.Array:
    return divide(jnp.sum(weights * x), jnp.sum(weights))


def _within_size(rates: Rates, sums: Sums) -> jax.Array:
    """The shared rate under each leaf's own ceiling, since their units may differ.

    The shared rate may be above its own ceiling, which only stops a rise. So may these.
    """
    totals, walks = hypot(sums.start, sums.distance), _walks(rates)
    ceilings = divide(jnp.maximum(divide(totals, sums.entries), 1), _CAUTION * walks)
    walk = _mean(rates, sums, sums.entries * walks)
    excess = divide(rates.shared * _CAUTION * walk, _mean(rates, sums, totals))
    limited = jnp.minimum(rates.shared, ceilings * jnp.maximum(excess, 1))
    return jnp.where(ceilings > 0, limited, rates.shared)


def _accumulated(old: Rates, sums: Sums, steps: jax.Array) -> Rates:
    """The running sums after this review, with an empty window."""
    # Weighting by the gradient leaves out dead units, which would raise the ceiling.
    update_size = divide(divide(sums.work, sums.gradient), steps * old.of_leaves)
    distance = jnp.sum(sums.distance)
    return old._replace(
        age=old.age + steps * ((old.age > 0) | (sums.work > 0)),
        path=hypot(old.path, root(steps) * update_size),
        gradients=hypot(old.gradients, root(steps) * sums.gradient),
        work=old.work + jnp.sum(sums.work),
        score=old.score + divide(old.window.score, distance),
        noise=hypot(old.noise, divide(old.window.noise, distance)),
        farthest=jnp.maximum(old.farthest, distance),
        window=jax.tree.map(jnp.zeros_like, old.window),
    )


def _mean(rates: Rates, sums: Sums, totals: jax.Array) -> jax.Array:
    """The mean over the entries of the leaves that have begun, given each leaf's total."""
    begun = rates.age > 0
    return divide(jnp.sum(totals, where=begun), jnp.sum(sums.entries, where=begun))


def _walks(rates: Rates) -> jax.Array:
    """How far a random walk with each leaf's steps strays, at a rate of 1.

    The logarithm allows for its farthest excursion, and anneals a base with no schedule.
    """
    time = rates.age / _HORIZON
    return rates.path * root(divide(1, time) + jnp.log(jnp.e + time))


def _shared_rate(
    old: Rates, new: Rates, sums: Sums, rise: jax.Array, travel: jax.Array
) -> jax.Array:
    """Falls as AdaGrad's rate does, and then rises by exp(rise), up to the ceiling."""
    before, walk = (_mean(x, sums, sums.entries * _walks(x)) for x in (old, new))
    rate = old.shared * jnp.where((before > 0) & (walk > before), divide(before, walk), 1)
    size = hypot(_mean(new, sums, sums.start), _mean(new, sums, sums.distance))
    # This holds even while the steps agree, as those of a GAN do before it loses its modes.
    ceiling = divide(hypot(size, _LEAST_SIZE * travel), _CAUTION * walk)
    # Steps longer than the progress made so far have not been shown to help.
    progress = divide(divide(old.window.slope, old.window.steps), jnp.sum(sums.gradient))
    update_size = _mean(new, sums, sums.entries * divide(new.path, root(new.age)))
    ceiling = jnp.minimum(ceiling, _STRIDE * divide(progress, update_size))
    return jnp.maximum(rate, jnp.minimum(rate * jnp.exp(rise), ceiling))


def _own_rates(
    rates: Rates, sums: Sums, steps: jax.Array, confidence: jax.Array
) -> jax.Array:
    """Each leaf's own rate. It rises while δ still points downhill, up to size/path."""
    change = divide(sums.descent, sums.work) - _AGREEMENT
    # On separable data the gradient fades and never turns, so a weak one earns a slow rise.
    strength = jnp.minimum(divide(root(rates.age) * sums.gradient, rates.gradients), 1)
    change = jnp.minimum(change, confidence * root(strength) * change)
    rate = rates.of_leaves * jnp.exp(steps * _FASTEST * change)

    def cap(distance: jax.Array | float) -> jax.Array:
        return divide(divide(hypot(sums.start, distance), sums.entries), rates.path)

    # An overshoot adds distance, and the way back is downhill. So while the evidence is
    # against longer steps, distance earns no rise, or each overshoot would feed the next.
    held = jnp.minimum(rate, jnp.maximum(rates.of_leaves, cap(0.0)))
    return jnp.minimum(jnp.where(rates.debt < 0, held, rate), cap(sums.distance))


def _boost(old: Rates, new: Rates, steps: jax.Array) -> jax.Array:
    """The factor on the gradients. It grows with the distance, and otherwise decays.

    A higher rate would also speed up a base that has slowed, but it would blow up the
    coordinates that have not.
    """
    progress = jnp.clip(divide(new.farthest, old.farthest), 1, 2)
    fade = 1 - divide(steps, jnp.clip(jnp.max(new.age), 2 * steps, _BOOST_WINDOW))
    return jnp.maximum(old.boost * progress**_BOOST_POWER * fade, 1)
