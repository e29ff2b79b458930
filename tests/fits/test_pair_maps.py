"""What pairs teach: the map, the law about it, and which of them are wrong."""

import functools

import numpy as np
import pytest

import fsbm_sde as fsbm

from ..cases import KEY, Fitted, brief

pytestmark = pytest.mark.slow
ROWS, NEW = 200, 100


def taught(x, y, pairs, **options):
    """The first rows are pairs, and the last are new. The rest give each side other rows."""
    sides = (x[:ROWS], np.vstack([y[:pairs], y[ROWS + pairs : 2 * ROWS]]))
    return Fitted(*brief(*sides, fsbm.Keypoints.from_pairs(x[:pairs], y[:pairs]), **options))


def missed_share(paired, x, y, direction="forward"):
    predictions = paired.model.predict(x[-NEW:], key=KEY, direction=direction)
    return np.mean((predictions - y[-NEW:]) ** 2) / y.var(0).mean()


def draws(paired, x):
    return np.asarray(paired.model.sample(x[-NEW:], 100, key=KEY))


def starts(dim):
    return np.random.default_rng(0).normal(size=(2 * ROWS + NEW, dim))


def bent(noise):
    x = starts(3)
    y = np.c_[x[:, 1] ** 2, np.sin(2 * x[:, 2]), x[:, 0]]
    return x, y + noise * np.random.default_rng(1).normal(size=x.shape)


@functools.cache
def fork():
    """One cluster splits 3 to 1 between left and right. The other goes straight between them."""
    rng, offsets = np.random.default_rng(1), 0.3 * starts(2)
    splits = np.arange(len(offsets)) % 2 == 0
    ends = np.where(splits, np.where(np.arange(len(offsets)) % 8 == 0, 6, -6), 0)
    x, y = offsets + np.outer(splits, [4, 0]), offsets + np.c_[ends, 0 * ends]
    y += 0.05 * rng.normal(size=y.shape)
    return x.astype(np.float32), y.astype(np.float32), splits, taught(x, y, 56)


def test_an_isometry_is_found_from_fewer_pairs_than_dimensions():
    rng = np.random.default_rng(1)
    x = 0.2 * starts(12) + rng.normal(size=(30, 12))[rng.integers(30, size=2 * ROWS + NEW)]
    y = 3 * x @ np.linalg.qr(rng.normal(size=(12, 12))).Q + 5
    paired = taught(x, y, 9)
    assert max(missed_share(paired, x, y), missed_share(paired, y, x, "backward")) < 0.03


def test_a_small_change_to_many_columns_is_found():
    x = starts(30)
    y = x + np.outer(np.tanh(x[:, 0]), np.linspace(0, 0.6, 30)) + 1
    paired = taught(x, y, 60)
    assert missed_share(paired, x, y) < 0.02


def test_too_few_pairs_for_that_still_find_its_shift():
    x = starts(30)
    y = x + np.outer(np.tanh(x[:, 0]), np.linspace(0, 0.6, 30)) + 1
    assert missed_share(taught(x, y, 15), x, y) < 0.08


def test_the_draws_of_a_bent_map_cover_the_truth():
    x, y = bent(0.3)
    low, high = np.quantile(draws(taught(x, y, 60), x), [0.05, 0.95], axis=1)
    assert 0.82 < np.mean((low < y[-NEW:]) & (y[-NEW:] < high)) < 0.96
    assert np.mean(high - low) < 0.7 * np.ptp(np.quantile(y, [0.05, 0.95], axis=0), axis=0).mean()


def test_draws_keep_two_modes_apart_and_in_their_shares():
    x, _, splits, paired = fork()
    ends = draws(paired, x)[..., 0]
    split, straight = ends[splits[-NEW:]], ends[~splits[-NEW:]]
    shares = np.mean(np.abs(np.abs(split) - 6) < 1.5), np.mean(np.abs(straight) < 1.5)
    assert min(shares) > 0.85 and np.mean(shares) > 0.9  # The key trades one against the other.
    assert np.mean(split > 3) == pytest.approx(0.25, abs=0.1) and not paired.history.suspect_pairs


def test_label_shares_and_partners_follow_both_modes():
    x, y, splits, paired = fork()
    new = (x[-NEW:], y[-NEW:])
    labels, shares = paired.model.label_shares(*new, np.round(y[-NEW:, 0] / 6), key=KEY)
    assert labels.tolist() == [-1, 0, 1]
    np.testing.assert_allclose(shares[splits[-NEW:]].mean(0), [0.75, 0, 0.25], atol=0.12)
    np.testing.assert_allclose(shares[~splits[-NEW:]].mean(0), [0, 1, 0], atol=0.1)
    rows, probabilities = paired.model.likely_partners(*new, 15, key=KEY)
    assert np.mean((rows == np.arange(NEW)[:, None]).any(1)) > 0.7
    assert np.all(np.diff(probabilities) <= 0)


def test_wrong_pairs_are_named_and_left_out_unless_trusted():
    x = starts(5)
    y = np.tanh(x[:, ::-1]) + 0.3 * x
    wrong, spoiled = [3, 10, 17, 24, 31, 38], y.copy()
    spoiled[wrong] = y[np.roll(wrong, 1)]
    wary, trusting = (taught(x, spoiled, 40, trust_pairs=trust) for trust in (None, True))
    for named in (set(paired.history.suspect_pairs) for paired in (wary, trusting)):
        assert len(named & {*wrong}) >= 5 and len(named - {*wrong}) <= 1
    assert missed_share(wary, x, y) < 0.7 * missed_share(trusting, x, y)


def test_a_repeated_wrong_pair_does_not_vouch_for_itself():
    x = starts(5)[:ROWS].astype(np.float32)
    i, j = np.r_[:30, 40, 40, 40], np.r_[:30, 50, 50, 50]
    pairs = fsbm.Keypoints.from_indices(x, 1 - x, i, j)
    assert fsbm.init(x, 1 - x, pairs, key=KEY).history.suspect_pairs == [30, 31, 32]


def test_the_only_pair_of_a_cluster_is_not_suspected():
    x = 0.3 * starts(2)
    y, is_far = x + 1, np.arange(len(x)) % 10 == 0
    is_far[1:30] = False
    x[is_far] += [9, 0]
    y[is_far] -= [9, 0]
    assert not taught(x, y, 30).history.suspect_pairs


def test_shuffled_pairs_teach_nothing():
    x, y = bent(0.1)
    assert (
        "teach nothing" in taught(x, np.random.default_rng(2).permutation(y), 40).history.details()
    )
