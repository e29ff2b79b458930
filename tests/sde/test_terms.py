"""A trained SDE in `diffeqsolve`, and under JAX's forward derivatives."""

import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fsbm_sde as fsbm

from .. import cases
from ..cases import KEY, SOURCE, TARGET

SIDES = {"forward": SOURCE, "backward": TARGET}
X = SOURCE[:4].astype(np.float32)


def tree(key, dim=2, **options):
    return diffrax.VirtualBrownianTree(0, 1, 1e-4, (dim,), key, **options)


def solve(model, x, key, direction="forward", **options):
    terms = model.terms(tree(key, len(x)), direction, x)
    steps = diffrax.StepTo(model.grid(direction))
    options = {"dt0": None, "stepsize_controller": steps} | options
    return diffrax.diffeqsolve(terms, diffrax.Heun(), 0, 1, y0=x, **options)


def for_each(run, x):
    return np.asarray(jax.jit(jax.vmap(run))(jnp.float32(x), jr.split(KEY, len(x))))


def assert_same_law(x, ours, theirs):
    """In each coordinate's quantiles, and in its covariance with the start."""
    levels = [0.1, 0.3, 0.7, 0.9]
    assert_allclose(np.quantile(ours, levels, 0), np.quantile(theirs, levels, 0), atol=0.08)
    assert_allclose(*((x - x.mean(0)).T @ y / len(x) for y in (ours, theirs)), atol=0.1)


@pytest.mark.parametrize(
    ("name", "direction"), [("plain", "backward"), ("remainder", "forward"), ("routed", "backward")]
)
@pytest.mark.slow
def test_the_terms_on_the_grid_give_what_transport_does(fitted, name, direction):
    model = fitted(name).model
    x = np.tile(SIDES[direction][:, : model.dim], (8, 1))
    ends = for_each(lambda x, key: solve(model, x, key, direction).ys[0], x)
    assert_same_law(x, ends, np.asarray(model.transport(x, key=KEY, direction=direction)))


@pytest.mark.slow
def test_adaptive_steps_reach_the_same_ends(model):
    def run(x, key):
        terms = model.terms(tree(key, levy_area=diffrax.SpaceTimeLevyArea))
        steps = diffrax.PIDController(0, 3e-3, pcoeff=0.1, icoeff=0.3, dtmin=1e-3)
        solver = diffrax.ShARK()
        return diffrax.diffeqsolve(terms, solver, 0, 1, 0.05, x, stepsize_controller=steps).ys[0]

    x = np.tile(SOURCE, (4, 1))
    assert_same_law(x, for_each(run, x), np.asarray(model.transport(x, key=KEY)))


