"""Every public constructor. A line here puts a new one under the contract tests.

Each entry takes the bound on the gradients and `axis_name`, and gives an optimizer that
can go from 1 to 3. Those that need a hint or a guess are given one by `supplied`, and
those that need the loss by `with_loss`.
"""

import jax
import jax.numpy as jnp
import optax
import pytest

import pfmd_optax as pfmd

HORIZON = 2000


def supplied(optimizer, **extra):
    return optax.GradientTransformationExtraArgs(
        optimizer.init, lambda *args, **more: optimizer.update(*args, **extra | more)
    )


def with_loss(optimizer, g, axis_name=()):
    """Passes the quadratic of curvature g/4 that has this gradient, and a least of 0."""

    def update(updates, state, params=None, **extra):
        here = (
            optax.tree.add(state.start, optimizer.learner.offset(state.learner))
            if params is None
            else params
        )

        def term(gradient, p, here):
            move = jnp.where(jnp.isfinite(here), p - here, 0)
            finite = jnp.where(jnp.isfinite(gradient), gradient, 0)
            residual = move + finite.astype(p.dtype) / (g / 4)
            total = jnp.sum((residual.conj() * residual).real)
            split = tuple(x for x in axis_name if x in varying(total))
            return jax.lax.psum(total, split) if split else total

        def loss(p):
            terms = map(term, *map(jax.tree.leaves, (updates, p, here)))
            return g / 8 * sum(terms, jnp.zeros(()))

        try:
            value = loss(optax.tree.cast_like(here, state.start))
        except (TypeError, ValueError):  # The optimizer will name the fault in the tree.
            value = 0.0
        return optimizer.update(
            updates, state, params, **extra | {"value": value, "value_fn": loss}
        )

    return optax.GradientTransformationExtraArgs(optimizer.init, update)


def varying(x):
    kind = jax.typeof(x)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def best_of(g, **kw):
    rates = pfmd.grid(lambda rate: optax.sgd(rate / g), [0.04, 0.4])
    return with_loss(pfmd.best_of(pfmd.static(g, **kw), rates), g, **kw)


def box(params):
    return jax.tree.map(lambda x: x - x.real + x.real.clip(-10, 10), params)


def centered(g, **kw):
    regularizer = pfmd.static_regularizer(g)._replace(inverse=None)
    return pfmd.centered_mirror_descent(regularizer, pfmd.norm_penalty(g / 1e5), **kw)


def radial(g, **kw):
    penalty = pfmd.radial_penalty(lambda radius, norm, seen: (g + norm * radius) / 1e5)
    return pfmd.centered_mirror_descent(pfmd.static_regularizer(g), penalty, **kw)


def grids(g, **kw):
    ours = pfmd.grid(lambda eta: pfmd.dynamic_fixed(g, eta / g, **kw), [0.1, 0.2])
    rates = [i / 40_000 for i in range(33)]  # So many are summed in another way.
    return pfmd.add(ours, pfmd.grid(lambda rate: optax.sgd(rate / g), rates))


def tuned(g, **kw):
    # Without `eps_root`, Adam itself has no derivative at a zero gradient.
    adam = optax.adam(optax.cosine_decay_schedule(1.0, HORIZON), eps_root=1e-16)
    return pfmd.tuned(optax.chain(optax.scale(4 / g), adam), **kw)


