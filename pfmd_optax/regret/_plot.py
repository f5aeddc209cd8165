"""A picture of regret under its bound."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike


def plot(
    regret: ArrayLike,
    bound: ArrayLike | None = None,
    *,
    label: str = "regret",
    ax: Any = None,
) -> Any:
    """Draws regret over the rounds, and its bound dashed. It needs the `plot` extra.

    Args:
        regret: The regret after each round. Leading axes, such as seeds, are drawn as
            their mean inside their range.
        bound: The bound after each round. Leading axes are averaged.
        label: The curve's name in the legend.
        ax: The Matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "`regret.plot` needs Matplotlib: run `pip install matplotlib`."
        ) from error

    ax = plt.subplots(layout="constrained")[1] if ax is None else ax
    runs = np.reshape(np.asarray(regret), (-1, np.shape(regret)[-1]))
    rounds = np.arange(1, runs.shape[1] + 1)
    (line,) = ax.plot(rounds, runs.mean(axis=0), label=label)
    color = line.get_color()
    if len(runs) > 1:
        ax.fill_between(rounds, runs.min(axis=0), runs.max(axis=0), color=color, alpha=0.2)
    if bound is not None:
        mean = np.reshape(np.asarray(bound), (-1, len(rounds))).mean(axis=0)
        ax.plot(rounds, mean, "--", color=color, label=f"{label}: bound")
    ax.set(xlabel="round", ylabel="regret")
    ax.legend()
    return ax
