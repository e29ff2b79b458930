"""The forms that a track's times take."""

import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from fsbm_sde import Keypoints

BEFORE_WINTER = datetime.datetime(2024, 10, 27, tzinfo=datetime.UTC)
HALF_HOURS = [
    (BEFORE_WINTER + datetime.timedelta(minutes=30 * i)).astimezone(ZoneInfo("Europe/Berlin"))
    for i in range(5)
]


def from_table(times):
    return Keypoints.from_table({"track": [0] * len(times), "t": times, "x": range(len(times))})


def from_paths(times):
    return Keypoints.from_paths([np.arange(len(times))[:, None]], [times])


@pytest.mark.parametrize("read", [from_table, from_paths])
@pytest.mark.parametrize(
    ("times", "elapsed"),
    [
        (["20240130", "20240131", "20240201"], [0, 1, 2]),
        ([20240130, 20240131, 20240201], [0, 1, 2]),
        ([20231231.0, 20240101.0, 20240103.0], [0, 1, 3]),
        ([20240131235958, 20240131235959, 20240201000001], [0, 1, 3]),
        ([20240130, 20240131, 20240132, 20240201], [0, 1, 2, 71]),
        ([10000130, 10000131, 10000201], [0, 1, 71]),
        ([str(1_700_000_000_000_000_000 + i) for i in (0, 1, 3)], [0, 1, 3]),
        (HALF_HOURS, range(5)),
        (pd.Series(HALF_HOURS), range(5)),
        ([str(moment) for moment in HALF_HOURS], range(5)),
        (["31.1.2024 23:00", "2024/2/1", "1 Feb 2024 2:00 AM"], [0, 1, 3]),
        (["11 am", "12 pm", "2:00 PM"], [0, 1, 3]),
        (["06:00:00", "07:00:00", "21:00:00"], [0, 1, 15]),
        (["day.1", "day.2", "day.10", "day.14"], [0, 1, 9, 13]),
        (np.array(["2024-01", "2024-02", "2024-04"], "datetime64[M]"), [0, 1, 3]),
    ],
)
def test_times_keep_their_order_and_spacing(read, times, elapsed):
    routes = read(times)
    assert_allclose(routes.ts, np.array(elapsed) / elapsed[-1], atol=1e-6)
    assert_allclose(routes.paths[0, :, 0], range(len(times)), atol=1e-4)


@pytest.mark.parametrize("read", [from_table, from_paths])
@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["23:59:58", "23:59:59", "00:00:01"], "midnight.* 23:59:59 and at 00:00:01.*the date"),
        ([datetime.time(hour) for hour in (2, 5, 20, 23)], "midnight"),
        ([datetime.time(hour % 24) for hour in range(12, 34)], "midnight"),
        (["2024-03-01 08:00", "08:15"], "'08:15' in row 1, which is not a time of the form"),
        (["2024-03-01 08:00", "2024-03-01 09:00+02:00"], "not a time of the form"),
        (["8h", "2d"], "not a time of the form"),
        (["t1.1", "t1.2", "t1.10"], "same number as 't1.1'"),
        (["12:30.5", "12:31.5"], "no time"),
    ],
)
def test_times_with_several_readings_are_refused(read, times, message):
    with pytest.raises(ValueError, match=message):
        read(times)
