"""Columns are matched by name wherever both tables have names."""

import dataclasses

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import fsbm_sde as fsbm

from ..cases import KEY, SOURCE, TARGET, handed_to_the_coupling

X, Y = np.float32(SOURCE[:40]), np.float32(TARGET[:40])
AB, CD = pd.DataFrame(X, columns=["a", "b"]), pd.DataFrame(Y, columns=["c", "d"])
Y_AB = CD.set_axis(["a", "b"], axis=1)


def swapped(frame):
    return frame.iloc[:, ::-1]


def start(source, target, keypoints=None):
    coupling = fsbm.IndependentCoupling()
    return fsbm.init(source, target, keypoints, key=KEY, coupling=coupling, held_out=keypoints)


def test_a_target_in_another_order_takes_the_sources():
    target = pl.DataFrame(swapped(Y_AB).to_dict("list"))
    assert_array_equal(handed_to_the_coupling(AB, target)[1], Y)
    state = start(AB, target)
    assert state.model.columns == (("a", "b"),) * 2 and "source's order" in str(state.history)


def test_other_names_go_by_position_unless_a_shared_one_would_move():
    assert_array_equal(handed_to_the_coupling(AB, CD.rename(columns={"c": "a"}))[1], Y)
    with pytest.raises(ValueError, match=r"`target`.*neither by name nor by position: 'a' would"):
        start(AB, CD.rename(columns={"d": "a"}))


@pytest.mark.parametrize(
    ("target", "x0", "x1"),
    [
        (Y_AB, swapped(AB), swapped(Y_AB)),
        (Y_AB, AB, swapped(Y_AB)),
        (Y_AB, swapped(AB), Y[:, ::-1]),
        (Y, swapped(AB), Y_AB),
        (CD, swapped(AB), CD),
        (CD, AB, swapped(CD)),
        (Y_AB, AB.add_suffix("0"), Y_AB.add_suffix("1")),
    ],
)
def test_pairs_are_matched_to_the_data(target, x0, x1):
    rows = np.arange(3)  # Too few for a map, which would take seconds to learn.
    for pairs in (
        fsbm.Keypoints.from_pairs(x0[:3], x1[:3]),
        fsbm.Keypoints.from_indices(x0, x1, rows, rows),
    ):
        found = handed_to_the_coupling(AB, target, pairs)[2]
        assert_array_equal([found.source, found.target], [X[:3], Y[:3]])


def test_routes_are_matched_too():
    paths = np.linspace(X[:2], Y[:2], 3, axis=1)
    frames = [pd.DataFrame(path, columns=["a", "b"]) for path in paths]
    table = pd.concat(frames, keys=[0, 1], names=["track", "t"]).reset_index()
    for routes in (
        fsbm.Keypoints.from_table(swapped(table)),
        fsbm.Keypoints.from_paths([swapped(frames[0]), frames[1]]).as_routes(),
    ):
        assert_array_equal(handed_to_the_coupling(AB, Y_AB, routes)[2].paths, paths)


def test_a_metric_matches_by_name():
    distance = fsbm.metrics.frechet_distance
    assert distance(AB, swapped(Y_AB)) == pytest.approx(distance(X, Y))


@pytest.fixture(scope="module", params=["Model", "LightSB"])
def named_model(request, model, tmp_path_factory):
    """From the columns a and b to c and d, and through a file."""
    fitted = dataclasses.replace(model, columns=(("a", "b"), ("c", "d")))
    if request.param == "LightSB":
        options = {"sigma": 1.0, "components": 2, "steps": 5, "both_directions": True}
        fitted = fsbm.LightSB.fit(AB, CD, key=KEY, **options)
    fitted.save(path := tmp_path_factory.mktemp("named") / "model")
    return fsbm.load(path)


def test_a_model_reads_its_own_columns_in_any_order(named_model):
    for direction, frame in {"forward": AB, "backward": CD}.items():
        expected = named_model.transport(frame.to_numpy(), key=KEY, direction=direction)
        for x in (swapped(frame), pd.DataFrame(frame.to_numpy())):
            assert_array_equal(named_model.transport(x, key=KEY, direction=direction), expected)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (AB.rename(columns={"b": "z"}), "has 'z', which the fit never saw, and lacks 'b'"),
        (AB.assign(z=1), "has 'z', which the fit never saw. Pass"),
        (AB[["a"]], "`x` lacks 'b'"),
        (CD, "has 'c', 'd'"),
    ],
)
def test_a_model_refuses_other_columns_by_name(named_model, x, message):
    with pytest.raises(ValueError, match=message):
        named_model.transport(x, key=KEY)


def test_outputs_become_a_frame_like_the_input(model):
    model = dataclasses.replace(model, columns=(("a", "b"), ("c", "d")))
    frame = AB.set_axis([f"cell {i}" for i in range(40)])
    expected = CD.set_axis(frame.index)
    for like in (frame, anndata.AnnData(frame)):
        pd.testing.assert_frame_equal(model.to_frame(Y, like), expected)
    back = model.to_frame(X, pl.DataFrame(Y, schema=["c", "d"]), direction="backward")
    assert back.equals(pl.DataFrame(X, schema=["a", "b"]))
    with pytest.raises(ValueError, match="3 rows but `like` has 40"):
        model.to_frame(Y[:3], frame)
    with pytest.raises(ValueError, match="`like` is a ndarray"):
        model.to_frame(Y, X)


def test_pairs_that_are_given_again_cover_no_less():
    shares = [
        fsbm.uncovered_share(SOURCE, fsbm.Keypoints.from_pairs(*np.tile([X[:10]] * 2, (1, n, 1))))
        for n in (1, 5, 10)
    ]
    assert shares[0] == shares[1] == shares[2] < 0.2
