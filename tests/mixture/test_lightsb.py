"""LightSB, against the Gaussian closed form, known bridges and its own SDE."""

import jax
import jax.random as jr
import numpy as np
import pytest
from scipy import stats

from fsbm_sde import DivergenceError, LightSB, metrics

KEY = jr.key(0)
ROWS = 4000
SOURCE_SPREAD, TARGET_SPREAD = np.array([1.0, 0.5]), np.array([1.0, 3.0])
SMALL = {"components": 8, "steps": 600}  # One shape throughout, so that the loop compiles once.


def normal(seed):
    x = np.random.default_rng(seed).normal(size=(ROWS, 2))
    return (x - x.mean(0)) / x.std(0)


SOURCE, TARGET = SOURCE_SPREAD * normal(0) - 1, TARGET_SPREAD * normal(1) + 1


def cross_covariance(x, y):
    x, y = np.asarray(x, np.float64), np.asarray(y, np.float64)
    return ((x - x.mean(0)) * (y - y.mean(0))).mean(0)


def true_cross_covariance(sigma):
    return (np.sqrt(4 * (SOURCE_SPREAD * TARGET_SPREAD) ** 2 + sigma**4) - sigma**2) / 2


@pytest.fixture(scope="module")
def model():
    return LightSB.fit(SOURCE, TARGET, key=KEY, sigma=0.8, both_directions=True, **SMALL)


@pytest.fixture(scope="module")
def truth():
    return LightSB.random(2, key=KEY)


@pytest.mark.parametrize("method", ["likelihood", "matching"])
@pytest.mark.parametrize(
    ("sigma", "scale", "offset"), [(1, 1, 0), (0.3, 1, 1e4), (2, 1e-4, 0), (1, 1e4, 0)]
)
def test_fit_matches_the_gaussian_bridge_in_any_units(method, sigma, scale, offset):
    x, y = scale * SOURCE + offset, scale * TARGET - offset
    fitted = LightSB.fit(x, y, key=KEY, sigma=sigma * scale, method=method, **SMALL)
    outputs = (np.asarray(fitted.transport(x, key=KEY), np.float64) + offset) / scale
    expected = true_cross_covariance(sigma)
    np.testing.assert_allclose(cross_covariance(SOURCE, outputs), expected, atol=0.06)
    np.testing.assert_allclose(outputs.std(0), TARGET_SPREAD, rtol=0.04)
    np.testing.assert_allclose(outputs.mean(0), 1, atol=0.12)


@pytest.mark.parametrize("method", ["likelihood", "matching"])
def test_fit_recovers_a_known_mixture_bridge(truth, method):
    target = truth.transport(normal(1), key=KEY)
    fitted = LightSB.fit(normal(0), target, key=KEY, sigma=1, method=method, **SMALL)
    assert metrics.cbw_uvp(fitted, truth, normal(2), key=KEY, inputs=30, draws=ROWS) < 1


def test_backward_follows_the_same_plan(model):
    paths = np.asarray(model.trajectories(TARGET, [0, 1], key=KEY, direction="backward"))
    np.testing.assert_array_equal(paths[:, 1], TARGET.astype(np.float32))
    expected = true_cross_covariance(0.8)
    np.testing.assert_allclose(cross_covariance(paths[:, 0], TARGET), expected, atol=0.06)
    np.testing.assert_allclose(paths[:, 0].mean(0), -1, atol=0.06)


def test_fit_takes_samplers_and_constant_columns():
    def sampler(key, n):
        return np.c_[np.random.default_rng(0).normal(size=n), np.full(n, 7.0)]

    fitted = LightSB.fit(sampler, lambda key, n: 2 * sampler(key, n), key=KEY, sigma=1, **SMALL)
    outputs = np.asarray(fitted.transport(sampler(KEY, ROWS), key=KEY))
    np.testing.assert_allclose(outputs[:, 1], 14, atol=1e-2)
    assert outputs[:, 0].std() == pytest.approx(2, rel=0.05)


def test_trajectories_are_brownian_bridges_at_times_in_any_order(model):
    ts = np.array([0.7, 1, 0.2, 0, 0.7])
    paths = np.asarray(model.trajectories(SOURCE, ts, key=KEY))
    np.testing.assert_array_equal(paths[:, 1], model.transport(SOURCE, key=KEY))
    np.testing.assert_array_equal(paths[:, 3], SOURCE.astype(np.float32))
    np.testing.assert_array_equal(paths[:, 0], paths[:, 4])
    noise = paths - (1 - ts[:, None]) * paths[:, 3:4] - ts[:, None] * paths[:, 1:2]
    expected = 0.8**2 * (np.minimum.outer(ts, ts) - np.outer(ts, ts))
    np.testing.assert_allclose(np.cov(noise[..., 0].T), expected, atol=0.01)


