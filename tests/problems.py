"""Small seeded problems on which a heuristic once lost a run."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from sklearn.datasets import load_digits

import pfmd_optax as pfmd


def tuned_adam(steps, make=optax.adam, **options):
    return pfmd.tuned(make(optax.cosine_decay_schedule(1.0, steps), **options))


def train(optimizer, params, stream, loss):
    """The last parameters and the losses. `update` gets the loss, as some chains need."""

    def body(carry, item):
        value, grads = jax.value_and_grad(loss)(carry[0], item)
        updates, state = optimizer.update(grads, carry[1], carry[0], value=value)
        return (optax.apply_updates(carry[0], updates), state), value

    params, optimizer = (
        jax.tree.map(jnp.asarray, params),
        optax.with_extra_args_support(optimizer),
    )
    (params, _), losses = jax.lax.scan(body, (params, optimizer.init(params)), stream)
    return params, losses


def layers(rng, *widths):
    return [
        (rng.normal(0, n**-0.5, (n, m)), np.zeros(m)) for n, m in itertools.pairwise(widths)
    ]


def network(params, x, activation=jax.nn.relu):
    for w, b in params[:-1]:
        x = activation(x @ w + b)
    return x @ params[-1][0] + params[-1][1]


def small_target(x):
    return jnp.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + jnp.abs(x[:, 3])


def small_loss(params, x, noise=0.0):
    return jnp.mean((network(params, x)[:, 0] - small_target(x) - noise) ** 2)


def small_net(optimizer):
    """The test loss after 3,000 fresh batches."""
    rng = np.random.default_rng(0)
    params, _ = train(
        optimizer, layers(rng, 8, 32, 32, 1), rng.normal(size=(3000, 32, 8)), small_loss
    )
    return small_loss(params, rng.normal(size=(4000, 8)))


def digits():
    """Pixels from 0 to 1 and labels, shuffled. The first 1,400 are for training."""
    x, y = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(y))
    return jnp.asarray(x[order] / 16), jnp.asarray(y[order])


def non_negative_least_squares(optimizer):
    """The excess loss. About half of the 20 true weights are out of bounds."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2000, 20))
    y = x @ rng.normal(size=20) + rng.normal(0, 0.1, 2000)

    def loss(w, rows):
        return optax.l2_loss(jnp.asarray(x)[rows] @ w, jnp.asarray(y)[rows]).mean()

    found, _ = train(optimizer, np.zeros(20), rng.integers(2000, size=(3000, 32)), loss)
    return loss(found, slice(None)) - loss(scipy.optimize.nnls(x, y)[0], slice(None))


def regression(rows, seed=0):
    """y = x · (2, −1, 3) + 0.1 · noise, where the first two features are correlated."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 3))
    x[:, 1] = 0.9 * x[:, 0] + 0.19**0.5 * x[:, 1]
    return np.float32(x), np.float32(x @ [2, -1, 3] + rng.normal(0, 0.1, rows))


def squared(w, example):
    return (example[0] @ w - example[1]) ** 2


def absolute(w, example):
    return abs(example[0] @ w - example[1])
