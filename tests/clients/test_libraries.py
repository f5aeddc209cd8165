"""Real libraries, with one of ours in Adam's place. `make test-clients` runs these."""

import dataclasses

import blackjax
import gpjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
import optimistix
import pytest
from dynamax.hidden_markov_model import GaussianHMM
from numpyro import distributions
from numpyro.infer import SVI, Trace_ELBO, autoguide
from sklearn.datasets import load_diabetes

import pfmd_optax as pfmd
from benchmarks.suites import ppo
from tests import manual
from tests.catalog import CATALOG, WITH_LOSS, build
from tests.problems import tuned_adam


def test_the_manual_s_snippets(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    manual.run("clients.md", manual.todays_code()["clients.md"])
    manual.run("clients.md", manual.released_code().get("clients.md", []))


@pytest.mark.parametrize("seed", range(2))
def test_numpyro(seed):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 3))
    y = x @ [3, -2, 1] + 50 + rng.normal(0, 0.5, 200)

    def model():
        slopes = numpyro.sample(
            "slopes", distributions.Normal(jnp.zeros(3), 10).to_event(1)
        )
        intercept = numpyro.sample("intercept", distributions.Normal(0, 100))
        noise = numpyro.sample("noise", distributions.HalfNormal(10))
        numpyro.sample("y", distributions.Normal(x @ slopes + intercept, noise), obs=y)

    guide = autoguide.AutoNormal(model)
    fit = SVI(model, guide, tuned_adam(5000), Trace_ELBO()).run(
        jax.random.key(seed), 5000, progress_bar=False
    )
    found = guide.median(fit.params)
    expected = np.linalg.lstsq(np.c_[x, np.ones(200)], y)[0]
    np.testing.assert_allclose(
        np.append(found["slopes"], found["intercept"]), expected, atol=0.02
    )
    assert found["noise"] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    "optimizer", [tuned_adam(2000), pfmd.tracking()], ids=["tuned", "tracking"]
)
def test_blackjax(optimizer):
    means, scales = jnp.linspace(-20, 20, 10), jnp.geomspace(0.1, 10, 10)
    vi = blackjax.meanfield_vi(
        lambda z: -jnp.sum(((z - means) / scales) ** 2) / 2, optimizer
    )
    keys = jax.random.split(jax.random.key(0), 2000)
    state, _ = jax.lax.scan(
        lambda state, key: vi.step(key, state), vi.init(jnp.zeros(10)), keys
    )
    ratios = jnp.exp(state.rho) / scales
    divergence = (
        jnp.sum(((state.mu - means) / scales) ** 2 + ratios**2 - 1) / 2
        - jnp.log(ratios).sum()
    )
    assert divergence < 0.05


def test_optimistix():
    def rosenbrock(x, _):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    solver = optimistix.OptaxMinimiser(
        pfmd.tuned(optax.adam(1.0), first_rate=1e-2), rtol=1e-6, atol=1e-6
    )
    found = optimistix.minimise(
        rosenbrock, solver, jnp.array([-1.2, 1.0]), max_steps=20_000
    )
    np.testing.assert_allclose(found.value, 1, atol=0.01)


# Neither library passes the loss as a function.
each_without_loss = pytest.mark.parametrize(
    "name", [x for x in CATALOG if x not in WITH_LOSS]
)


@each_without_loss
def test_every_constructor_in_optimistix(name):
    """It hashes the optimizer, whose bound here is an array."""
    solver = optimistix.OptaxMinimiser(build(name, jnp.float32(4)), rtol=0, atol=0)
    found = optimistix.minimise(
        lambda x, _: (x - 1.7) ** 2 / 2, solver, jnp.ones(()), max_steps=2000, throw=False
    )
    assert found.value == pytest.approx(1.7, abs=0.02)


@each_without_loss
def test_every_constructor_in_numpyro(name):
    def model():
        mean = numpyro.param("mean", 1.0)
        numpyro.sample("y", distributions.Normal(mean, 1), obs=1.7)

    svi = SVI(model, lambda: None, build(name), Trace_ELBO())
    fit = svi.run(jax.random.key(0), 2000, progress_bar=False)
    assert fit.params["mean"] == pytest.approx(1.7, abs=0.02)


@pytest.mark.parametrize(
    "optimizer",
    [pfmd.tuned(optax.adam(1.0)), pfmd.tracking()],
    ids=["tuned", "tracking"],
)
def test_dynamax_passes_no_params(optimizer):
    rng = np.random.default_rng(0)
    hidden = np.cumsum(rng.random(400) < 0.05) % 2
    seen = jnp.asarray(np.where(hidden, 3.0, -2.0) + rng.normal(0, 0.7, 400))[:, None]
    model = GaussianHMM(2, 1)
    params, free = model.initialize(
        jax.random.key(0),
        emission_means=jnp.array([[-1.0], [1.0]]),
        initial_probs=jnp.full(2, 0.5),
        transition_matrix=0.1 + 0.8 * jnp.eye(2),
    )
    params, _ = model.fit_sgd(params, free, seen, optimizer=optimizer, num_epochs=400)
    np.testing.assert_allclose(params.emissions.means[:, 0], [-2, 3], atol=0.15)


def test_gpjax_with_unscaled_targets(float64):
    x, y = load_diabetes(return_X_y=True)
    data = gpjax.Dataset(X=jnp.asarray(x[:60]), y=jnp.asarray(y[:60, None]))

    def loss(model, data):
        return -gpjax.objectives.conjugate_mll(model, data)

    def final(optimizer):
        kernel = gpjax.kernels.RBF(lengthscale=jnp.ones(10))
        prior = gpjax.gps.Prior(
            mean_function=gpjax.mean_functions.Constant(), kernel=kernel
        )
        model = prior * gpjax.likelihoods.Gaussian()
        return gpjax.fit(
            model=model,
            objective=loss,
            train_data=data,
            optim=optimizer,
            num_iters=500,
            verbose=False,
        )[1][-1]

    ours, prodigy = (
        final(tuned_adam(500)),
        final(optax.contrib.prodigy(optax.cosine_decay_schedule(1.0, 500))),
    )
    assert ours < prodigy + 10


def test_ppo_on_gymnax():
    """One seed in 30 ends below 300, and rounding decides which. So this takes many."""
    task = dataclasses.replace(ppo.task("CartPole-v1"), seeds=200)
    train = jax.jit(lambda run: task.train(tuned_adam(task.steps), run))
    lengths = -np.concatenate([train(run) for run in task.runs])
    assert lengths.mean() > 450 and np.mean(lengths < 300) < 0.1
