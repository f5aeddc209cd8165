import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax.training.train_state import TrainState

import pfmd_optax as pfmd

X = np.random.default_rng(0).normal(size=(64, 4)).astype(np.float32)
Y = np.tanh(X[:, :2]) + 1

pytestmark = pytest.mark.parametrize(
    "optimizer",
    [pfmd.tuned(optax.adamw(1.0)), pfmd.average(pfmd.scale_free(rho=0.0, norm="leaf"))],
    ids=["tuned", "average"],
)


def error(predictions):
    return optax.l2_loss(predictions, Y).mean()


def test_linen(optimizer):
    model = nn.Sequential([nn.Dense(8), nn.tanh, nn.Dense(2)])
    params = model.init(jax.random.key(0), X)
    state = TrainState.create(apply_fn=model.apply, params=params, tx=optimizer)
    gradient = jax.grad(lambda params: error(model.apply(params, X)))
    train = jax.jit(lambda state: state.apply_gradients(grads=gradient(state.params)))
    for _ in range(300):
        state = train(state)
    assert error(model.apply(state.params, X)) < 0.1 * error(model.apply(params, X))
    assert pfmd.diagnostics(state).steps == 300


@pytest.mark.slow
def test_nnx(optimizer, nnx):
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(
        nnx.Linear(4, 8, rngs=rngs), nnx.tanh, nnx.Linear(8, 2, rngs=rngs)
    )
    trainer, before = nnx.Optimizer(model, optimizer, wrt=nnx.Param), error(model(X))

    @nnx.jit
    def train(model, trainer):
        trainer.update(model, nnx.grad(lambda model: error(model(X)))(model))

    for _ in range(300):
        train(model, trainer)
    assert error(model(X)) < 0.1 * before
    found = pfmd.diagnostics(trainer.opt_state)
    assert found.steps == 300
    if found.learning_rate is None:
        nnx.update(model, pfmd.averaged_params(trainer.opt_state))
        assert error(model(X)) < 0.5 * before


@pytest.mark.slow
def test_equinox(optimizer):
    model = eqx.nn.MLP(4, 2, 8, 1, jnp.tanh, key=jax.random.key(0))
    state, before = (
        optimizer.init(eqx.filter(model, eqx.is_array)),
        error(jax.vmap(model)(X)),
    )

    @eqx.filter_jit
    def train(model, state):
        gradient = eqx.filter_grad(lambda model: error(jax.vmap(model)(X)))(model)
        updates, state = optimizer.update(gradient, state, model)
        return eqx.apply_updates(model, updates), state

    for _ in range(300):
        model, state = train(model, state)
    assert error(jax.vmap(model)(X)) < 0.1 * before
