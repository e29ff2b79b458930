"""Guidance values against their definitions, and their derivatives against autodiff."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist, jensenshannon
from scipy.special import softmax

from fsbm_sde import CustomGuidance, DistanceGuidance, Keypoints, RelationGuidance

KEY = jr.key(0)
BUILT_IN = {
    "l1": DistanceGuidance(2.0, "l1", neighbours=3),
    "l2": DistanceGuidance(2.0),
    "l2 of three": DistanceGuidance(2.0, neighbours=3),
    "relation": RelationGuidance(2.0, 0.5, neighbours=4),
}
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=20)
cases = given(seed=st.integers(0, 1000), t=st.floats(0.01, 0.99), time=st.sampled_from([0, 1]))


def scene(seed, dim=3):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((6, 3, dim), np.float32), *rng.standard_normal((2, dim), np.float32)


@eqx.filter_jit
def evaluate(guidance, keypoints, start, time, t, x):
    anchor = keypoints.anchor(start, time, guidance.neighbours)
    own = guidance.derivatives(t, x, anchor, KEY)
    value, (rate, gradient) = jax.value_and_grad(guidance, (0, 1))(t, x, anchor)
    laplacian = jnp.trace(jax.hessian(guidance, 1)(t, x, anchor))
    return value, (own.gradient, own.rate, own.laplacian), (gradient, rate, laplacian)


def run(name, paths, start, time, t, x):
    times = np.asarray(time, np.float32), np.asarray(t, np.float32)
    return evaluate(BUILT_IN[name], Keypoints.from_paths(paths), start, *times, x)


@pytest.mark.parametrize("name", BUILT_IN)
@seeded
@cases
def test_derivatives_agree_with_autodiff(name, seed, t, time):
    paths, start, x = scene(seed)
    _, own, expected = run(name, paths, start, time, t, x)
    for ours, theirs in zip(own, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", BUILT_IN)
@seeded
@cases
def test_values_agree_with_scipy(name, seed, t, time):
    paths, start, x = scene(seed)
    ends = paths[:, -time]
    near = cdist([start], ends)[0].argsort()[: BUILT_IN[name].neighbours]
    moved = np.apply_along_axis(lambda values: np.interp(t, [0, 0.5, 1], values), 1, paths)
    metric = {"l1": "cityblock", "relation": "sqeuclidean"}.get(name, "euclidean")
    before, now = cdist([start], ends[near], metric)[0], cdist([x], moved[near], metric)[0]
    if name == "relation":
        tau = 0.5 * before.mean()
        expected = 2 * tau * jensenshannon(softmax(-now / tau), softmax(-before / tau)) ** 2
    else:
        expected = 2 * np.mean((now - before) ** 2)
    assert_allclose(run(name, paths, start, time, t, x)[0], expected, rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_guidance_has_the_units_of_a_squared_length(name, scale):
    paths, start, x = scene(0)
    value, (_, _, laplacian), _ = run(name, paths, start, 0, 0.3, x)
    scaled, own, _ = run(name, scale * paths, scale * start, 0, 0.3, scale * x)
    assert_allclose([scaled / scale**2, own[2]], [value, laplacian], rtol=1e-3)


@eqx.filter_jit
def slopes(guidance, keypoints, x):
    """What a spline fit needs: the derivatives, and their own gradients."""
    anchor = keypoints.anchor(keypoints.source[0], 0.0, guidance.neighbours)

    def total(x):
        derivatives = guidance.derivatives(jnp.float32(0.5), x, anchor, KEY)
        return sum(leaf.sum() for leaf in jax.tree.leaves(derivatives))

    return jax.value_and_grad(total)(x)


@pytest.mark.parametrize("name", ["l1", "l2", "relation"])
@pytest.mark.parametrize("kind", ["moving", "still", "copies", "one source"])
@pytest.mark.parametrize("offset", [0.0, 0.3])
def test_a_sample_that_starts_on_a_keypoint_has_finite_slopes(name, kind, offset):
    paths = scene(0)[0]
    if kind == "still":
        paths[:] = paths[:, :1]
    elif kind == "copies":
        paths[:] = paths[:1]
    elif kind == "one source":
        paths[:, 0] = paths[0, 0]
    value, gradient = slopes(BUILT_IN[name], Keypoints.from_paths(paths), paths[0, 1] + offset)
    assert np.abs(np.r_[value, gradient]).max() < 1e12  # Adam squares these in float32.


@pytest.mark.parametrize("dim", [3, 20])
def test_custom_guidance_is_differentiated_exactly_or_without_bias(dim):
    paths, start, x = scene(0, dim)
    root = np.random.default_rng(1).standard_normal((dim, dim), np.float32)
    guidance = CustomGuidance(lambda t, x, a: jnp.sum((root @ (x - a.positions(t)[0])) ** 2) / 2)
    keypoints = Keypoints.from_paths(paths[:1])

    def derivatives(key):
        return guidance.derivatives(jnp.float32(0.25), x, keypoints.anchor(start), key)

    found = jax.tree.map(np.asarray, jax.jit(jax.vmap(derivatives))(jr.split(KEY, 2000)))
    gradient = root.T @ root @ (x - paths[0, :2].mean(0))
    assert_allclose(found.gradient[0], gradient, rtol=1e-3, atol=1e-4)
    assert_allclose(found.rate[0], -gradient @ (paths[0, 1] - paths[0, 0]) / 0.5, rtol=1e-3)
    assert_allclose(found.laplacian.mean(), np.sum(root**2), rtol=1e-4 if dim == 3 else 0.02)
    assert (np.ptp(found.laplacian) > 1e-3) == (dim == 20)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: DistanceGuidance(-1.0), "`strength` is -1"),
        (lambda: DistanceGuidance(norm="l3"), "`norm` is 'l3'"),
        (lambda: RelationGuidance(neighbours=1), "at least 2"),
        (lambda: CustomGuidance(DistanceGuidance), "an instance"),
    ],
)
@pytest.mark.usefixtures("unchecked")
def test_bad_settings_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
