"""What `fit_snapshots` reads and refuses."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import fsbm_sde as fsbm

from .. import cases

TIMES = (0.0, 2.0, 7.0)
SETS = [cases.normal(seed, 40) + seed for seed in range(3)]
TRACKS = np.arange(12, dtype=np.float32).reshape(2, 3, 2)
GAPPED = np.where([[[0], [1], [0]], [[1], [0], [0]]], np.nan, TRACKS)
PAIRS = fsbm.Keypoints.from_pairs(SETS[0][:5], SETS[1][:5])
ONES = np.ones(40)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"snapshots": SETS[:1], "times": [0]}, "two or more"),
        ({"snapshots": SETS[0]}, "Split a table by its time column"),
        ({"snapshots": [*SETS[:2], SETS[2][:, :1]]}, r"`snapshots\[2\]` has dimension 1"),
        ({"snapshots": [SETS[0], SETS[1][:0], SETS[2]]}, r"`snapshots\[1\]` is empty"),
        ({"times": [0, 1]}, "there are 3 snapshots"),
        ({"times": [0, 2, 2]}, r"`times\[2\]` is 2, after 2"),
        ({"times": [0, np.nan, 2]}, "`times` holds NaN"),
        ({"weights": [ONES, -ONES, None]}, r"`weights\[1\]` is -1 in row 0"),
        ({"weights": [(ONES, None), (0 * ONES, None)]}, r"`weights\[1\]\[0\]` is zero in every"),
        ({"weights": ONES}, "must hold 3 entries"),
        ({"conditions": [["a", "b"] * 20] * 2 + [["a"] * 40]}, r"'b', which `conditions\[2\]`"),
        ({"keypoints": TRACKS[:, :2]}, "there are 3 snapshots"),
        ({"keypoints": TRACKS[:, :, :1]}, "`keypoints` has dimension 1"),
        ({"keypoints": np.where(TRACKS == 3, np.nan, TRACKS)}, "NaN in row 0"),
        ({"keypoints": np.where(TRACKS > 7, np.nan, TRACKS)}, "Track 1 .* fewer than two"),
        ({"keypoints": {(0, 3): PAIRS}}, "3, which is no snapshot's time. Choose from 0, 2, 7"),
        ({"keypoints": {(2, 2): PAIRS}}, "pairs between two times"),
        ({"keypoints": PAIRS.as_routes()}, "no times of their own"),
        ({"keypoints": fsbm.Keypoints.from_paths([TRACKS[0], TRACKS[1, 1:]])}, "when they were"),
        ({"keypoints": fsbm.Keypoints.from_paths(TRACKS, [[0, 1, 7]] * 2)}, "fewer than 8 steps"),
        ({"keypoints": fsbm.Keypoints.from_paths(TRACKS, [[8, 9, 10]] * 2)}, "never between"),
        ({"guidance": "none"}, "takes no `guidance`"),
        ({"smooth": "yes"}, "True or False"),
        (
            {
                "smooth": True,
                "costs": lambda t, x: x[0] ** 2,
                "coupling": fsbm.IndependentCoupling(),
            },
            "off the way",
        ),
        ({"steps": 0}, r"From time 0 \(source\) to 2 \(target\): `steps` is 0"),
    ],
)
def test_bad_input_is_refused(changed, message):
    with pytest.raises(ValueError, match=message):
        fsbm.fit_snapshots(**{"snapshots": SETS, "times": TIMES, "key": cases.KEY} | changed)


def fit(keypoints=None, times=TIMES, snapshots=SETS, **options):
    sizes = {"key": cases.KEY, "steps": 10, "bridges": 1024, "rounds": 2, "progress": False}
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # It is far too short.
        return fsbm.fit_snapshots(snapshots, times, keypoints, **sizes, **options)[0]


def outputs(keypoints, **options):
    return np.asarray(fit(keypoints, **options).transport(SETS[0], key=cases.KEY))


@pytest.mark.slow
def test_every_form_of_keypoints_gives_the_same_fit():
    track, time = np.nonzero(np.isfinite(GAPPED[:, :, 0]))
    x, y = GAPPED[track, time].T
    table = pd.DataFrame({"y": y, "x": x, "track": track, "t": np.array(TIMES)[time]})
    forms = [
        GAPPED,
        np.ma.masked_invalid(GAPPED),
        fsbm.Keypoints.from_table(table[::-1]),
        fsbm.Keypoints.from_paths([TRACKS[0, ::2], TRACKS[1, 1:]], [[0, 7], [2, 7]]),
        {
            (0, 7): fsbm.Keypoints.from_pairs(TRACKS[:1, 0], TRACKS[:1, 2]),
            (7, 2): fsbm.Keypoints.from_pairs(TRACKS[1:, 2], TRACKS[1:, 1]),
        },
    ]
    frames = [pd.DataFrame(rows, columns=["x", "y"]) for rows in SETS]
    first, *others = (outputs(form, snapshots=frames) for form in forms)
    for other in others:
        np.testing.assert_array_equal(other, first)
    np.testing.assert_array_equal(outputs(fsbm.Keypoints.from_paths(TRACKS)), outputs(TRACKS))
    assert not np.allclose(outputs(TRACKS), first)


@pytest.mark.slow
@pytest.mark.parametrize(
    "times",
    [[20240131, 20240201, 20240202], pd.date_range("2024-10-27", periods=3, freq="2h", tz="CET")],
)
def test_dated_tracks_are_found_among_the_times_of_snapshots(times):
    numbers = [t if isinstance(t, int) else t.timestamp() for t in times]
    table = pd.DataFrame({"track": 0, "t": times, "x": TRACKS[0, :, 0], "y": TRACKS[0, :, 1]})
    forms = (fsbm.Keypoints.from_table(table), TRACKS[:1])
    np.testing.assert_array_equal(*(outputs(form, times=numbers) for form in forms))


def test_times_snap_to_the_snapshots_despite_rounding():
    model, x, key = fit(times=[0.1, 0.3, 0.7]), SETS[1], cases.KEY
    paths = model.trajectories(x, np.float32([0.1, 0.3, 0.7]), start=0.1 + 0.2, key=key)
    np.testing.assert_array_equal(paths, model.trajectories(x, model.times, start=0.3, key=key))
    with pytest.raises(ValueError, match=r"holds 0.8, but the snapshots run from 0\.1 to 0\.7"):
        model.trajectories(SETS[0], [0.8], key=key)
    late, early = (fit(times=start + np.array(TIMES)) for start in (1.7e9, 0))
    found = (m.trajectories(SETS[0], [m.times[0] + 1], key=key) for m in (late, early))
    np.testing.assert_allclose(*found, atol=1e-4)


class Pull(fsbm.AbstractPopulationPrior):
    def field(self, t, population):
        return t + 0 * population.mean(0)

    def respond(self, t, x, field):
        return field + t


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "sag"),
    [
        # A drift f sags a bridge by the area under f, less its even share.
        ({"prior": 0.25 * Pull() + (lambda t, x: t / 2 + 0 * x)}, 25 / 8),
        # A force F(t) = t / 4 sags it by F T² / 8, with F taken half way.
        ({"costs": lambda t, x: t * x.sum() / 4}, 4.5 / 4 * 25 / 8),
    ],
    ids=["prior", "cost"],
)
def test_a_leg_sees_priors_and_costs_in_the_users_time(options, sag):
    snapshots = [cases.normal(seed, 400) for seed in (0, 1)]
    model = fit(times=[2, 7], snapshots=snapshots, sigma=0.5, **options)
    middles = model.trajectories(snapshots[0], [4.5], key=cases.KEY)[:, 0]
    np.testing.assert_allclose(middles.mean(0), -sag, rtol=0.06)


def test_times_that_a_prior_cannot_tell_apart_are_refused_unless_it_ignores_them():
    times = 1.7e9 + np.array([0, 30, 60])
    with pytest.raises(ValueError, match=r"`prior` depends on the time.*Subtract 1700000000"):
        fit(times=times, prior=lambda t, x: jnp.sin(t / 20) + 0 * x)
    assert fit(times=times, prior=lambda t, x: -x / 100).times[1] == times[1]
