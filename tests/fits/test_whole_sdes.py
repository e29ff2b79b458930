"""Noises that are missing in a column, vary, or turn angles. The scorecard has exact bridges."""

import functools
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from exact import sdes

import fsbm_sde as fsbm

from ..cases import KEY, normal
from ..formats import kinds

pytestmark = pytest.mark.slow
QUICK = {"key": KEY, "progress": False, "steps": 1000, "bridges": 1024}
MOMENTUM = fsbm.UnderdampedLangevin(temperature=0.5)


def by_diffrax(model, x, direction, channels, time):
    def solve(y0, key):
        terms = model.terms(diffrax.UnsafeBrownianPath((channels,), key), direction)
        options = {"adjoint": diffrax.ForwardMode(), "max_steps": 512}
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, time, time / 500, y0, **options).ys[0]

    return np.asarray(jax.jit(jax.vmap(solve))(x, jr.split(KEY, len(x))))


def assert_alike(ours, truth, tolerance=0.12):
    assert np.abs((ours.mean(0) - truth.mean(0)) / truth.std(0)).max() < tolerance
    np.testing.assert_allclose(ours.std(0), truth.std(0), rtol=tolerance)


def kept(name, **code):
    """A model that was fitted long ago, which spares the tests of its methods a slow fit."""
    path = Path(kinds.__file__).with_name("e0dc314") / f"{name}.fsbm"
    return fsbm.load(path, **kinds.own_code(name) | code)


@pytest.mark.parametrize(
    ("name", "direction"), [("guided-varying", "backward"), ("lamperti", "forward")]
)
def test_diffrax_and_jit_draw_what_the_model_does(name, direction):
    model, x = kept(name), np.float32(np.tile(kinds.PRICES[direction == "backward"], (3, 1)))
    middles = functools.partial(model.trajectories, ts=[0.5], key=KEY, direction=direction)
    found = np.asarray(middles(x))
    assert_alike(by_diffrax(model, x, direction, 2, 0.5), found[:, 0])
    np.testing.assert_allclose(jax.jit(middles)(x), found, atol=5e-3)
    assert found.min() > 0


def test_momentum_moves_an_angle_and_only_it_is_controlled():
    model, ts = kept("guided"), np.linspace(0, 0.5, 101)
    for sde, x in zip((model.forward, model.backward), np.float32(kinds.PRICES), strict=True):
        paths = np.asarray(model.trajectories(x, ts, key=KEY, direction=sde.direction))
        angles = np.unwrap(paths[..., 0], period=3)
        moved = np.trapezoid(paths[..., 1], ts)
        np.testing.assert_allclose(angles[:, -1] - angles[:, 0], moved, atol=0.02)
        control = sde.control(0.25, x[0])
        assert abs(control[0]) < 1e-5 < abs(control[1]) and np.ptp(paths[..., 0]) <= 3
        turned = sde.drift(0.25, x[0] + np.float32([-6, 0]))
        np.testing.assert_allclose(turned, sde.drift(0.25, x[0]), atol=1e-2)
    x = np.float32(kinds.PRICES[0])
    models = (model.with_solver(diffrax.ShARK()), model)
    assert_alike(*(np.asarray(each.transport(x, key=KEY)) for each in models), 0.2)
    slopes = jax.grad(lambda x: model.transport(x, key=KEY).sum())(x[:8])
    assert np.isfinite(slopes).all() and np.abs(slopes).max() > 0


def test_a_noise_that_varies_needs_an_ito_solver_and_its_own_code():
    model = kept("guided-varying")
    with pytest.raises(ValueError, match="Stratonovich"):
        model.with_solver(diffrax.Heun())
    assert model.with_solver(diffrax.Euler()).transport(kinds.PRICES[0], key=KEY).min() > 0
    with pytest.raises(ValueError, match=r"your own sigma \(crossed\)"):
        kept("guided-varying", sigma=None)
    with pytest.raises(ValueError, match="`sigma` is not the one"):
        kept("guided-varying", sigma=lambda t, x: 2 * kinds.crossed(t, x))


def test_a_noise_that_varies_is_reversed_with_its_divergence():
    def sigma(t, x):
        return 0.6 * jnp.sqrt(0.2 + jnp.sum(x**2)) * jnp.ones(2)

    reference = {"prior": fsbm.OrnsteinUhlenbeck(1.0), "sigma": sigma}
    source = 0.3 * normal(0) + [2, 0]
    paths = np.asarray(fsbm.simulate(x=source, ts=[0.5, 1], key=KEY, **reference))
    model, _ = fsbm.fit(source, paths[:, 1], rounds=2, **QUICK | reference)
    back = np.asarray(model.trajectories(paths[:, 1], [0.5], key=KEY, direction="backward"))
    assert_alike(back[:, 0], paths[:, 0])


def test_correlated_noise_has_its_covariance_and_the_closed_form():
    root = np.array(sdes.CORRELATED)
    model, history = fsbm.fit(normal(0, 2000), normal(1, 2000), key=KEY, sigma=root, progress=False)
    assert history.rounds[0].uses_closed_form and not history.problems
    x = normal(2, 4096)
    for moved in (
        model.trajectories(x, [0.002], key=KEY)[:, 0],
        by_diffrax(model, x, "forward", 2, 0.002),
    ):
        np.testing.assert_allclose(np.cov((moved - x).T) / 0.002, root @ root.T, atol=0.07)


