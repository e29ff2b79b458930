"""What `fit_snapshots` reads and refuses, before any training."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

import fsbm_sde as fsbm
from fsbm_sde._defaults.options import Request
from fsbm_sde._fit.checkpoint import Checkpoint
from fsbm_sde._model.timeline import places
from fsbm_sde._reference.population import live_drift
from fsbm_sde._reference.transform import on_leg
from fsbm_sde._series.bending import _smooth_slopes
from fsbm_sde._series.inputs import Series
from fsbm_sde._series.legs import first_legs
from fsbm_sde._series.lineages import at_snapshots, read_lineages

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


def test_every_form_of_keypoints_gives_the_same_tracks():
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
    for form in forms:
        seen = read_lineages(form, TIMES, 2, ("x", "y"))
        np.testing.assert_equal(at_snapshots(seen, TIMES), (GAPPED, False))
    whole = read_lineages(fsbm.Keypoints.from_paths(TRACKS), TIMES, 2, None)
    np.testing.assert_equal(at_snapshots(whole, TIMES), (TRACKS, False))
    seen = read_lineages(fsbm.Keypoints.from_paths(TRACKS, [[0, 1, 7], [1, 2, 7]]), TIMES, 2, None)
    np.testing.assert_equal(at_snapshots(seen, TIMES), (GAPPED, True))


def test_times_snap_to_the_snapshots_despite_rounding():
    times = (0.1, 0.3, 0.7)
    assert places(times, np.float32([0.1, 0.3, 0.7]), "ts").tolist() == [0, 1, 2]
    assert places(times, [0.1 + 0.2, 0.4], "ts").tolist() == [1, pytest.approx(1.25)]
    assert places((1.7e9, 1.7e9 + 10), [1.7e9 + 1], "ts") == pytest.approx(0.1)
    with pytest.raises(ValueError, match=r"holds 0.8, but the snapshots run from 0\.1 to 0\.7"):
        places(times, [0.8], "ts")


def test_a_leg_sees_priors_and_costs_in_the_users_time():
    class Pull(fsbm.AbstractPopulationPrior):
        def field(self, t, population):
            return t * population.mean(0)

        def respond(self, t, x, field):
            return field + t

    prior, x = 2 * Pull() + (lambda t, x: t * x), jnp.array([[1.0], [3.0]])
    found = live_drift(on_leg(prior, 2, 7), jnp.float32(0.2), x)
    np.testing.assert_allclose(found, 5 * live_drift(prior, jnp.float32(3), x), rtol=1e-6)
    given = {"sigma": 0.5, "costs": lambda t, x: t * x[0]}
    options = (
        Series.read(SETS, TIMES, Request(**given), np.random.default_rng(0)).request_of(1).given
    )
    assert options["sigma"] ** 2 == pytest.approx(5 * 0.25)
    assert options["costs"][0](0.2, x[1], None) == pytest.approx(25 * 3 * 3)


def slopes_through(points, times):
    chords = np.diff(points, axis=0) / np.diff(times)[:, None]
    return _smooth_slopes(np.stack([chords] * 2, 1)[:, :, None], np.diff(times), np.ones(2))[:, 0]


def test_at_one_speed_the_bends_make_a_natural_spline():
    times, angles = np.array([0, 1, 3, 3.5, 6]), np.array([0, 1, 1.5, 3])
    steps = np.diff(times)[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    points = np.vstack([[0, 0], steps.cumsum(0)])
    spline = CubicSpline(times, points, bc_type="natural")
    np.testing.assert_allclose(slopes_through(points, times), spline(times, 1), atol=5e-3)


def test_a_fast_short_leg_does_not_throw_a_long_one_out():
    times, points = np.array([0, 1, 100.0]), np.array([[0, 0], [1, 0], [2, 0.0]])
    assert CubicSpline(times, points, bc_type="natural")(40)[0] > 15
    assert 0 < 99 * slopes_through(points, times)[1, 0] < 3  # Then a cubic does not overshoot.


def test_legs_of_unlike_snapshots_get_one_shape():
    rng = np.random.default_rng(0)
    sets = [rng.normal(size=(n, 2)) for n in (30, 60, 400)]
    sets[2] = np.round(np.exp(sets[2] @ [[1, 1], [0, 0.3]]))
    series = Series.read(sets, TIMES, Request(), rng)
    states = first_legs(series, np.zeros((0, 3, 2)), Checkpoint(None), None, rng).states
    structures = [state._plan.fitting.methods["backward"].matching.structure for state in states]

    def shape(state, structure):
        settings = state.history.settings
        return settings["steps"], settings["bridges"], structure.pieces, structure.basis is None

    assert shape(states[0], structures[0]) == shape(states[1], structures[1])
    assert [structure.shaped.any() for structure in structures] == [False, True]


def test_times_that_a_prior_cannot_tell_apart_are_refused_unless_it_ignores_them():
    times, rng = 1.7e9 + np.array([0, 30, 60]), np.random.default_rng(0)
    with pytest.raises(ValueError, match=r"`prior` depends on the time.*Subtract 1700000000"):
        Series.read(SETS, times, Request(prior=lambda t, x: jnp.sin(t / 20) + 0 * x), rng)
    assert Series.read(SETS, times, Request(prior=lambda t, x: -x), rng).times[1] == times[1]
