"""PPO on gymnax, with one optimizer for the actor and the critic."""

from typing import Any

import gymnax
import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks import models
from benchmarks.task import Run, Task, learn

_ENVIRONMENTS, _ROLLOUTS, _LENGTH = 8, 80, 64
_EPOCHS, _BATCHES = 4, 4
_DISCOUNT, _TRACE, _CLIP = 0.99, 0.95, 0.2


def _policy(params: Any, seen: jax.Array) -> jax.Array:
    return jax.nn.log_softmax(models.tanh_mlp(params["actor"], seen))


def _value(params: Any, seen: jax.Array) -> jax.Array:
    return models.tanh_mlp(params["critic"], seen)[..., 0]


def _loss(params: Any, batch: Any) -> jax.Array:
    seen, chosen, old, advantage, target = batch
    logs = _policy(params, seen)
    ratio = jnp.exp(jnp.sum(chosen * (logs - old), axis=1))
    advantage = jax.nn.standardize(advantage)
    gain = jnp.minimum(ratio * advantage, ratio.clip(1 - _CLIP, 1 + _CLIP) * advantage)
    entropy = -jnp.sum(jnp.exp(logs) * logs, axis=1)
    return jnp.mean(0.25 * (_value(params, seen) - target) ** 2 - gain - 0.01 * entropy)


def _advantages(rewards: jax.Array, ended: jax.Array, values: jax.Array) -> jax.Array:
    def back(later: jax.Array, item: Any) -> tuple[jax.Array, jax.Array]:
        now = item[0] + _TRACE * item[1] * later
        return now, now

    kept = _DISCOUNT * ~ended
    errors = rewards + kept * values[1:] - values[:-1]
    return jax.lax.scan(back, jnp.zeros(_ENVIRONMENTS), (errors, kept), reverse=True)[1]


def task(name: str) -> Task:
    """The score is minus the mean return of an episode in the last quarter of training."""
    environment, physics = gymnax.make(name)

    def play(params: Any, world: Any, keys: jax.Array) -> Any:
        def act(world: Any, keys: jax.Array) -> Any:
            logs = _policy(params, world[0])
            action = jax.random.categorical(keys[0], logs)
            step = jax.vmap(environment.step, (0, 0, 0, None))
            seen, state, reward, *ends, _ = step(keys[1:], world[1], action, physics)
            chosen = jax.nn.one_hot(action, environment.num_actions)
            return (seen, state), (
                world[0],
                chosen,
                logs,
                reward,
                jnp.any(jnp.stack(ends), 0),
            )

        return jax.lax.scan(act, world, keys)

    def train(optimizer: optax.GradientTransformation, run: Run) -> jax.Array:
        def step(carry: Any, batch: Any) -> Any:
            return learn(optimizer, carry, _loss, batch, longest=0.5)

        def rollout(carry: Any, item: Any) -> Any:
            (params, state), world = carry
            world, (seen, chosen, logs, rewards, ended) = play(params, world, item[0])
            values = _value(params, jnp.concatenate([seen, world[0][None]]))
            advantage = _advantages(rewards, ended, values)
            table = seen, chosen, logs, advantage, advantage + values[:-1]
            stream = [x.reshape(-1, *x.shape[2:])[item[1]] for x in table]
            learner, _ = jax.lax.scan(step, (params, state), stream)
            return (learner, world), (rewards.sum(), ended.sum())

        keys = jax.random.split(jax.random.key(run.data), (_ROLLOUTS + 1, _LENGTH, 9))
        world = jax.vmap(environment.reset, (0, None))(keys[0, 0, 1:], physics)
        carry = (run.params, optimizer.init(run.params)), world
        _, (rewards, episodes) = jax.lax.scan(rollout, carry, (keys[1:], run.stream))
        late = slice(-_ROLLOUTS // 4, None)
        return -(rewards[late].sum() / episodes[late].sum())[None]

    def draw(rng: np.random.Generator) -> Run:
        inputs = environment.observation_space(physics).shape[0]
        actor = models.init_mlp(rng, inputs, 32, 32, environment.num_actions)
        actor[-1]["w"] /= 100
        params = {"actor": actor, "critic": models.init_mlp(rng, inputs, 32, 32, 1)}
        rows = np.tile(np.arange(_ENVIRONMENTS * _LENGTH), (_ROLLOUTS * _EPOCHS, 1))
        stream = rng.permuted(rows, axis=1).reshape(_ROLLOUTS, _EPOCHS * _BATCHES, -1)
        return Run(params, rng.integers(2**31), stream, _ROLLOUTS * _EPOCHS * _BATCHES)

    return Task(f"PPO, {name}", train, draw, seeds=5, floor=100.0)
