"""The Lagrangian against Itô's formula, and its Hamiltonian against a numerical supremum."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from jaxtyping import TypeCheckError
from numpy.testing import assert_allclose

import fsbm_sde as fsbm

GUIDANCE = fsbm.DistanceGuidance(0.5)
KEYPOINTS = fsbm.Keypoints.from_paths([[[0, 0], [1, 2], [4, 1]], [[9, 9], [5, 5], [2, 0]]])
PRIOR, SIGMA = np.float32([0.4, -0.9]), 0.6
value = eqx.filter_jit(lambda objective, point: objective(point))


def point_at(x=(1.5, 0.2), time=0):
    x, control = np.float32(x), np.float32([1.0, -0.5])
    t, sigma = np.asarray(0.3, np.float32), np.asarray(SIGMA, np.float32)
    anchor, crowd = KEYPOINTS.anchor(np.float32([0.5, 0.5]), time), fsbm.Crowd(x, x[None], x[None])
    return fsbm.PathPoint(t, x, control + PRIOR, control, sigma, anchor, crowd, jr.key(0))


@jax.jit
def rate_of_guidance(point, velocity, clock, sigma):
    """E[dG]/dt over a short step of an SDE. Four kicks stand in for the Gaussian noise."""
    step = 1e-3
    kicks = sigma * jnp.sqrt(4 * step) * jnp.vstack([jnp.eye(2), -jnp.eye(2)])

    def after(kick):
        return GUIDANCE(point.t + clock * step, point.x + step * velocity + kick, point.anchor)

    before = GUIDANCE(point.t - clock * step, point.x - step * velocity, point.anchor)
    return (jax.vmap(after)(kicks).mean() - before) / (2 * step)


@pytest.mark.parametrize("time", [0, 1])
@pytest.mark.parametrize("x", [(1.5, 0.2), (0.8, 1.35), (-2.0, 3.0)])  # ΔG < 0 at the second.
def test_feedback_is_the_rate_at_which_the_guidance_changes(x, time):
    point = point_at(x, time)
    kinetic = np.sum(point.control**2) / 2
    diffusion = rate_of_guidance(point, 0 * PRIOR, 0.0, SIGMA)
    moving = abs(rate_of_guidance(point, point.drift, 1.0, 0.0))
    frozen = abs(rate_of_guidance(point, point.control, 0.0, 0.0))
    as_printed = fsbm.Lagrangian(GUIDANCE, feedback="control", laplacian="signed")
    assert_allclose(value(as_printed, point), kinetic + frozen + diffusion, atol=0.005)
    assert_allclose(
        value(fsbm.Lagrangian(GUIDANCE), point), kinetic + moving + abs(diffusion), atol=0.005
    )


def test_costs_add_to_the_control_energy():
    objective = fsbm.Lagrangian(costs=[lambda t, x: t * x[0], fsbm.CongestionCost(3.0)])
    assert_allclose(value(objective, point_at()), 0.625 + 0.45 + 6, rtol=1e-6)


@eqx.filter_jit
def gains(objective, point, momentum, controls):
    def gain(control):
        tried = dataclasses.replace(point, control=control, drift=control + PRIOR)
        return momentum @ control - objective(tried)

    return jax.vmap(gain)(controls)


@eqx.filter_jit
def duals(objective, point, momentum):
    methods = (objective.hamiltonian, objective.optimal_control, objective.bregman_gap)
    return [method(momentum, point) for method in methods]


@pytest.mark.parametrize(
    "objective",
    [
        fsbm.Lagrangian(GUIDANCE, lambda t, x: x[0]),
        fsbm.Lagrangian(GUIDANCE, feedback="control", laplacian="signed"),
        fsbm.Lagrangian(),
    ],
    ids=["relative", "control", "kinetic"],
)
@pytest.mark.parametrize("momentum", [(4, -4), (-3, 5), (0.3, 0.1), (2, 3.5)])
def test_the_hamiltonian_is_the_supremum(objective, momentum):
    point, momentum = point_at(), np.float32(momentum)
    square = np.stack(np.meshgrid(*[np.linspace(-1, 1, 301)] * 2), -1).reshape(-1, 2)
    best = np.zeros(2)
    for reach in (8, 1):
        controls = np.float32(np.r_[[point.control], best + reach * square])
        found = np.asarray(gains(objective, point, momentum, controls))
        best = controls[found.argmax()]
    hamiltonian, control, gap = duals(objective, point, momentum)
    assert_allclose(hamiltonian, found.max(), atol=2e-3)
    assert_allclose(control, best, atol=0.06)
    assert_allclose(gap, found.max() - found[0], atol=2e-3)
    optimal = dataclasses.replace(
        point, control=np.asarray(control), drift=np.asarray(control) + PRIOR
    )
    assert_allclose(duals(objective, optimal, momentum)[2], 0, atol=1e-4)


@pytest.mark.usefixtures("unchecked")
def test_bad_objectives_are_refused():
    with pytest.raises(ValueError, match="needs keypoints"):
        fsbm.Lagrangian(GUIDANCE)(dataclasses.replace(point_at(), anchor=None))
    with pytest.raises(ValueError, match="`costs` holds"):
        fsbm.Lagrangian(costs=[fsbm.CongestionCost])
    with pytest.raises(ValueError, match="ObstacleCost"):
        fsbm.Lagrangian(costs=fsbm.Disc((0, 0), 1.0))
    with pytest.raises(ValueError, match="`feedback` is 'both'"):
        fsbm.Lagrangian(feedback="both")


def test_the_matching_loss_counts_errors_in_units_of_the_scatter():
    target, scatter = jnp.zeros((4, 2)), jnp.array([[1.0, 10.0]])
    assert_allclose(fsbm.matching_loss(target + 3 * scatter, target, scatter), 9)


@pytest.mark.parametrize(
    "shapes", [[(4, 2), (4, 1), (1, 1)], [(4, 2), (4, 2), (3, 2)], [(4,), (4,), (4,)]]
)
def test_the_matching_loss_checks_shapes_when_it_is_traced(shapes):
    with pytest.raises(TypeCheckError):
        jax.eval_shape(fsbm.matching_loss, *(jax.ShapeDtypeStruct(s, np.float32) for s in shapes))