def test_sampling_and_the_sde_both_have_the_conditional_moments(truth):
    # Moved and given another sigma, so that the moving frame and the noise level both count.
    centres = truth.centres + np.array([[1, 2], [-3, 5]], np.float32)
    moved = LightSB(truth.log_weights, truth.offsets, truth.slopes, centres, 1.3)
    start = np.tile([1.3, 1.8], (ROWS, 1))
    mean, covariance = (np.asarray(m[0]) for m in moved.conditional_moments(start[:1]))
    rng, x, steps = np.random.default_rng(0), start, 150
    for t in np.arange(steps) / steps:
        x = x + np.asarray(moved.drift(t, x)) / steps + 1.3 * rng.normal(size=x.shape) / steps**0.5
    for ends in (x, np.asarray(moved.transport(start, key=KEY))):
        np.testing.assert_allclose(ends.mean(0), mean, atol=0.15)
        np.testing.assert_allclose(np.cov(ends.T), covariance, atol=0.06 * covariance.max())
    np.testing.assert_allclose(moved.drift(0.0, start[0]), mean - start[0], atol=1e-4)
    assert np.isfinite(moved.drift(1.0, start[0])).all()


@pytest.mark.slow
def test_methods_work_under_jit_and_vmap(model):
    x, ts, keys = SOURCE[:3].astype(np.float32), np.float32([0.5, 0.1]), jr.split(KEY, 2)

    def run(model, x, ts, key):
        return model.trajectories(x, ts, key=key), model.drift(ts[0], x[0])

    batched = jax.jit(jax.vmap(run, in_axes=(None, None, None, 0)))(model, x, ts, keys)
    for traced, direct in zip(batched, run(model, x, ts, keys[1]), strict=True):
        np.testing.assert_allclose(traced[1], direct, atol=1e-5)


@pytest.mark.slow
def test_results_stay_float32_under_x64_and_strict_promotion():
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        fitted = LightSB.fit(SOURCE, TARGET, key=KEY, sigma=1, method="matching", **SMALL)
        results = (fitted.trajectories(SOURCE, [0.5], key=KEY), fitted.drift(0.5, SOURCE))
    assert {result.dtype for result in results} == {np.dtype(np.float32)}


@pytest.mark.parametrize("dim", [2, 16, 64])
def test_random_bridges_are_far_from_gaussian(dim):
    x = np.random.default_rng(0).normal(size=(ROWS, dim))
    y = np.asarray(LightSB.random(dim, key=KEY).transport(x, key=KEY))
    radii = np.linalg.norm((y - y.mean(0)) @ np.linalg.eigh(np.cov(y.T))[1][:, -4:], axis=1)
    # A Gaussian's radii vary by over a third of their mean here; separate modes leave a hollow.
    assert stats.variation(radii) < 0.27


def test_keypoints_are_distinct_source_rows_paired_by_the_plan(model):
    keypoints = model.keypoints(SOURCE, ROWS, key=KEY)
    np.testing.assert_allclose(np.sort(keypoints.source, 0), np.sort(SOURCE, 0), atol=1e-6)
    covariance = cross_covariance(keypoints.source, keypoints.target)
    np.testing.assert_allclose(covariance, true_cross_covariance(0.8), atol=0.06)
    with pytest.raises(ValueError, match="fewer pairs"):
        model.keypoints(SOURCE, ROWS + 1, key=KEY)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": 0}, "`sigma`"),
        ({"method": "em"}, "'matching'"),
        ({"components": ROWS + 1}, "fewer components"),
    ],
)
def test_fit_refuses(options, message):
    with pytest.raises(ValueError, match=message):
        LightSB.fit(SOURCE, TARGET, key=KEY, **{"sigma": 1, **SMALL, **options})


@pytest.mark.parametrize("method", ["likelihood", "matching"])
def test_a_target_of_few_distinct_rows_still_gets_every_component(method):
    target = np.float32([[0, 1], [2, 3], [4, -1]])[np.arange(ROWS) % 3]
    fitted = LightSB.fit(SOURCE, target, key=KEY, sigma=1, method=method, **SMALL)
    assert fitted.log_weights.shape == (1, 8) and fitted.slopes.shape == (1, 8, 2)
    outputs = np.asarray(fitted.transport(SOURCE, key=KEY))
    np.testing.assert_allclose(outputs.mean(0), target.mean(0), atol=0.15)


def test_a_diverging_fit_raises():
    with pytest.raises(DivergenceError, match="`learning_rate`"):
        LightSB.fit(SOURCE, TARGET, key=KEY, sigma=1, learning_rate=1e3, **SMALL)


def test_matching_warns_of_a_tiny_sigma():
    with pytest.warns(UserWarning, match="likelihood"):
        LightSB.fit(SOURCE, TARGET, key=KEY, sigma=1e-2, method="matching", **SMALL)


def test_a_forward_model_refuses_to_go_backward(truth):
    with pytest.raises(ValueError, match="both_directions=True"):
        truth.transport(TARGET, key=KEY, direction="backward")