@pytest.mark.slow
def test_an_event_stops_each_path_where_it_first_crosses(model):
    event = diffrax.Event(lambda t, y, args, **_: y[0] > 0)
    x = np.tile([-1.0, 1.0], (2048, 1))
    times = for_each(lambda x, key: solve(model, x, key, event=event).ts[0], x)
    grid = np.asarray(model.grid())
    crossed = np.asarray(model.trajectories(x, grid, key=KEY))[..., 0] > 0
    expected = np.where(crossed.any(1), grid[crossed.argmax(1)], 1)
    assert 0.3 < expected.mean() < 0.9
    assert times.mean() == pytest.approx(expected.mean(), abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("adjoint", "derivative"),
    [
        (diffrax.RecursiveCheckpointAdjoint(), jax.jacrev),
        (diffrax.DirectAdjoint(), jax.jacrev),
        (diffrax.ForwardMode(), jax.jacfwd),
    ],
)
def test_adjoints_match_finite_differences(model, adjoint, derivative):
    end = jax.jit(lambda x: solve(model, x, KEY, adjoint=adjoint).ys[0])
    differences = [(end(X[0] + h) - end(X[0] - h)) / 6e-3 for h in 3e-3 * np.eye(2, dtype="f")]
    assert_allclose(derivative(end)(X[0]), np.transpose(differences), atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plain", "closed", "remainder"])
def test_backsolving_gives_the_gradient_that_forward_mode_does(fitted, name):
    model = fitted(name).model
    grid = model.grid()

    def end(x, adjoint):
        terms = model.terms(tree(KEY, model.dim), start=x)
        options = {"stepsize_controller": diffrax.StepTo(grid), "adjoint": adjoint}
        return diffrax.diffeqsolve(terms, diffrax.Heun(), 0, grid[-1], None, x, **options).ys.sum()

    x, steps_back = jnp.asarray(X[0, : model.dim]), diffrax.StepTo(grid[::-1])
    found = jax.grad(end)(x, diffrax.BacksolveAdjoint(stepsize_controller=steps_back))
    wanted = jax.jacfwd(end)(x, diffrax.ForwardMode())
    assert_allclose(found, wanted, atol=5e-3)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("times", [(0.0, 0.1), (0.2, 0.3), (-1e-7, 1e6 / 3), (1.7e9, 1.7e9 + 0.7)])
def test_a_legs_grid_rises_to_exactly_its_length(model, times, x64):
    for steps in (32, 20_000):
        series = fsbm.SnapshotModel((model.with_solver(steps=steps),), times)
        with jax.enable_x64(x64):
            grid, t1 = np.asarray(series.grid(leg=0)), np.asarray(jnp.asarray(times[1] - times[0]))
        assert (grid[0], grid[-1], grid.dtype) == (0, t1, t1.dtype)
        assert (np.diff(grid) > 0).all()


@pytest.mark.slow
def test_under_x64_the_grids_give_the_same_ends_for_a_leg_of_any_length(model):
    def end(model, t1, **leg):
        brownian = diffrax.VirtualBrownianTree(0, t1, 1e-4 * t1, (2,), KEY)
        terms, steps = model.terms(brownian, **leg), diffrax.StepTo(model.grid(**leg))
        x = jnp.float64(X[0])
        return diffrax.diffeqsolve(terms, diffrax.Heun(), 0, t1, None, x, stepsize_controller=steps)

    with jax.enable_x64(True):
        short = end(fsbm.SnapshotModel((model,), (0.0, 0.1)), 0.1, leg=0)
        assert_allclose(short.ys, end(model, 1.0).ys, atol=1e-3)


@pytest.mark.slow
def test_the_bare_drift_keeps_narrow_modes_narrow_on_even_steps():
    target = 0.15 * cases.normal(1) + np.array([[0.0, 2.0], [0.0, -2.0]])[np.arange(1024) % 2]
    model, _ = cases.plain(target=target, steps=1500)

    def run(x, key):
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, y, _: model.forward.drift(t, y)),
            diffrax.ControlTerm(lambda t, y, _: model.sigma * jnp.eye(2), tree(key)),
        )
        return diffrax.diffeqsolve(terms, diffrax.Heun(), 0, 1, 1 / 32, x).ys[0]

    def spreads(y):
        return [np.std(y[:, 0]), np.subtract(*np.quantile(np.abs(y[:, 1]), [0.84, 0.16])) / 2]

    x = np.tile(SOURCE, (4, 1))
    assert_allclose(spreads(for_each(run, x)), spreads(model.transport(x, key=KEY)), rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [diffrax.Heun(), diffrax.ShARK()], ids=["Heun", "ShARK"])
def test_forward_and_reverse_derivatives_of_transport_agree(model, solver):
    def ends(x):
        return model.with_solver(solver).transport(x, key=KEY)

    forward = jax.jacfwd(ends)(X)
    assert np.abs(forward).max() > 0.1
    assert_allclose(forward, jax.jacrev(ends)(X), atol=1e-3)


@pytest.mark.slow
def test_a_solvers_own_field_is_kept_and_saved(model, tmp_path):
    model.with_solver(diffrax.Heun(scan_kind="lax")).save(tmp_path / "model")
    assert fsbm.load(tmp_path / "model").with_solver(steps=8).scan_kind == "lax"


def test_one_key_gives_the_same_ends_whatever_times_are_asked(model):
    paths = model.trajectories(SOURCE, np.linspace(0, 1, 50), key=KEY)
    assert_allclose(paths[:, -1], model.transport(SOURCE, key=KEY), atol=1e-4)


@pytest.mark.slow
def test_what_cannot_be_solved_is_refused(model, fitted):
    with pytest.raises(ValueError, match=r"`brownian` has shape \(3,\).*shape=\(2,\)"):
        model.terms(tree(KEY, 3))
    with pytest.raises(ValueError, match="not a Diffrax path"):
        model.terms(KEY)
    with pytest.raises(ValueError, match=r"for one sample.*vmap"):
        model.terms(tree(KEY)).vf(0.5, X, None)
    with pytest.raises(ValueError, match="Pass `start`"):
        fitted("anchored").model.terms(tree(KEY, 1))
    with pytest.raises(ValueError, match="'backward'"):
        model.grid("back")
