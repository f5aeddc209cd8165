"""Small models as plain functions of a parameter tree."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Params = Any


def linear(params: Params, x: jax.Array) -> jax.Array:
    return x @ params["w"] + params["b"]


def _init_dense(rng: np.random.Generator, inputs: int, outputs: int) -> Params:
    return {"w": rng.normal(0, inputs**-0.5, (inputs, outputs)), "b": np.zeros(outputs)}


def init_mlp(rng: np.random.Generator, *widths: int) -> Params:
    return [_init_dense(rng, *pair) for pair in itertools.pairwise(widths)]


def mlp(params: Params, x: jax.Array, activation: Any = jax.nn.relu) -> jax.Array:
    for layer in params[:-1]:
        x = activation(linear(layer, x))
    return linear(params[-1], x)


def tanh_mlp(params: Params, x: jax.Array) -> jax.Array:
    return mlp(params, x, jnp.tanh)


def init_cnn(rng: np.random.Generator, channels: int = 16) -> Params:
    """Three stride-2 convolutions of width 3 on a signal of length 40."""
    layers = [_init_dense(rng, 3 * n, channels) for n in (1, channels, channels)]
    return [*layers, _init_dense(rng, 5 * channels, 10)]


def cnn(params: Params, x: jax.Array) -> jax.Array:
    x = x[..., None]
    for layer in params[:-1]:
        padded = jnp.pad(x, ((0, 0), (1, 0), (0, 0)))
        patches = [padded[:, :-1:2], padded[:, 1::2], padded[:, 2::2]]
        x = jax.nn.relu(linear(layer, jnp.concatenate(patches, -1)))
    return linear(params[-1], x.reshape(len(x), -1))


def init_transformer(
    rng: np.random.Generator, context: int, tokens: int, width: int = 32
) -> Params:
    blocks = [
        {
            "qkv": _init_dense(rng, width, 3 * width),
            "out": _init_dense(rng, width, width),
            "mlp": init_mlp(rng, width, 2 * width, width),
        }
        for _ in range(2)
    ]
    return {
        "tokens": rng.normal(0, 0.1, (tokens, width)),
        "positions": rng.normal(0, 0.1, (context, width)),
        "blocks": blocks,
        "head": _init_dense(rng, width, tokens),
    }


def transformer(params: Params, tokens: jax.Array) -> jax.Array:
    x = params["tokens"][tokens] + params["positions"]
    for block in params["blocks"]:
        qkv = linear(block["qkv"], jax.nn.standardize(x))
        q, k, v = jnp.split(qkv.reshape(*tokens.shape, 6, -1), 3, axis=2)
        mixed = jax.nn.dot_product_attention(q, k, v, is_causal=True)
        x = x + linear(block["out"], mixed.reshape(x.shape))
        x = x + mlp(block["mlp"], jax.nn.standardize(x))
    return linear(params["head"], jax.nn.standardize(x))
