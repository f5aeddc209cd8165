"""How `tuned` chooses its rate, from a few sums. Lengths are L1 norms."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from pfmd_optax._core.numerics import divide

_GAIN = 1.25  # From evidence to the rate's logarithm. Above 1, a tiny rate always grows.
_FASTEST = 0.25  # The most that the logarithm changes in a step.
_DEBT = 1.5  # The most evidence against a rise that is remembered.
_CAUTION = 2.5  # The parameters' size over the length of a random walk with our steps.
_ANNEALING = 0.1  # For bases with no schedule, the rate also falls as this power of time.
_UPHILL, _UPHILL_DELAY = 1.5, 10.0  # A step uphill at review n costs a share 1.5/(n + 10).
_TREND_WINDOW = 5  # In reviews.
_BOOST_POWER = 20  # The boost may grow as this power of the distance.
_BOOST_WINDOW = 1000  # It fades in this many steps, so the base's own terms count in full.


class Survey(NamedTuple):
    """Sums over the coordinates that have moved, with g in units of the hint.

    Attributes:
        pace: The length of the base's update u.
        descent: −⟨g, u⟩.
        onward: −⟨g, w⟩, for the offset w from the start.
        distance: The length of w.
        size: The length of the start.
    """

    pace: jax.Array
    descent: jax.Array
    onward: jax.Array
    distance: jax.Array
    size: jax.Array


class Search(NamedTuple):
    """What `tuned` knows about its rate.

    Attributes:
        rate: The learning rate.
        work: The sum of |⟨g, step⟩|, which is −⟨g, w⟩ if the gradient never turned.
        debt: Evidence against a rise, at most 0, to be made up before the next one.
        trend: The running mean of the evidence, from −1 to 1.
        path: The root of the sum of the squared paces.
        top_pace: The largest pace.
        farthest: The largest distance.
        boost: The factor on the gradients that the base sees, 1 or more.
        reviews: The number of surveys counted.
    """

    rate: jax.Array
    work: jax.Array
    debt: jax.Array
    trend: jax.Array
    path: jax.Array
    top_pace: jax.Array
    farthest: jax.Array
    boost: jax.Array
    reviews: jax.Array


def begin(rate: jax.Array) -> Search:
    zeros: Any = (jnp.zeros_like(rate) for _ in range(6))
    return Search._make([rate, *zeros, jnp.ones_like(rate), jnp.zeros((), jnp.int32)])


def slowdown(path: jax.Array, reviews: jax.Array) -> jax.Array:
    """What a length is divided by to give a rate."""
    return _CAUTION * path * jnp.maximum(reviews, 1).astype(path.dtype) ** _ANNEALING


def before_moving(search: Search, seen: Survey) -> Search:
    """Keeps the very first step well below the parameters' size, if they have one."""
    ceiling = divide(seen.size, slowdown(seen.pace, search.reviews))
    rate = jnp.where(ceiling > 0, jnp.minimum(search.rate, ceiling), search.rate)
    return search._replace(rate=rate)


def review(search: Search, seen: Survey, steps: jax.Array) -> Search:
    """The search after a survey that stands for this many steps."""
    reviews = jnp.asarray(optax.safe_increment(search.reviews))
    path = jnp.hypot(search.path, jnp.sqrt(steps) * seen.pace)
    # A base that moves uphill has overshot, so that step counts for more.
    path *= jnp.where(seen.descent < 0, 1 + _UPHILL / (reviews + _UPHILL_DELAY), 1)
    top_pace = jnp.maximum(search.top_pace, seen.pace)

    # Would the loss be lower had every step, this one too, been longer?
    effort = search.rate * jnp.abs(seen.descent)
    work = search.work + steps * effort
    evidence = divide(seen.onward + effort, work)
    credit = search.debt + steps * jnp.clip(_GAIN * evidence, -_FASTEST, _FASTEST)
    window = jnp.minimum(reviews, _TREND_WINDOW)
    trend = search.trend + (jnp.clip(evidence, -1, 1) - search.trend) / window

    # Noise must not carry the parameters away, but a straight run may go far and fast.
    size = jnp.hypot(seen.size, seen.distance)
    straight = (jnp.maximum(trend, 0) * divide(seen.distance, size)) ** 2
    ceiling = jnp.maximum(
        divide(size, slowdown(path, reviews)), straight * divide(seen.distance, top_pace)
    )

    # With no rise, the rate falls as AdaGrad's does.
    fall = divide(slowdown(search.path, search.reviews), slowdown(path, reviews))
    rate = search.rate * jnp.where(search.path > 0, fall, 1)
    rate = jnp.maximum(rate, jnp.minimum(rate * jnp.exp(credit), ceiling))

    # Gradients that shrink on the way are boosted, but not those that shrink on arrival.
    progress = jnp.clip(divide(seen.distance, search.farthest), 1, 2)
    return Search(
        rate=rate,
        work=work,
        debt=jnp.clip(credit, -_DEBT, 0),
        trend=trend,
        path=path,
        top_pace=top_pace,
        farthest=jnp.maximum(search.farthest, seen.distance),
        boost=jnp.maximum(
            search.boost * progress**_BOOST_POWER * (1 - steps / _BOOST_WINDOW), 1
        ),
        reviews=reviews,
    )
