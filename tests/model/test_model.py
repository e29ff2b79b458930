"""A model's methods, called directly and under JAX's transformations."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import fsbm_sde as fsbm

from .. import cases
from ..cases import KEY, SOURCE

X = SOURCE[:8].astype(np.float32)


@pytest.mark.slow
def test_jit_gives_the_direct_result_over_several_blocks(model):
    x, ts = np.float32(np.resize(cases.TARGET, (1500, 2))), np.float32([0.3, 1, 0, 0.3, 0.5])

    def run(model, x, ts, key):
        return model.trajectories(x, ts, key=key, direction="backward")

    np.testing.assert_allclose(jax.jit(run)(model, x, ts, KEY), run(model, x, ts, KEY), atol=1e-4)


def test_vmap_over_rows_and_keys_inside_jit(model):
    xs, keys = np.stack([X, X + 1]), jr.split(KEY)
    batched = jax.jit(jax.vmap(lambda x, key: model.transport(x, key=key)))(xs, keys)
    direct = [model.transport(x, key=key) for x, key in zip(xs, keys, strict=True)]
    np.testing.assert_allclose(batched, direct, atol=1e-4)


@pytest.mark.slow
def test_gradients_in_the_input_and_the_weights_match_finite_differences(model):
    def loss(inputs):
        model, x = inputs
        return jnp.mean(model.transport(x, key=KEY) ** 2)

    def network(model):
        return model.forward.learned.network

    by_model, by_x = eqx.filter_grad(loss)((model, X))

    def moved(step, gradient):
        weights = jax.tree.map(lambda w, g: w + step * np.asarray(g), network(model), gradient)
        return eqx.tree_at(network, model, weights)

    size = np.linalg.norm(by_x)
    ahead, behind = (loss((model, X + step * np.asarray(by_x) / size)) for step in (3e-3, -3e-3))
    assert (ahead - behind) / 6e-3 == pytest.approx(size, rel=0.02)
    size = sum(np.sum(np.square(np.asarray(g))) for g in jax.tree.leaves(network(by_model))) ** 0.5
    ahead, behind = (loss((moved(step / size, network(by_model)), X)) for step in (1e-3, -1e-3))
    assert (ahead - behind) / 2e-3 == pytest.approx(size, rel=0.02)


def test_blocks_and_draws_get_noise_of_their_own(model):
    draws = np.asarray(model.sample(X[:1], 3000, key=KEY))
    assert draws.shape == (1, 3000, 2) and len(np.unique(draws[0], axis=0)) == 3000
    best = model.predict(X[:1], draws=3000, key=KEY)
    np.testing.assert_allclose(best, draws.mean(1), atol=1e-4)


@pytest.mark.slow
def test_a_live_population_matters_only_where_it_differs_from_training(fitted):
    model = fitted("own").model

    def change(x):
        return np.abs(model.transport(x, key=KEY, live=True) - model.transport(x, key=KEY)).mean()

    assert change(SOURCE) < 0.5 * change(SOURCE + np.array([0, 3]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": X[0]}, r"dimension 1, but the model's is 2.*x\[None\]"),
        ({"x": X * np.nan}, "`x` holds NaN in row 0"),
        ({"ts": [0.5, 1.5]}, "`ts` holds 1.5"),
        ({"ts": 0.5}, "flat list"),
        ({"direction": "back"}, "'backward'"),
        ({"key": jr.split(KEY)}, "one JAX random key"),
    ],
)
def test_bad_input_is_refused(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        model.trajectories(**{"x": X, "ts": [1], "key": KEY} | arguments)


def test_a_diverging_simulation_raises(model):
    broken = eqx.tree_at(lambda m: m.sigma, model, np.asarray(np.inf, np.float32))
    with pytest.raises(fsbm.DivergenceError, match="simulation diverged"):
        broken.transport(SOURCE, key=KEY)