def test_a_column_with_next_to_no_noise_follows_its_velocity():
    source, target = (0.3 * normal(k, 1000) + np.array([2 * k - 1, 0]) for k in (0, 1))
    options = {"prior": lambda t, z: jnp.array([z[1], 0]), "sigma": [0.001, 1]}
    model, history = fsbm.fit(source, target, **QUICK, **options)
    paths = np.asarray(model.trajectories(source, [0.5, 1], key=KEY))
    assert paths[:, 0, 1].mean() == pytest.approx(3.0, abs=0.1) and not history.problems
    assert np.corrcoef(source[:, 0], paths[:, 1, 0])[0, 1] == pytest.approx(0.56, abs=0.08)


def test_routes_lead_walkers_with_momentum_and_a_checkpoint_resumes(tmp_path):
    ts = np.linspace(0, 1, 21)
    arch = np.c_[3 * np.sin(np.pi * ts) ** 2, 3 * np.pi * np.sin(2 * np.pi * ts)]
    routes = fsbm.Keypoints.from_paths(arch + normal(2, 30)[:, None] * np.array([0.3, 0]))
    sides, options = (0.3 * normal(0, 1000), 0.3 * normal(1, 1000)), {"prior": MOMENTUM}
    model, history = fsbm.fit(*sides, routes, **QUICK, **options, checkpoint=tmp_path / "fit")
    assert not history.problems
    assert model.trajectories(sides[0], [0.5], key=KEY)[:, 0, 0].mean() > 1
    resumed, _ = fsbm.fit(*sides, routes, **QUICK, **options, checkpoint=tmp_path / "fit")
    np.testing.assert_array_equal(*(m.transport(sides[0], key=KEY) for m in (model, resumed)))
    with pytest.raises(ValueError, match="differs in `prior`, `sigma`"):
        hotter = fsbm.UnderdampedLangevin(temperature=0.6)
        fsbm.fit(*sides, routes, **QUICK, prior=hotter, checkpoint=tmp_path / "fit")


def test_pairs_turn_a_whole_circle():
    rng = np.random.default_rng(0)
    source, others = rng.uniform(0, 24, (2, 1000, 1))

    def later(x):
        return (x + 7 + 0.2 * rng.standard_normal(x.shape)) % 24

    pairs = fsbm.Keypoints.from_pairs(source[:40], later(source[:40]), periods=[24])
    model, history = fsbm.fit(source, later(others), pairs, **QUICK)
    assert not history.suspect_pairs
    for found in (model.transport(source, key=KEY), model.predict(source, key=KEY)):
        misses = np.abs((np.asarray(found) - source - 7 + 12) % 24 - 12)
        assert np.quantile(misses, 0.98) < 1 and found.min() >= 0 and found.max() < 24


def test_snapshots_cross_the_date_line_smoothly():
    snapshots = [3 * normal(k, 600) + np.array([150 + 20 * k, 0]) for k in range(4)]
    wrapped = [np.c_[(x[:, 0] + 180) % 360 - 180, x[:, 1]] for x in snapshots]
    model, history = fsbm.fit_snapshots(
        wrapped, [0, 1, 2, 3], key=KEY, periods=[360, None], progress=False
    )
    assert history.settings["smooth"] and not history.problems
    found = np.asarray(model.trajectories(wrapped[0], [0.5, 1.5, 2.5], key=KEY))[..., 0]
    assert np.abs(found).max() <= 180
    np.testing.assert_allclose((found % 360).mean(0), [160, 180, 200], atol=1)


def test_snapshots_and_conditions_under_momentum(tmp_path):
    labels = np.arange(1200) % 2
    starts = 0.3 * normal(0, 3600).reshape(3, 1200, 2) + np.c_[0 * labels, 4 * labels - 2]
    times = [0, 0.5, 1.5]
    snapshots = [
        np.asarray(fsbm.simulate(MOMENTUM, x, [t], key=KEY))[:, 0]
        for x, t in zip(starts, times, strict=True)
    ]
    options = {"prior": MOMENTUM, "conditions": [labels] * 3, "rounds": 2}
    model, _ = fsbm.fit_snapshots(snapshots, times, **QUICK, **options)
    model.save(tmp_path / "series")
    model = fsbm.load(tmp_path / "series")
    ours = np.asarray(model.trajectories(starts[0], [1.0], key=KEY, condition=labels))[:, 0]
    truth = np.asarray(fsbm.simulate(MOMENTUM, starts[1], [1.0], key=jr.key(5)))[:, 0]
    for label in (0, 1):
        assert_alike(ours[labels == label], truth[labels == label], 0.2)
    with pytest.raises(ValueError, match="`smooth=True` would bend"):
        fsbm.fit_snapshots(snapshots, times, **QUICK, **options, smooth=True)


@pytest.mark.parametrize("is_steered", [False, True])
def test_a_state_cost_is_paid_in_the_noises_own_metric(is_steered):
    """Between two points under V = 8x², the bridge's variance is known. The other column idles."""

    def sigma(t, x):
        return jnp.array([0.5, 0.5 + 0.001 * is_steered * jnp.tanh(x[0])]) * (1 + 0.01 * t)

    point, options = np.zeros((1, 2)), {"costs": lambda t, x: 8 * x[0] ** 2, "rounds": 2}
    model, history = fsbm.fit(point, point, **QUICK, sigma=sigma, **options)
    assert history.rounds[0].is_steered == is_steered
    middles = model.trajectories(point.repeat(4096, 0), [0.5], key=KEY)[:, 0]
    np.testing.assert_allclose(middles.var(0), [0.25 * np.tanh(2) / 8, 0.25 / 4], rtol=0.15)
