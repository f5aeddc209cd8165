"""Real pretrained models, cut in depth and fine-tuned in four ways.

KerasHub loads them from the Hugging Face hub. Dropout is off, and batch norm keeps its
stored statistics.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks import data, models
from benchmarks.suites.supervised import network, softmax
from benchmarks.task import Run, Task, fit

_STEPS, _BATCH, _EXAMPLES = 200, 8, 1500
_TOKENS, _LAYERS, _RANK = 24, 2, 4


class Encoder(NamedTuple):
    """A model with no head, and the data to fine-tune it on.

    Attributes:
        weights: The trained arrays, by name.
        features: Takes such weights and a batch.
        table: Inputs and labels.
    """

    weights: dict[str, Any]
    features: Callable[[dict[str, Any], jax.Array], jax.Array]
    table: data.Table


def _keras() -> Any:
    os.environ["KERAS_BACKEND"] = "jax"
    import keras
    import keras_hub

    return keras, keras_hub.models.Backbone


def _as_function(model: Any) -> tuple[dict[str, Any], Callable[..., Any]]:
    weights = {x.path: np.asarray(x) for x in model.trainable_variables}
    fixed = [np.asarray(x) for x in model.non_trainable_variables]
    return weights, lambda new, x: model.stateless_call(
        [new[k] for k in weights], fixed, x
    )[0]


@functools.cache
def _text(name: str, source: str) -> Encoder:
    """Its first layers, with only the embeddings that the texts use."""
    import tokenizers

    tokenizer = tokenizers.Tokenizer.from_pretrained(name).compile()
    texts, labels = data.reviews(source, _EXAMPLES)

    def encode(text: str) -> list[int]:
        """The first token and the last few, which hold the verdict. 0 is padding."""
        first, *rest = filter(None, tokenizer.encode(" ".join(text.split()[-_TOKENS:])).ids)
        return [first, *rest[1 - _TOKENS :], *[0] * _TOKENS][:_TOKENS]

    used, ids = np.unique([[0] * _TOKENS, *map(encode, texts)], return_inverse=True)
    whole = _keras()[1].from_preset(f"hf://{name}", num_layers=_LAYERS)
    sizes = {"vocabulary_size": len(used), "max_sequence_length": _TOKENS}
    model = type(whole).from_config(whole.get_config() | sizes)
    tokens, positions, *rest = whole.get_weights()
    model.set_weights([tokens[used], positions[:_TOKENS], *rest])
    weights, call = _as_function(model)

    def features(weights: dict[str, Any], ids: jax.Array) -> jax.Array:
        mask = ids > 0
        inputs = {"token_ids": ids, "padding_mask": mask, "segment_ids": 0 * ids}
        states = call(weights, {k: inputs[k] for k in model.input})
        states = states["sequence_output"] if isinstance(states, dict) else states
        return jnp.mean(states, axis=1, where=mask[..., None])

    return Encoder(weights, features, (ids.reshape(-1, _TOKENS)[1:], labels))


@functools.cache
def _image(name: str, level: str, source: str) -> Encoder:
    """Its stages up to this level, on gray images that are enlarged to 32×32."""
    keras, backbone = _keras()
    whole = backbone.from_preset(f"hf://{name}")
    weights, call = _as_function(keras.Model(whole.input, whole.pyramid_outputs[level]))
    pixels, labels = data.classes(source)
    rows = np.random.default_rng(0).permutation(len(labels))[:_EXAMPLES]
    side = round(pixels.shape[1] ** 0.5)
    images = (pixels[rows] / pixels.max() - 0.45).reshape(-1, side, side, 1) / 0.225

    def features(weights: dict[str, Any], images: jax.Array) -> jax.Array:
        images = jax.image.resize(images, (len(images), 32, 32, 3), "linear")
        return call(weights, images).mean(axis=(1, 2))

    return Encoder(weights, features, (images, labels[rows]))


def _factors(rng: np.random.Generator, name: str, shape: tuple[int, ...]) -> Any:
    """The second is zero. An attention kernel has its heads on an axis of their own."""
    inputs = shape[0] if name.endswith(("query/kernel", "value/kernel")) else None
    inputs = inputs or int(np.prod(shape[:-1]))
    outputs = int(np.prod(shape)) // inputs
    return rng.normal(0, inputs**-0.5, (inputs, _RANK)), np.zeros((_RANK, outputs))


def _task(name: str, load: Callable[[], Encoder], mode: str) -> Task:
    def logits(params: Any, x: jax.Array, frozen: dict[str, Any]) -> jax.Array:
        weights = params["body"]
        if mode == "adapter":
            shifts = {k: (a @ b).reshape(frozen[k].shape) for k, (a, b) in weights.items()}
            weights = frozen | {k: frozen[k] + shift for k, shift in shifts.items()}
        return models.linear(params["head"], load().features(weights, x))

    def objective(params: Any, item: Any, parts: Any) -> jax.Array:
        (step, rows), (x, y) = item, parts["train"]
        if mode == "late unfreezing":
            held = {**params, "body": jax.lax.stop_gradient(params["body"])}
            params = optax.tree.where(step < _STEPS // 3, held, params)
        return softmax(logits(params, x[rows], parts["frozen"]), y[rows]).mean()

    def score(params: Any, parts: Any) -> jax.Array:
        x, y = parts["test"]
        return softmax(logits(params, x, parts["frozen"]), y).mean()

    def init(rng: np.random.Generator) -> Any:
        weights, features, (x, y) = load()
        width = jax.eval_shape(features, weights, x[:1]).shape[1]
        if mode == "adapter":
            adapted = ("query/kernel", "value/kernel", "conv/kernel")
            weights = {
                k: _factors(rng, k, x.shape)
                for k, x in weights.items()
                if k.endswith(adapted)
            }
        size = 0.0 if mode == "head of zeros" else 0.02
        head = {"w": rng.normal(0, size, (width, y.max() + 1)), "b": np.zeros(y.max() + 1)}
        return {"body": weights, "head": head}

    def draw(rng: np.random.Generator) -> Run:
        run = network("", init, models.linear, softmax, load().table, _STEPS, _BATCH).draw(
            rng
        )
        parts = {"frozen": load().weights if mode == "adapter" else None, **run.data}
        return run._replace(data=parts, stream=(np.arange(_STEPS), run.stream))

    rates = (-5, -4) if mode == "adapter" else (-7, -6)
    return Task(f"{name}, {mode}", fit(objective, score), draw, seeds=1, first_rates=rates)


def tasks() -> dict[str, list[Task]]:
    minilm = functools.partial(_text, "sentence-transformers/all-MiniLM-L6-v2")
    distilbert = functools.partial(_text, "distilbert/distilbert-base-uncased")
    resnet = functools.partial(_image, "timm/resnet18.a1_in1k")
    encoders = {
        "tuning": {
            "MiniLM on IMDb": lambda: minilm("imdb"),
            "ResNet-18 on digits": lambda: resnet("P3", "digits"),
        },
        "held-out": {
            "DistilBERT on Rotten Tomatoes": lambda: distilbert("rotten_tomatoes"),
            "ResNet-18 on MNIST": lambda: resnet("P4", "MNIST"),
        },
    }
    return {
        half: [
            _task(name, load, mode)
            for name, load in chosen.items()
            for mode in ("all weights", "head of zeros", "late unfreezing", "adapter")
        ]
        for half, chosen in encoders.items()
    }
