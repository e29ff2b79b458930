"""Routes as people have them: of unequal lengths, or as a table of sightings."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from fsbm_sde import Keypoints

CORNER = [[0, 0], [3, 0], [3, 3]]
LINE = [[5, 5], [6, 5], [7, 5], [8, 5]]


@pytest.mark.parametrize("wrap", [list, np.array, pd.DataFrame])
def test_unequal_routes_keep_their_own_corners_and_pace(wrap):
    routes = Keypoints.from_paths([wrap(CORNER), wrap(LINE)])
    assert routes.are_routes
    assert_allclose(routes.at(0.5), [[3, 0], [6.5, 5]], atol=1e-5)
    assert_allclose(routes.at(0.9), [[3, 2.4], [7.7, 5]], atol=1e-5)


def test_each_route_may_have_its_own_clock():
    routes = Keypoints.from_paths([CORNER, LINE], [[100, 101, 104], range(4)])
    assert_allclose(routes.at(0.25), [[3, 0], [5.75, 5]], atol=1e-5)
    routes = Keypoints.from_paths(np.array([CORNER] * 2), np.array([[0, 1, 4], [0, 3, 4]]))
    assert_allclose(routes.at(0.25), [[3, 0], [1, 0]], atol=1e-5)


def test_long_tracks_share_a_grid_of_bounded_size():
    arcs = [np.c_[np.cos(a), np.sin(a)] for a in (np.linspace(0, 3, n) for n in (997, 5000))]
    routes = Keypoints.from_paths(arcs)
    assert len(routes.ts) < 300
    assert_allclose(routes.at(0.37), [[np.cos(1.11), np.sin(1.11)]] * 2, atol=1e-4)


@pytest.mark.parametrize(
    ("paths", "ts", "message"),
    [
        ([CORNER, LINE[:1]], None, r"`paths\[1\]` has shape \(1, 2\).*single point"),
        ([CORNER, []], None, r"`paths\[1\]` is empty"),
        ([CORNER, [[0, 0], [np.nan, 1]]], None, r"`paths\[1\]` holds NaN in row 1"),
        ([CORNER, np.zeros((4, 3))], None, r"`paths\[1\]` has dimension 3"),
        ([CORNER, LINE], [0, 1], "one for each route"),
        ([CORNER, LINE], [[0, 1, 2], [0, 1]], r"`ts\[1\]` has shape \(2,\)"),
        ([CORNER, LINE], [[1, 1, 1], range(4)], "not all the same"),
    ],
)
def test_bad_routes_are_named(paths, ts, message):
    with pytest.raises(ValueError, match=message):
        Keypoints.from_paths(paths, ts)


# Ann is seen twice at second 1, and takes 4 seconds. Bo takes 2.
SIGHTINGS = pd.DataFrame(
    {
        "track": ["bo", "ann", "ann", "bo", "ann", "ann"],
        "t": [12, 4, 1, 10, 0, 1],
        "x": [9, 3, 2, 5, 0, 4],
        "y": [5, 3, 1, 5, 0, -1],
    }
)
# The clocks go forward two seconds in.
MOMENTS = pd.Timestamp("2024-03-31 00:59:58") + pd.to_timedelta(SIGHTINGS.t, unit="s")
LOCAL = MOMENTS.dt.tz_localize("UTC").dt.tz_convert("Europe/London")
CLOCKS = {
    "whole numbers": SIGHTINGS.t,
    "fractions": SIGHTINGS.t / 7 - 1,
    "nanoseconds since 1970": SIGHTINGS.t + 1_700_000_000_000_000_000,
    "nullable": SIGHTINGS.t.astype("Int64"),
    "numbers as text": SIGHTINGS.t.astype(str),
    "date-times": MOMENTS,
    "with a zone": LOCAL,
    "ISO text": LOCAL.astype(str),
    "times of day": MOMENTS.dt.time,
    "dates": (pd.Timestamp("2024-02-27") + pd.to_timedelta(SIGHTINGS.t, unit="D")).dt.date,
    "durations": pd.to_timedelta(SIGHTINGS.t, unit="ms"),
}
TABLES = {name: SIGHTINGS.assign(t=clock) for name, clock in CLOCKS.items()} | {
    "reordered": SIGHTINGS[::-1],
    "categories": SIGHTINGS.astype({"track": "category"}),
    "mixed ids": SIGHTINGS.assign(track=[7 if i == "ann" else i for i in SIGHTINGS.track]),
    "dictionary": SIGHTINGS.to_dict("list"),
    "polars": pl.DataFrame(SIGHTINGS.to_dict("list") | {"t": MOMENTS.to_numpy()}),
}


@pytest.mark.parametrize("name", TABLES)
def test_every_form_of_a_table_gives_the_same_routes(name):
    routes = Keypoints.from_table(TABLES[name])
    expected = {0: [[0, 0], [5, 5]], 0.25: [[3, 0], [6, 5]], 0.75: [[3, 2], [8, 5]]}
    for t, positions in expected.items():
        assert_allclose(routes.at(t), positions, atol=1e-5)


def test_columns_are_chosen_and_ordered_by_name():
    frame = SIGHTINGS.rename(columns={"track": "who", "t": "when"}).assign(note="ok")
    routes = Keypoints.from_table(frame, id="who", time="when", columns=["y", "x"])
    assert_allclose(routes.target, [[3, 3], [5, 9]])


def changed(column, value, dtype=object):
    values = SIGHTINGS[column].tolist()
    return SIGHTINGS.assign(**{column: pd.Series([*values[:3], value, *values[4:]], dtype=dtype)})


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (SIGHTINGS[1:], {}, "single point: 'bo'"),
        (changed("t", 12), {}, "single point: 'bo'"),
        (changed("x", np.nan, float), {}, "Track 'bo'.*column 'x', in row 3"),
        (changed("y", None, "Int64"), {}, "Track 'bo'.*column 'y', in row 3"),
        (changed("t", pd.NA), {}, "Track 'bo'.*column 't', in row 3"),
        (SIGHTINGS.assign(t=MOMENTS.mask(SIGHTINGS.t == 10)), {}, "Track 'bo'.*column 't'"),
        (changed("track", None), {}, "Row 3 has no track id"),
        (changed("t", "01/02/2024"), {}, "'01/02/2024' in row 3.*to_datetime"),
        (SIGHTINGS.assign(note="ok"), {}, "'note' is not numeric.*columns="),
        (SIGHTINGS, {"id": "person"}, "`id` names the column 'person'.*'track'"),
        (SIGHTINGS, {"columns": ["x", "t"]}, "a column of its own"),
        (SIGHTINGS[["track", "t"]], {}, "at least one coordinate"),
        (SIGHTINGS[:0], {}, "a row for each sighting"),
        (SIGHTINGS.to_numpy(), {}, "Pass a data frame"),
        (TABLES["polars"].lazy(), {}, r"collect\(\)"),
    ],
)
def test_bad_tables_are_refused_by_name(frame, options, message):
    with pytest.raises(ValueError, match=message):
        Keypoints.from_table(frame, **options)
