"""Fits under noises that are missing in a column, vary, or turn angles, against exact bridges."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import fsbm_sde as fsbm

from .. import exact_sdes
from ..cases import KEY, normal

pytestmark = pytest.mark.slow
QUICK = {"key": KEY, "progress": False, "steps": 1000, "bridges": 1024}
MOMENTUM = fsbm.UnderdampedLangevin(temperature=0.5)


@functools.cache
def fitted(name):
    case = exact_sdes.CASES[name]()
    paths = exact_sdes.kept_paths(case, 10000)
    sides = paths[:2000, 0], paths[2000:4000, -1]
    return case, paths[4000:], *fsbm.fit(*sides, key=KEY, progress=False, **case.options)


def by_diffrax(model, x, direction, channels, time):
    def solve(y0, key):
        terms = model.terms(diffrax.UnsafeBrownianPath((channels,), key), direction)
        options = {"adjoint": diffrax.ForwardMode(), "max_steps": 512}
        return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, time, time / 500, y0, **options).ys[0]

    return np.asarray(jax.jit(jax.vmap(solve))(x, jr.split(KEY, len(x))))


def assert_alike(ours, truth, tolerance=0.12):
    assert np.abs((ours.mean(0) - truth.mean(0)) / truth.std(0)).max() < tolerance
    np.testing.assert_allclose(ours.std(0), truth.std(0), rtol=tolerance)


@pytest.mark.parametrize(
    "name", ["underdamped", "predator-prey", "cox-ingersoll-ross", "variance-preserving", "torus"]
)
def test_a_fit_follows_the_exact_bridge_in_every_way_that_it_is_used(name, tmp_path):
    case, paths, model, history = fitted(name)
    assert not history.problems and history.gap < 0.3
    is_transformed = name in ("cox-ingersoll-ross", "variance-preserving")
    assert history.rounds[-1].is_steered != is_transformed
    for direction, side in (("forward", 0), ("backward", -1)):
        excesses, correlation = exact_sdes.scores(model, case, paths, direction, KEY)
        assert excesses.max() < 0.06 and correlation < 0.12, direction
        middles = by_diffrax(model, paths[:2000, side], direction, model.dim, case.duration / 2)
        assert_alike(case.embedded(middles), case.embedded(paths[:, 2]))

    model.save(tmp_path / "model")
    with_code = {"underdamped": ["prior"], "torus": ["prior"], "variance-preserving": []}
    names = with_code.get(name, ["sigma"] + ["prior"] * (name == "predator-prey"))
    loaded, x = fsbm.load(tmp_path / "model", **{n: case.options[n] for n in names}), paths[:64, 0]
    np.testing.assert_array_equal(loaded.transport(x, key=KEY), ends := model.transport(x, key=KEY))
    np.testing.assert_allclose(jax.jit(lambda x: model.transport(x, key=KEY))(x), ends, atol=5e-3)

    if name == "underdamped":
        _check_momentum(model, x)
    if name == "predator-prey":
        _check_noise_that_varies(case, model, x, tmp_path / "model")
    if name == "cox-ingersoll-ross":
        assert model.trajectories(paths[:, 0], np.linspace(0, 1, 50), key=KEY).min() > 0
    if name == "torus":
        assert np.abs(model.trajectories(x, np.linspace(0, 2, 9), key=KEY)).max() <= np.pi
        turned = model.forward.drift(1.0, x[0] + np.float32([2 * np.pi, -4 * np.pi]))
        np.testing.assert_allclose(turned, model.forward.drift(1.0, x[0]), atol=1e-2)


def _check_momentum(model, x):
    for sde, starts in ((model.forward, x), (model.backward, model.transport(x, key=KEY))):
        ts = np.linspace(0, 3, 301)
        paths = np.asarray(model.trajectories(starts, ts, key=KEY, direction=sde.direction))
        moved = np.trapezoid(paths[..., 1], ts)
        np.testing.assert_allclose(paths[:, -1, 0] - paths[:, 0, 0], moved, atol=0.02)
        control = sde.control(1.5, jnp.array([0.1, 0.8]))
        assert abs(control[0]) < 1e-5 < abs(control[1])
    assert_alike(
        np.asarray(model.with_solver(diffrax.ShARK()).transport(x.repeat(16, 0), key=KEY)),
        np.asarray(model.transport(x.repeat(16, 0), key=KEY)),
        0.2,
    )
    slopes = jax.grad(lambda x: model.transport(x, key=KEY).sum())(x)
    assert np.isfinite(slopes).all() and np.abs(slopes).max() > 0


def _check_noise_that_varies(case, model, x, path):
    with pytest.raises(ValueError, match="Stratonovich"):
        model.with_solver(diffrax.Heun())
    assert model.with_solver(diffrax.Euler()).transport(x, key=KEY).min() > 0
    with pytest.raises(ValueError, match=r"your own sigma \(births_and_deaths\)"):
        fsbm.load(path, prior=case.drift)
    with pytest.raises(ValueError, match="`sigma` is not the one"):
        fsbm.load(path, prior=case.drift, sigma=lambda t, x: 2 * case.noise(t, x))


def test_correlated_noise_has_its_covariance_and_the_closed_form():
    root = np.array(exact_sdes.CORRELATED)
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
