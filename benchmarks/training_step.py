"""One whole training step of a small Flax transformer: its time, and its compile time."""

import statistics
from typing import Any

import flax.linen as nn
import jax
import numpy as np
import optax

from benchmarks import report, speed

_TOKENS, _WIDTH, _LAYERS, _BATCH = 256, 128, 12, (8, 64)


class Transformer(nn.Module):
    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        x, mask = nn.Embed(_TOKENS, _WIDTH)(tokens), nn.make_causal_mask(tokens)
        for _ in range(_LAYERS):
            x += nn.MultiHeadAttention(4)(nn.LayerNorm()(x), mask=mask)
            x += nn.Dense(_WIDTH)(nn.gelu(nn.Dense(4 * _WIDTH)(nn.LayerNorm()(x))))
        return nn.Dense(_TOKENS)(nn.LayerNorm()(x))


def _loss(params: Any, tokens: jax.Array) -> jax.Array:
    logits: Any = Transformer().apply(params, tokens[:, :-1])
    return optax.softmax_cross_entropy_with_integer_labels(logits, tokens[:, 1:]).mean()


def _runner(optimizer: optax.GradientTransformation, tokens: jax.Array) -> speed.Runner:
    params, step = Transformer().init(jax.random.key(0), tokens), speed.stepper(optimizer)
    return speed.Runner.build(
        lambda carry, x: step(carry, jax.grad(_loss)(carry[0], x)),
        (params, optimizer.init(params)),
        tokens,
    )


if __name__ == "__main__":
    batch = jax.random.randint(jax.random.key(0), (_BATCH[0], _BATCH[1] + 1), 0, _TOKENS)
    # Plain SGD stands for the step with no optimizer.
    optimizers = {"sgd": optax.sgd(1e-3)}
    optimizers |= {k: speed.ours()[k] for k in ("adam", "tuned(adam)", "tracking")}
    runners = {name: _runner(optimizer, batch) for name, optimizer in optimizers.items()}
    for i in range(60):
        for name in np.random.default_rng(i).permutation(list(runners)):
            runners[name].run(batch)
    times = {name: statistics.mean(x.seconds[10:]) for name, x in runners.items()}
    adam = runners["adam"].compile_seconds
    rows = [
        [
            name,
            f"{1e3 * times[name]:.1f}",
            f"{1 - times['sgd'] / times[name]:.0%}",
            f"{x.compile_seconds:.1f}",
            f"{x.compile_seconds / adam:.1f}",
        ]
        for name, x in runners.items()
    ]
    header = ["", "ms a step", "share above SGD", "compile, s", "compile"]
    report.machine()
    report.table("training step", header, rows)
