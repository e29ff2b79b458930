"""Whole fits under priors that Gaussian bridges cannot follow, and in physical units."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from exact import stiff

import fsbm_sde as fsbm

pytestmark = pytest.mark.slow

KEY, DURATION, HEIGHT = jr.key(0), 0.5, 14.0
QUICK = {"key": KEY, "progress": False}
both_ways = pytest.mark.parametrize("direction", ["forward", "backward"])


def normal(seed, rows=2000, dim=2):
    return np.random.default_rng(seed).normal(size=(rows, dim))


def well(x):
    return HEIGHT * (x[0] ** 2 - 1) ** 2


PRIOR = fsbm.PotentialGradient(lambda t, x: well(x))


@functools.cache
def crossing():
    ends = [lambda x, v, side=side: np.exp(-v) * (side * x[:, 0] > 0.3) for side in (-1, 1)]
    exact = stiff.JumpBridge(well, 1.0, DURATION, ends, [(-2, 2)], 0.02, ceiling=40)
    return stiff.Case(exact, {"prior": PRIOR, "sigma": 2**0.5, "duration": DURATION})


def cross(**options):
    sides = crossing().sides(2000, np.random.default_rng(0))
    return fsbm.fit(*sides, **QUICK | crossing().options | options)


@pytest.fixture(scope="module")
def steered(checkpoints):
    return cross(steps=2000, checkpoint=checkpoints / "steered")


@both_ways
def test_paths_cross_a_high_barrier_at_the_right_times(steered, direction):
    model, history = steered
    assert all(record.is_steered for record in history.rounds)
    assert history.gap < 0.3 and not history.problems
    assert stiff.excesses(model, crossing(), direction, seed=0).max() < 0.03


def test_the_energy_pays_for_the_climb(steered):
    # It is σ² times the divergence, and the chance of a crossing is about exp(−height).
    for record in steered[1].rounds:
        assert record.energy / 2 == pytest.approx(HEIGHT, rel=0.25)


@both_ways
def test_a_steered_model_is_saved_whole(steered, direction, tmp_path):
    model, x = steered[0], np.full((8, 1), -1.0 if direction == "forward" else 1.0)
    model.save(tmp_path / "model")
    with pytest.raises(ValueError, match="your own prior"):
        fsbm.load(tmp_path / "model")
    ours, theirs = (
        each.trajectories(x, [0.2, DURATION], key=KEY, direction=direction)
        for each in (model, fsbm.load(tmp_path / "model", prior=PRIOR))
    )
    np.testing.assert_array_equal(ours, theirs)


def test_a_steered_checkpoint_goes_on_with_its_steering(steered, checkpoints):
    model, history = cross(steps=2000, rounds=3, checkpoint=checkpoints / "steered")
    assert [record.is_steered for record in history.rounds] == [True] * 3 and history.gap < 0.3
    np.testing.assert_array_equal(
        model.forward.steering.layers[0], steered[0].forward.steering.layers[0]
    )


@both_ways
def test_diffrax_solves_a_steered_model_in_physical_time(steered, direction):
    model, grid = steered[0], steered[0].grid(direction)
    start = jnp.array([-1.0 if direction == "forward" else 1.0])

    def end(key):
        terms = model.terms(diffrax.UnsafeBrownianPath((1,), key), direction)
        options = {"stepsize_controller": diffrax.StepTo(grid), "adjoint": diffrax.ForwardMode()}
        return diffrax.diffeqsolve(terms, diffrax.Heun(), 0, grid[-1], None, start, **options).ys

    assert grid[-1] == DURATION
    ends = -start[0] * jax.vmap(end)(jr.split(KEY, 256))
    assert abs(np.median(ends) - 1) < 0.05 and np.mean(ends < 0) < 0.03


def test_the_control_is_what_the_drift_adds_to_the_prior(steered):
    sde, x = steered[0].forward, jnp.array([0.5])
    np.testing.assert_allclose(sde.drift(0.3, x) - sde.control(0.3, x), PRIOR(0.3, x), rtol=1e-4)
    # Past the barrier, the prior brings a particle home by itself.
    assert abs(sde.control(0.3, x)[0]) < 0.3 * PRIOR(0.3, x)[0]


def test_the_population_rides_a_tide():
    dim, height = 2, 10
    lift = height * np.eye(dim, dtype=np.float32)[0]
    options = {"prior": lambda t, x: lift * jnp.pi * jnp.cos(jnp.pi * t), "steps": 300}
    model, history = fsbm.fit(normal(0, dim=dim), normal(1, dim=dim), **QUICK | options)
    middle = model.trajectories(normal(2, dim=dim), [0.5], key=KEY)[:, 0]
    np.testing.assert_allclose(middle.mean(0), lift, atol=0.12)
    assert not history.problems


def test_a_tide_that_the_splines_ignore_shows_in_the_gap():
    def tide(t, x):
        return jnp.array([jnp.pi * jnp.cos(jnp.pi * t), 0])

    options = {"prior": tide, "sigma": 0.5, "spline_steps": 1, "steps": 300}
    with pytest.warns(fsbm.FitWarning, match="nats from the true bridge"):
        model, history = fsbm.fit(normal(0), normal(1), **QUICK | options)
    missed = 1 - float(model.trajectories(normal(2), [0.5], key=KEY)[:, 0, 0].mean())
    # The control that undoes this much of the tide has the energy (π missed)² / 4.
    assert history.gap == pytest.approx((np.pi * missed) ** 2 / 4 / 0.5**2, rel=0.3)


@pytest.mark.parametrize("places", [[50], [50, -50]])
def test_the_spread_under_a_spring_is_the_same_far_from_its_rest(places):
    labels = np.arange(2000) % len(places)
    source, target = (normal(seed) + np.array(places)[labels, None] for seed in (0, 1))
    condition = labels if len(places) > 1 else None
    options = {"prior": fsbm.OrnsteinUhlenbeck(3.0), "sigma": 1.0, "steps": 300}
    model, _ = fsbm.fit(source, target, conditions=(condition,) * 2, **QUICK | options)
    middle = model.trajectories(source, [0.5], key=KEY, condition=condition)[:, 0]
    for label in range(len(places)):
        np.testing.assert_allclose(middle[labels == label].std(0), 0.52, atol=0.05)


@pytest.mark.parametrize("copies", [1, 3000])
@both_ways
def test_two_points_are_joined_by_a_brownian_bridge(copies, direction):
    source, target = np.tile([[0.1, 0.7]], (copies, 1)), np.tile([[2.1, -0.3]], (copies, 1))
    model, history = fsbm.fit(source, target, sigma=0.5, duration=4.0, **QUICK)
    starts = (source if direction == "forward" else target)[:1].repeat(2000, axis=0)
    paths = model.trajectories(starts, [0, 1, 4], key=KEY, direction=direction)
    np.testing.assert_allclose(paths[:, 1].mean(0), [0.6, 0.45], atol=0.04)
    np.testing.assert_allclose(paths[:, 1].std(0), 0.5 * 0.75**0.5, rtol=0.06)
    np.testing.assert_allclose(paths[0, [0, 2]], np.r_[source[:1], target[:1]], atol=0.02)
    assert not history.problems


@pytest.mark.filterwarnings("ignore::fsbm_sde.FitWarning")  # The fits are short.
def test_a_duration_is_a_change_of_clock_and_nothing_more():
    def fit(**options):
        duration = options.get("duration", 1)
        options |= {
            "prior": lambda t, x: jnp.array([x[1], 3 * t / duration]) / duration,
            "costs": lambda t, x: (t / duration) * x[0] ** 2 / duration**2,
            "sigma": np.array([0.4, 0.8]) / duration**0.5,
        }
        sizes = {"steps": 100, "bridges": 512, "rounds": 2, "exact_bridges": False}
        model, history = fsbm.fit(normal(0), normal(1), **QUICK | sizes | options)
        paths = model.trajectories(normal(2, 8), [duration / 4, duration], key=KEY)
        return paths, history.rounds[0].energy * duration, history.gap

    for ours, theirs in zip(fit(duration=16.0), fit(), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0.02, atol=0.02)


def test_data_that_needs_no_control_spends_no_energy_in_either_direction():
    target = normal(1) * 1.25**0.5
    _, history = fsbm.fit(normal(0), target, sigma=0.5, steps=300, **QUICK)
    assert max(record.energy for record in history.rounds) < 0.05
