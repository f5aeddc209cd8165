"""The baselines, the peers and our optimizers in each suite."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import optax
from optax import contrib

import pfmd_optax as pfmd
from benchmarks import schedule_free_plus
from benchmarks.filters import FILTERS
from benchmarks.task import Task

Optimizer: TypeAlias = optax.GradientTransformation
Build = Callable[[Any, Task], Optimizer]


class Contender(NamedTuple):
    """An optimizer with nothing tuned.

    Attributes:
        build: Takes a bound on the gradients, which few use, and the task.
        against: The baselines whose best it is compared with.
        ours: Whether it is from this package. Only the others' results are cached.
        bounded: Whether it reads the bound, and with it the number of steps.
        padded: False if its cost or its rule depends on the number of weights.
    """

    build: Build
    against: tuple[str, ...]
    ours: bool = False
    bounded: bool = False
    padded: bool = True


def _cosine(rate: Any, task: Task) -> optax.Schedule:
    shape = optax.cosine_decay_schedule(1.0, task.steps)
    return lambda step: rate * shape(step)


def _sgd(rate: Any, task: Task) -> Optimizer:
    decay = optax.add_decayed_weights(task.decay)
    return optax.chain(optax.trace(0.9), decay, optax.scale_by_learning_rate(rate))


def _adam(rate: Any, task: Task) -> Optimizer:
    return optax.adamw(rate, weight_decay=task.decay) if task.decay else optax.adam(rate)


def _scheduled(make: Build) -> Build:
    return lambda rate, task: make(_cosine(rate, task), task)


BASELINES: dict[str, Build] = {
    "SGD": lambda rate, _: optax.sgd(rate),
    "AdaGrad": lambda rate, _: optax.adagrad(rate, 0.0, eps=1e-30),
    "Adam": _adam,
    "Adam, cosine": _scheduled(_adam),
    "AdamW": _scheduled(lambda r, task: optax.adamw(r, weight_decay=task.decay or 0.01)),
    "Muon": _scheduled(
        lambda r, task: contrib.muon(
            r, weight_decay=task.decay, adam_weight_decay=task.decay
        )
    ),
    "Lion": _scheduled(lambda r, task: optax.lion(r, weight_decay=task.decay)),
    "momentum": _scheduled(_sgd),
}
_ONLINE, _COSINE = ("SGD", "AdaGrad", "Adam"), ("Adam, cosine",)


def _clipped(name: str, longest: float) -> Build:
    clip = optax.clip_by_global_norm(longest)
    return lambda rate, task: optax.chain(clip, BASELINES[name](rate, task))


_CLIPPED = {f"{x}, clipped to {n}": _clipped(x, n) for x in _ONLINE for n in (1, 10)}
BASELINES |= _CLIPPED
# A peer's main setting, and the values from which it gets its best.
SETTINGS: dict[str, tuple[Build, list[float]]] = {
    "DoWG at its best rate": (lambda x, _: contrib.dowg(x), [0.03, 0.1, 0.3, 1, 3, 10]),
    "COCOB at its best alpha": (
        lambda x, _: contrib.cocob(alpha=x),
        [3, 10, 30, 100, 1000],
    ),
}


def _peers(
    schedule: Callable[[Task], Any], against: tuple[str, ...]
) -> dict[str, Contender]:
    peers: dict[str, Callable[[Any, float], Optimizer]] = {
        "COCOB": lambda s, _: optax.chain(
            contrib.cocob(), optax.scale_by_learning_rate(s, flip_sign=False)
        ),
        "DoG": lambda s, _: contrib.dog(s),
        "DoWG": lambda s, _: contrib.dowg(s),
        "Prodigy": lambda s, decay: contrib.prodigy(s, weight_decay=decay),
        "D-Adaptation": lambda s, decay: contrib.dadapt_adamw(s, weight_decay=decay),
        "Mechanic": lambda s, decay: contrib.mechanize(optax.adamw(s, weight_decay=decay)),
    }

    def build(make: Any, _: Any, task: Task) -> Optimizer:
        return make(schedule(task), task.decay)

    return {k: Contender(functools.partial(build, v), against) for k, v in peers.items()}


def _tuned(base: str) -> Contender:
    return Contender(lambda _, task: pfmd.tuned(BASELINES[base](1.0, task)), (base,), True)


def _schedule_free(_: Any, task: Task) -> Optimizer:
    return contrib.schedule_free_adamw(0.0025, task.steps // 50, weight_decay=task.decay)


def _schedule_free_plus(_: Any, task: Task) -> Optimizer:
    """Its authors give 20 as a usual decay, where AdamW's would be 0.1.

    Of warm-ups from 2% to 30% of the run, the longest was best on the tuning half.
    """
    return schedule_free_plus.optimizer(task.steps * 3 // 10, 200 * task.decay)


KALMAN = ("Kalman", "Kalman, scaled noise")
_FILTERS: dict[str, tuple[str, ...]] = {"SGD, AdaGrad or Adam": _ONLINE}
_FILTERS |= {x: (x,) for x in FILTERS if x not in KALMAN}
# For each suite, the peers that are shown at their best settings.
SWEPT_PEERS: dict[str, dict[str, tuple[str, ...]]] = {
    "convex": {"COCOB at its best alpha": ("COCOB at its best alpha",)},
    "drift": {"DoWG at its best rate": ("DoWG at its best rate",)},
    "real": _FILTERS,
    "generated": _FILTERS,
}


def _plain(name: str, against: tuple[str, ...] = _ONLINE) -> dict[str, Contender]:
    return {name: Contender(lambda *_: getattr(pfmd, name)(), against, True)}


def _with_loss(against: tuple[str, ...] = _ONLINE) -> dict[str, Contender]:
    return {"streaming": _plain("streaming", against)["streaming"]._replace(padded=False)}


_REGRESSION = _with_loss(KALMAN) | _plain("tracking", KALMAN) | _plain("adaptive", KALMAN)
CONTENDERS: dict[str, dict[str, Contender]] = {
    "convex": {
        **_with_loss(),
        **_plain("adaptive"),
        **_plain("proven"),
        "proven(shared)": Contender(lambda *_: pfmd.proven(shared=True), _ONLINE, True),
        **_plain("scale_free"),
        **_peers(lambda _: 1.0, _ONLINE),
    },
    "drift": {
        **_with_loss(),
        **_plain("tracking"),
        **_plain("proven_tracking"),
        "dynamic": Contender(
            lambda g, task: pfmd.dynamic(g, task.steps), _ONLINE, True, True
        ),
        **_peers(lambda _: 1.0, _ONLINE),
    },
    "real": _REGRESSION,
    "generated": _REGRESSION,
    "batched": _plain("streaming") | _plain("adaptive"),
    "dirty": _plain("streaming", (*_CLIPPED,)) | _plain("adaptive", (*_CLIPPED,)),
    "sparse": _plain("streaming") | _plain("adaptive"),
    "nonconvex": {
        "tuned(Adam, cosine)": _tuned("Adam, cosine"),
        **{f"tuned({x})": _tuned(x) for x in ("Adam", "AdamW", "Muon", "Lion", "momentum")},
        **_plain("tracking", _COSINE),
        **_peers(functools.partial(_cosine, 1.0), _COSINE),
        "Schedule-Free": Contender(_schedule_free, _COSINE),
        "ScheduleFree+": Contender(_schedule_free_plus, _COSINE),
    },
}
