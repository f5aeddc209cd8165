"""Trains a classifier of scikit-learn's digits with no learning rate.

Run `python -m pfmd_optax.demo`. It needs the `demo` extra.
"""

import argparse
import importlib.util
import pathlib
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import pfmd_optax as pfmd

_EPOCHS, _BATCH = 20, 16
_RATES = 10 ** np.arange(-4, 0.1, 0.5)
_Examples = tuple[jax.Array, jax.Array]


class _Result(NamedTuple):
    train_loss: jax.Array
    held_out_losses: jax.Array
    accuracy: jax.Array


def _load() -> tuple[_Examples, _Examples, _Examples]:
    """The training set, its batches, and the held-out set."""
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    rng = np.random.default_rng(0)
    held_out, train = np.split(rng.permutation(len(labels)), [357])
    batches = np.concatenate([rng.permutation(train) for _ in range(_EPOCHS)])

    def take(rows: np.ndarray) -> _Examples:
        return jnp.asarray(images[rows] / 16), jnp.asarray(labels[rows])

    return take(train), take(batches.reshape(-1, _BATCH)), take(held_out)


def _logits(params: Any, images: jax.Array) -> jax.Array:
    return images @ params["weights"] + params["bias"]


def _loss(params: Any, examples: _Examples) -> jax.Array:
    logits = _logits(params, examples[0])
    return optax.softmax_cross_entropy_with_integer_labels(logits, examples[1]).mean()


def _train(optimizer: optax.GradientTransformation, data: tuple[_Examples, ...]) -> _Result:
    train, batches, held_out = data
    start = {"weights": jnp.zeros((64, 10)), "bias": jnp.zeros(10)}
    run = pfmd.regret.play(
        optimizer, start, batches, _loss, observe=lambda params, _: _loss(params, held_out)
    )
    correct = _logits(run.params, held_out[0]).argmax(axis=1) == held_out[1]
    return _Result(_loss(run.params, train), run.observed, correct.mean())


def _save_plot(results: dict[str, _Result], path: pathlib.Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4), layout="constrained")
    ax = figure.subplots()
    for name, result in results.items():
        ax.plot(result.held_out_losses, "--" if "Adam" in name else "-", label=name)
    ax.set(xlabel="step", ylabel="held-out loss", yscale="log")
    ax.set_title("Logistic regression on handwritten digits")
    ax.set_yticks([0.1, 0.2, 0.5, 1, 2], ["0.1", "0.2", "0.5", "1", "2"])
    figure.legend(loc="outside right center")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m pfmd_optax.demo", description=__doc__)
    parser.add_argument(
        "--output", type=pathlib.Path, default="pfmd_demo.png", help="the plot's file"
    )
    output = parser.parse_args().output
    if not all(map(importlib.util.find_spec, ("sklearn", "matplotlib"))):
        sys.exit(
            "The demo needs scikit-learn and Matplotlib. Run `pip install scikit-learn "
            "matplotlib`, or `pip install '.[demo]'` in a clone."
        )
    if not output.parent.is_dir():
        parser.error(f"there is no folder {output.parent}")

    data, results = _load(), {}
    steps = len(data[1][0])
    print(f"Logistic regression on 8×8 digits: {_EPOCHS} epochs, {steps} steps.")
    print("Adam has a cosine schedule, both inside `tuned` and alone.\n")
    print(f"{'':28}{'train loss':>12}{'held-out loss':>15}{'held-out accuracy':>19}")

    def adam(rate: Any) -> optax.GradientTransformation:
        cosine = optax.cosine_decay_schedule(1.0, steps)
        return optax.adam(lambda step: rate * cosine(step))

    def show(name: str, result: _Result) -> None:
        results[name] = result
        losses = f"{result.train_loss:12.3f}{result.held_out_losses[-1]:15.3f}"
        print(f"{name:28}{losses}{result.accuracy:19.1%}", flush=True)

    for name, optimizer in {
        "adaptive()": pfmd.adaptive(),
        "proven()": pfmd.proven(),
        "proven(shared=True)": pfmd.proven(shared=True),
        "tuned(adam)": pfmd.tuned(adam(1.0)),
        "paper: scale_free(rho=0)": pfmd.scale_free(rho=0.0),
        "paper: static(2, rho=0)": pfmd.static(2.0, rho=0.0),
        "paper: dynamic(2, T)": pfmd.dynamic(2.0, steps),
        "Adam, default rate 0.001": adam(1e-3),
    }.items():
        show(name, _train(optimizer, data))
    sweep = jax.jit(lambda rate: _train(adam(rate), data))
    tried = {rate: sweep(rate) for rate in _RATES}
    best = min(tried, key=lambda rate: float(tried[rate].held_out_losses[-1]))
    show(f"Adam, best of {len(tried)}: {best:.2g}", tried[best])

    _save_plot(results, output)
    print(f"\nSaved the learning curves to {output}")


if __name__ == "__main__":
    main()