CATALOG = {
    "static": lambda g, **kw: pfmd.static(g, **kw),
    "static/leaf": lambda g, **kw: pfmd.static(g, rho=0.25, norm="leaf", **kw),
    "static/coordinate": lambda g, **kw: pfmd.static(g, norm="coordinate", **kw),
    "dynamic": lambda g, **kw: pfmd.dynamic(g, HORIZON, **kw),
    "dynamic_fixed": lambda g, **kw: pfmd.dynamic_fixed(g, 0.2 / g, **kw),
    "hinted": lambda g, **kw: supplied(pfmd.hinted(**kw), hint=g),
    "scale_free": lambda g, **kw: pfmd.scale_free(**kw),
    "optimistic": lambda g, **kw: pfmd.optimistic(g, **kw),
    "centered_mirror_descent": centered,
    "centered_mirror_descent/radial": radial,
    "ader": lambda g, **kw: pfmd.ader(g, HORIZON, **kw),
    "clip_to_hints": lambda g, **kw: pfmd.clip_to_hints(
        pfmd.hinted(norm="coordinate", **kw)
    ),
    "leash": lambda g, **kw: pfmd.leash(
        optax.sgd(0.1 / g, momentum=0.5), norm="leaf", **kw
    ),
    "constrain": lambda g, **kw: pfmd.constrain(pfmd.static(g, **kw), box),
    "add": lambda g, **kw: pfmd.add(pfmd.static(g, **kw), optax.sgd(0.01 / g)),
    "add/grid": grids,
    "lazy": lambda g, **kw: pfmd.lazy(pfmd.static(2 * g, **kw), 2),
    "magnitude_direction": lambda g, **kw: pfmd.magnitude_direction(
        pfmd.static(g), pfmd.ader(g, HORIZON, **kw)
    ),
    "average": lambda g, **kw: pfmd.average(pfmd.static(g, **kw)),
    "incremental": lambda g, **kw: pfmd.incremental(pfmd.static(g, **kw)),
    "proven": lambda g, **kw: pfmd.proven(**kw),
    "proven/shared": lambda g, **kw: pfmd.proven(shared=True, **kw),
    "proven_tracking": lambda g, **kw: pfmd.proven_tracking(**kw),
    "adaptive": lambda g, **kw: pfmd.adaptive(**kw),
    "tracking": lambda g, **kw: pfmd.tracking(**kw),
    "tuned": tuned,
    "best_of": best_of,
    "kalman": lambda g: with_loss(pfmd.kalman(1e-3), g),
    "streaming": lambda g: with_loss(pfmd.streaming(), g),
}
HEURISTICS = ["adaptive", "tracking", "tuned"]
FILTERS = ["kalman", "streaming"]  # They keep a matrix, so their parameters are not split.
WITH_LOSS = ["best_of", *FILTERS]
NOT_GLOBAL = ["static/leaf", "static/coordinate", "clip_to_hints", "leash"]
NOT_GLOBAL += ["proven", "proven/shared", "proven_tracking", "nested"]


def nested(g, **kw):
    """The learners and wrappers that `_PARTS` lacks, behind one adapter."""
    return pfmd.average(
        pfmd.add(
            pfmd.constrain(pfmd.static(g, norm="leaf", **kw), box),
            pfmd.lazy(pfmd.optimistic(2 * g, **kw), 2),
            build("magnitude_direction", g, **kw),
        )
    )


# Most of the tests' time goes to compiling, so each check runs on as few as will do.
# These hold the code of every learner, with each norm.
_PARTS = ["scale_free", "dynamic", "nested", "centered_mirror_descent/radial"]
_PARTS += ["proven/shared", "proven_tracking", *HEURISTICS, "best_of", "kalman"]
# The adapter tells these apart: one is tethered, one follows, and one reads the loss.
_KINDS = ["scale_free", "tuned", "best_of"]


def over(names, without=()):
    """`make test` runs `scale_free`, and `make test-slow` the others."""
    marked = [
        pytest.param(x, marks=() if x == "scale_free" else pytest.mark.slow)
        for x in names
        if x not in without
    ]
    return pytest.mark.parametrize("name", marked)


each = over(CATALOG)
each_part = over(_PARTS)
each_split = over(_PARTS, without=FILTERS)
each_kind = over(_KINDS)
each_heuristic = pytest.mark.parametrize("name", HEURISTICS)


def build(name, lipschitz=4.0, **options):
    return (CATALOG | {"nested": nested})[name](lipschitz, **options)
