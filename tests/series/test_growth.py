import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import fsbm_sde as fsbm

from ..cases import KEY


def clusters(*sizes_and_centres, seed=0):
    rng = np.random.default_rng(seed)
    return np.vstack([rng.normal([*centre, 0][:2], 1, (n, 2)) for n, *centre in sizes_and_centres])


# One cluster rests. The other rises, and trebles in each leg.
SETS = [clusters((100, 0), (50 * 3**k, 14, 3 * k), seed=k) for k in range(3)]
TIMES = [0, 2, 3]


def fit_briefly(x, y, pairs=None, **options):
    sizes = {"steps": 10, "bridges": 1024, "rounds": 2, "progress": False}
    with warnings.catch_warnings(action="ignore", category=fsbm.FitWarning):
        return fsbm.fit_snapshots([x, y], [0, 1], pairs, key=KEY, **sizes, **options)


def log_growth(x, y, growth="learn", **options):
    return np.asarray(fit_briefly(x, y, growth=growth, **options)[0].growth_rate(x, 0))


@pytest.mark.slow
def test_only_a_clear_change_of_shares_is_a_leap():
    def is_reported(x, y):
        return "must leap" in fit_briefly(x, y)[1].details()

    assert is_reported(*SETS[:2])
    assert not is_reported(SETS[0], clusters((95, 0), (55, 14, 3)))
    assert not is_reported(clusters((200, 0)), clusters((50, -7), (150, 7)))


@pytest.mark.parametrize(
    "later",
    [
        clusters((200, 1.5), seed=1),
        0.4 * clusters((200, 30), seed=1),
        clusters((100, -5), (100, 5)),
    ],
    ids=["shifts", "shrinks", "splits"],
)
def test_a_cloud_that_only_moves_does_not_grow(later):
    assert np.abs(log_growth(clusters((200, 0), seed=2), later)).max() < 0.05


def test_row_counts_are_sizes_only_on_request():
    relative = np.exp(log_growth(*SETS[:2]))
    np.testing.assert_allclose([relative.mean(), relative[-1] / relative[0]], [1, 3], rtol=0.02)
    for sizes in ("rows", [3e6, 5e6]):
        found = np.exp(log_growth(*SETS[:2], growth=fsbm.LearnedGrowth(sizes)))
        np.testing.assert_allclose(found[[0, -1]], [1, 3], rtol=0.02)


def test_known_rates_stand_where_the_snapshots_cannot_tell():
    x, y = clusters((400, 0)), clusters((400, 0.5), seed=1)
    found = log_growth(x, y, growth=fsbm.LearnedGrowth(rates=[0.5 * x[:, 0] + 1]))
    np.testing.assert_allclose(np.polyfit(x[:, 0], found, 1), [0.5, 1], atol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("told_by", ["pairs", "prior"])
def test_pairs_or_a_prior_say_which_cluster_is_which(told_by):
    x, y = clusters((150, -7), (50, 7)), clusters((50, -7), (150, 7), seed=1)
    assert np.ptp(log_growth(x, y)) == pytest.approx(np.log(9), abs=0.05)
    swap = {
        "pairs": np.stack([x[::20], -x[::20]], axis=1),
        "prior": lambda t, z: np.pi * jnp.array([-z[1], z[0]]),
    }
    assert np.ptp(log_growth(x, y, **{told_by: swap[told_by]})) < 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"growth": True}, '"learn" or a `LearnedGrowth`'),
        ({"growth": fsbm.LearnedGrowth([1, 2])}, "each of the 3 snapshots"),
        ({"growth": fsbm.LearnedGrowth(rates=[[1], [2]])}, "each of the 150 rows"),
        ({"growth": "learn", "shares": "source"}, "with `shares`"),
        ({"growth": "learn", "weights": [(None, None)] * 2}, "a pair of `weights`"),
        ({"growth": "learn", "conditions": [["a"] * len(x) for x in SETS]}, "`conditions`"),
    ],
)
def test_what_growth_cannot_serve_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fsbm.fit_snapshots(SETS, TIMES, key=KEY, **options)


@pytest.mark.slow
def test_a_leap_is_reported_with_its_remedy():
    with pytest.warns(fsbm.FitWarning) as caught:
        model, _ = fsbm.fit_snapshots(SETS[:2], TIMES[:2], key=KEY, progress=False)
    assert any("must leap to another. If some clusters grow" in str(w.message) for w in caught)
    with pytest.raises(ValueError, match='growth="learn"'):
        model.growth_rate(SETS[0], 0)


@pytest.mark.slow
def test_weighted_paths_follow_a_growing_population(tmp_path):
    options = {"growth": fsbm.LearnedGrowth("rows"), "checkpoint": tmp_path / "fit", "key": KEY}
    model, history = fsbm.fit_snapshots(SETS, TIMES, progress=False, **options)
    paths, weights = model.weighted_trajectories(SETS[0], [1, 3], key=KEY)
    np.testing.assert_array_equal(paths, model.trajectories(SETS[0], [1, 3], key=KEY))
    assert np.mean((paths[:, 1, 0] > 7) != (SETS[0][:, 0] > 7)) < 0.02
    np.testing.assert_allclose(weights[np.array([0, -1])], [[1, 1], [3**0.5, 9]], rtol=0.03)
    _, back = model.weighted_trajectories(SETS[2][-1:], [0, 2.5], key=KEY, direction="backward")
    np.testing.assert_allclose(back, [[1 / 9, 3**-0.5]], rtol=0.03)
    rates = fsbm.load(options["checkpoint"]).growth_rate([[0, 0], [14, 1.5]], 1)
    np.testing.assert_allclose(rates, [0, np.log(3) / 2], atol=0.02)
    assert "scaled to your sizes" in str(history) and "rest on `sigma`" in str(history)
    assert len(fsbm.fit_snapshots(SETS, TIMES, progress=False, **options)[1].rounds) == 4
    with pytest.raises(ValueError, match="other data or settings"):
        fsbm.fit_snapshots(SETS, TIMES, **options | {"growth": "learn"})
