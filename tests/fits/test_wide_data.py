import diffrax
import jax
import numpy as np
import pytest

import fsbm_sde as fsbm

from ..cases import KEY

WIDTH, ROWS = 200, 300
AXES = np.linalg.qr(np.random.default_rng(0).normal(size=(WIDTH, 3))).Q.T


def cells(spread, shift, seed):
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=(ROWS, 3)) * [spread, 4, 0] + [0, 0, shift]
    return np.float32(signal @ AXES + 0.3 * rng.normal(size=(ROWS, WIDTH)))


SOURCE, TARGET, LATER = cells(3, 0, 1), cells(6, 5, 2), cells(6, 9, 3)


def test_sides_that_differ_in_every_direction_keep_their_columns():
    noisier = TARGET + np.random.default_rng(4).normal(0, 0.6, TARGET.shape)
    assert "all 200 columns are kept" in fsbm.init(SOURCE, noisier, key=KEY).history.details()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"components": 3, "prior": fsbm.OrnsteinUhlenbeck()}, "cannot be used with a prior"),
        ({"components": 3, "sigma": np.ones(WIDTH)}, "for each column"),
        ({"components": 500}, "at most 199"),
        ({"components": "many"}, "`components` is 'many'"),
    ],
)
def test_components_that_cannot_serve_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fsbm.init(SOURCE, TARGET, key=KEY, **options)


@pytest.mark.slow
def test_rows_move_within_the_components_and_keep_their_detail(tmp_path):
    options = {"key": KEY, "progress": False, "checkpoint": tmp_path / "fit"}
    model, history = fsbm.fit(SOURCE, TARGET, **options)
    outputs = np.asarray(model.transport(SOURCE, key=KEY))
    assert np.linalg.matrix_rank(outputs - SOURCE, tol=1e-2) == 3 and model.dim == WIDTH
    np.testing.assert_allclose((outputs @ AXES.T).std(0)[:2], [6, 4], rtol=0.15)
    np.testing.assert_allclose(outputs.mean(0), TARGET.mean(0), atol=0.15)
    assert "200 columns are fitted and checked in 3 components" in str(history)
    np.testing.assert_array_equal(model.trajectories(SOURCE, [0, 1], key=KEY)[:, 0], SOURCE)
    jitted = jax.jit(lambda model, x: model.transport(x, key=KEY))(model, SOURCE)
    np.testing.assert_allclose(jitted, outputs, atol=1e-2)
    np.testing.assert_allclose(
        fsbm.fit(SOURCE, TARGET, **options)[0].transport(SOURCE, key=KEY), outputs, atol=1e-4
    )
    with pytest.raises(ValueError, match="differs in `components`"):
        fsbm.fit(SOURCE, TARGET, components="all", **options)

    terms = model.terms(diffrax.VirtualBrownianTree(0, 1, 1e-3, (WIDTH,), KEY))
    move = diffrax.diffeqsolve(terms, diffrax.Euler(), 0, 1, 0.02, SOURCE[0]).ys[0] - SOURCE[0]
    for along in (move, model.forward.control(0.0, SOURCE[0])):
        assert 3 < along @ AXES[2] < 7
        assert np.linalg.norm(AXES @ along) > 0.97 * np.linalg.norm(along)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fsbm_sde.FitWarning")  # The fit is too short.
def test_a_wide_series_takes_clones_and_growth():
    sets, clones = [SOURCE, TARGET, LATER], []
    for x in sets:  # A clone keeps its place along the second axis.
        clones.append(np.where(np.arange(ROWS) < 60, np.floor(x @ AXES[1]) + 20, -1))
    known, options = fsbm.Keypoints.from_clones(sets, clones), {"growth": "learn", "steps": 200}
    model, _ = fsbm.fit_snapshots(sets, [0, 1, 2], known, key=KEY, progress=False, **options)
    paths, _ = model.weighted_trajectories(SOURCE, [0.5, 2], key=KEY)
    assert paths.shape == (ROWS, 2, WIDTH) and abs((paths[:, 1] @ AXES[2]).mean() - 9) < 0.5
    shares = model.label_shares(SOURCE, LATER, LATER @ AXES[1] > 0, key=KEY, draws=16).shares
    assert np.mean(shares.argmax(1) == (SOURCE @ AXES[1] > 0)) > 0.85
