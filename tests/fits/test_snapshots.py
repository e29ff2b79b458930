"""Whole fits through several snapshots."""

import dataclasses

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import fsbm_sde as fsbm

from .. import cases

KEY, TIMES = cases.KEY, [10, 12, 15, 17, 20]
X = 0.3 * cases.normal(9)


def centre(t):
    angle = 0.45 * (np.asarray(t, float) - 10)
    return 5 * np.stack([np.cos(angle), np.sin(angle)], axis=-1)


def fit(snapshots, times, keypoints=None, **options):
    return fsbm.fit_snapshots(snapshots, times, keypoints, key=KEY, progress=False, **options)


def circle(times=TIMES, **options):
    sets = [centre(t) + 0.3 * cases.normal(t, 300 + 7 * t) for t in TIMES]
    sets = [pd.DataFrame(x, columns=["x", "y"]) for x in sets]
    sets[2] = sets[2][["y", "x"]]
    return fit(sets, times, **{"sigma": 0.1, "steps": 100, "bridges": 2048} | options)


@pytest.fixture(scope="module")
def round_trip(checkpoints):
    return cases.Fitted(*circle(checkpoint=checkpoints / "circle"))


def test_paths_meet_every_snapshot_and_bend_between_them(round_trip):
    model, ts = round_trip.model, [13.5, *TIMES, 16]
    paths = np.asarray(model.trajectories(centre(10) + X, ts, key=KEY))
    np.testing.assert_allclose(paths.mean(0), centre(ts), atol=0.15)
    np.testing.assert_allclose(paths.std(0), 0.3, rtol=0.12)
    straight = dataclasses.replace(model, bends=None).trajectories(centre(10) + X, ts, key=KEY)
    np.testing.assert_allclose(straight[:, 0].mean(0), centre([12, 15]).mean(0), atol=0.05)
    np.testing.assert_array_equal(straight[:, 1:-1], paths[:, 1:-1])


def test_it_runs_both_ways_from_any_snapshot(round_trip):
    model, x, ts = round_trip.model, centre(15) + X, [20, 13.5, 15, 10, 16]
    paths = np.asarray(model.trajectories(x, ts, start=15, key=KEY))
    np.testing.assert_allclose(paths.mean(0), centre(ts), atol=0.15)
    np.testing.assert_array_equal(paths[:, 2], x.astype(np.float32))
    back = model.transport(x, start=15, direction="backward", key=KEY)
    np.testing.assert_allclose(back, paths[:, 3], atol=1e-4)
    draws = model.sample(x, 1, start=15, end=16, key=KEY)
    np.testing.assert_allclose(draws[:, 0], paths[:, 4], atol=0.2)


def test_each_leg_has_its_own_noise_at_the_users_sigma(round_trip):
    model = round_trip.model
    paths = np.asarray(model.trajectories(centre(10) + 0 * X, TIMES, key=KEY))
    moves = np.diff(paths[:, :, 0], axis=1)
    assert np.abs(np.corrcoef(moves.T) - np.eye(4)).max() < 0.2
    np.testing.assert_allclose(moves.var(0), 0.01 * np.diff(TIMES), rtol=0.25)
    assert model.sigma == pytest.approx(0.1) and model.columns == ("x", "y")


def test_further_legs_compile_nothing(compilations):
    def series(count):
        sets = [centre(t) + 0.3 * cases.normal(t, 400 + 7 * t) for t in range(count)]
        return fit(sets, range(count), sigma=0.1, steps=100, bridges=2048)

    series(3)
    with compilations() as compiled:
        series(6)
    assert not compiled


def test_the_report_and_the_plots_cover_every_leg(round_trip):
    history, paths = round_trip.history, np.zeros((3, 5, 1))
    assert list(history.legs) == [(10, 12), (12, 15), (15, 17), (17, 20)]
    assert [a.time for a in history.arrivals] == [12, 10, 15, 12, 17, 15, 20, 17]
    assert "From time 15 to 17" in history.details() and str(history).count("Verdict") == 1
    assert len(fsbm.plot.arrivals(history).axes) == 16 and fsbm.plot.history(history).axes
    assert fsbm.plot.trajectories(paths, ts=TIMES).get_xlim() == pytest.approx((9.7, 20.3))
    assert fsbm.plot.snapshots(paths, TIMES).axes[4].get_title() == "t = 20"
    plt.close("all")


def test_a_file_and_a_finished_checkpoint_hold_the_whole_model(round_trip, checkpoints, tmp_path):
    round_trip.model.save(tmp_path / "model")
    for path in (tmp_path / "model", checkpoints / "circle"):
        assert eqx.tree_equal(*jax.tree.map(np.asarray, (fsbm.load(path), round_trip.model)))
    with pytest.raises(ValueError, match="differs in `times`"):
        circle(np.add(TIMES, 1), checkpoint=checkpoints / "circle")
    with pytest.raises(ValueError, match="differs in `snapshots`"):
        cases.plain(checkpoint=checkpoints / "circle")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.trajectories(X, [0.5], key=KEY), "run from 10 to 20"),
        (lambda m: m.transport(X, start=13, key=KEY), "no snapshot's time"),
        (lambda m: m.transport(X, start=20, key=KEY), "Pass `end`"),
        (lambda m: m.transport(X, end=[12, 15], key=KEY), "Pass one time"),
        (lambda m: m.transport(X, condition=1, key=KEY), "without `conditions`"),
    ],
)
def test_bad_calls_are_refused(round_trip, call, message):
    with pytest.raises(ValueError, match=message):
        call(round_trip.model)


