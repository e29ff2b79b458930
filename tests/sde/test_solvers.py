"""Every solver on offer, against analytic moments."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import fsbm_sde as fsbm

KEY, ROWS, SIGMA = jr.key(0), 16384, 1.5
SOLVERS = ["Euler", "EulerHeun", "GeneralShARK", "Heun", "Midpoint", "Ralston", "SEA", "ShARK"]
SOLVERS += ["SlowRK", "SPaRK", "SRA1"]
MEANS, SPREADS = np.array([-1.0, 2.0]), np.array([1.0, 2.0])
# The Schrödinger bridge between two Gaussians has this covariance between its ends.
CROSS = (np.sqrt(4 * SPREADS.prod() ** 2 + SIGMA**4) - SIGMA**2) / 2
TIMES = np.array([0.37, 0, 1, 0.003, 0.5, 0.9991])  # Unsorted, and mostly between two steps.


def side(index):
    x = np.random.default_rng(index).normal(size=ROWS)
    return MEANS[index] + SPREADS[index] * (x - x.mean()) / x.std()


@pytest.fixture(scope="module")
def model():
    network = functools.partial(fsbm.ResidualMLP, width=4, blocks=1)
    options = {"sigma": SIGMA, "network": network, "steps": 20, "progress": False}
    return fsbm.fit(side(0), side(1), key=KEY, **options)[0]


def assert_follows_the_gaussian_bridge(model, direction, rows=ROWS):
    start, t = int(direction == "backward"), TIMES
    x = side(start)[:rows]
    x = MEANS[start] + SPREADS[start] * (x - x.mean()) / x.std()
    paths = np.asarray(model.trajectories(x, t, key=KEY, direction=direction), np.float64)[..., 0]
    np.testing.assert_array_equal(paths[:, 1 + start], x.astype(np.float32))

    weights = np.stack([1 - t, t], axis=1)
    ends = np.diag(SPREADS**2) + CROSS * (1 - np.eye(2))
    variance = np.sum(weights @ ends * weights, axis=1) + SIGMA**2 * t * (1 - t)
    with_start = weights @ ends[start]
    covariance = (x - x.mean()) @ paths / rows
    error = 4 * np.sqrt(2 / rows)  # Four standard errors of a variance.
    np.testing.assert_allclose(paths.mean(0), weights @ MEANS, atol=error)
    np.testing.assert_allclose(paths.var(0), variance, rtol=error)
    np.testing.assert_allclose(covariance, with_start, rtol=error)
    # What the start does not explain is pure noise, of which interpolation would lose a part.
    unexplained = paths.var(0) - covariance**2 / x.var()
    expected = variance - with_start**2 / SPREADS[start] ** 2
    np.testing.assert_allclose(unexplained, expected, rtol=error, atol=1e-9)


@pytest.mark.parametrize("direction", ["forward", "backward"])
@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=() if n in ("Heun", "ShARK") else pytest.mark.slow) for n in SOLVERS],
)
def test_each_solver_follows_the_gaussian_bridge(model, name, direction):
    steps = 128 if name in ("Euler", "EulerHeun", "SEA") else 32  # These are of first order.
    assert_follows_the_gaussian_bridge(
        model.with_solver(getattr(diffrax, name)(), steps), direction
    )


@pytest.mark.parametrize("direction", ["forward", "backward"])
def test_the_default_for_brownian_bridges_follows_the_gaussian_bridge(model, direction):
    assert model.reuses_drift and getattr(diffrax, model.solver) is diffrax.Heun
    assert not model.with_solver(diffrax.Heun()).reuses_drift
    assert_follows_the_gaussian_bridge(model.with_solver(), direction)


@pytest.mark.parametrize("direction", ["forward", "backward"])
def test_five_thousand_steps(model, direction):
    assert_follows_the_gaussian_bridge(model.with_solver(steps=5000), direction, rows=4096)


def test_a_prior_that_explodes_raises():
    with pytest.raises(fsbm.DivergenceError, match="Weaken the prior"):
        fsbm.simulate(lambda t, x: x**3, [5.0], sigma=1, key=KEY)


@pytest.mark.parametrize(
    "solver",
    [diffrax.Tsit5(), diffrax.ImplicitEuler(), diffrax.ItoMilstein(), diffrax.Heun, "Heun"],
)
def test_other_solvers_are_refused_everywhere(model, solver):
    for call in (
        lambda: model.with_solver(solver),
        lambda: fsbm.simulate(None, [0.0], sigma=1, key=KEY, solver=solver),
        lambda: fsbm.init([0.0, 1.0], [2.0, 3.0], key=KEY, solver=solver),
    ):
        with pytest.raises(ValueError, match=r"`solver`.*diffrax\.Heun\(\)"):
            call()


@pytest.mark.parametrize("kind", [diffrax.Heun, diffrax.Midpoint, diffrax.Ralston])
def test_the_fast_path_takes_the_steps_of_diffrax(kind):
    def paths(solver):
        x, options = np.linspace([-2, 1], [2, -3], 8), {"sigma": [0.3, 1.0], "solver_steps": 6}
        key = jax.random.key(0)
        return fsbm.simulate(
            lambda t, x: t - 2 * jnp.sin(x[::-1]), x, key=key, solver=solver, **options
        )

    # With a `scan_kind`, the solver takes its own steps.
    np.testing.assert_allclose(paths(kind()), paths(kind(scan_kind="lax")), atol=1e-5)