@pytest.mark.slow
def test_an_interrupted_fit_resumes_to_the_same_model(round_trip, tmp_path):
    with cases.interrupted() as caught:
        circle(checkpoint=tmp_path / "run")
    assert 0 < len(caught.value.history.rounds) < len(round_trip.history.rounds)
    resumed = circle(checkpoint=tmp_path / "run")[0]
    assert eqx.tree_equal(*jax.tree.map(np.asarray, (resumed, round_trip.model)))


@pytest.mark.slow
def test_paths_have_gradients_under_jit(round_trip):
    def end(model, x):
        return model.trajectories(x, [13.5], key=KEY)[:, 0, 0].sum()

    x = jnp.asarray(centre(10) + X[:4], jnp.float32)
    value, slope = eqx.filter_jit(jax.value_and_grad(end, 1))(round_trip.model, x)
    assert value == pytest.approx(float(end(round_trip.model, x)), abs=1e-3)
    np.testing.assert_allclose(slope.mean(0), [0.85, 0], atol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("direction", "start", "time"), [("forward", 12, 13), ("backward", 15, 14)]
)
def test_diffrax_solves_a_leg_to_the_same_law(round_trip, direction, start, time):
    model, y0 = round_trip.model, jnp.asarray(centre(start), jnp.float32)

    def solve(key):
        terms = model.terms(
            diffrax.VirtualBrownianTree(0, 3, 1e-3, (2,), key), direction, y0, leg=1
        )
        return diffrax.diffeqsolve(terms, diffrax.Heun(), 0, 1, 0.05, y0).ys[0]

    found = jax.vmap(solve)(jr.split(KEY, 1024))
    wanted = model.transport(y0[None] + 0 * X, start=start, end=time, key=KEY)
    np.testing.assert_allclose(found.mean(0), wanted.mean(0), atol=0.02)
    np.testing.assert_allclose(found.std(0), wanted.std(0), rtol=0.12)
    assert model.grid(direction, leg=1)[-1] == 3


@pytest.mark.slow
def test_data_from_the_prior_needs_no_control_and_gets_no_bend(tmp_path):
    def prior(t, x):
        return jnp.cos(t) - 0.5 * x

    def mean(t):
        return (0.5 * np.cos(t) + np.sin(t)) / 1.25

    times, ts = [1, 3, 4.5], np.array([1.7, 2.4, 3.8])
    sets = [mean(t) + 0.5 * cases.normal(k, 2000, 1) for k, t in enumerate(times)]
    model, history = fit(sets, times, prior=prior, sigma=0.5)
    assert max(record.energy for record in history.rounds if record.direction == "forward") < 0.03
    model.save(tmp_path / "model")
    paths = fsbm.load(tmp_path / "model", prior=prior).trajectories(sets[0], ts, key=KEY)[..., 0]
    np.testing.assert_allclose(paths.mean(0), mean(ts), atol=0.06)
    np.testing.assert_allclose(paths.std(0), 0.5, rtol=0.08)
    with pytest.raises(ValueError, match=r"your own prior \(prior\)"):
        fsbm.load(tmp_path / "model")


@pytest.mark.slow
def test_pairs_that_skip_a_snapshot_decide_the_fates():
    rng = np.random.default_rng(0)
    sides = rng.choice([-3, 3], (3, 400))
    sets = [
        np.c_[side, np.full(400, 2 * k)] + 0.3 * rng.normal(size=(400, 2))
        for k, side in enumerate(sides)
    ]
    pairs = fsbm.Keypoints.from_pairs(sets[0][:24], sets[0][:24] * [-1, 1] + [0, 4])
    model, history = fit(sets, [0, 1, 2], pairs, steps=300)
    labels, shares = model.label_shares(sets[0][24:], sets[2], sides[2], draws=8, key=KEY)
    assert np.mean(labels[shares.argmax(1)] == -sides[0, 24:]) > 0.95
    assert [leg.settings["drift"] for leg in history.legs.values()] == ["markov", "remainder"]


@pytest.mark.slow
def test_a_leg_that_misses_is_named():
    sets = [cases.SOURCE, cases.SOURCE + 1, 0.1 * cases.SOURCE + 3 * np.sign(cases.normal(3))]
    sets[2][:, 1] *= np.sign(sets[2][:, 0] * sets[2][:, 1]) * np.where(np.arange(1024) % 3, 1, -1)
    with pytest.warns(fsbm.FitWarning):
        history = fit(sets, [0, 1, 5], steps=2, bridges=2048)[1]
    assert all(p.startswith("From time 1 (source) to 5 (target): ") for p in history.problems)
