"""Labels as format 9 stored them still match the values that users pass."""

import unicodedata
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from fsbm_sde._data.encoding import Encoding, Labels

DAYS = pd.Series(pd.to_datetime(["2024-01-01", "2024-01-02"]))
DECOMPOSED = unicodedata.normalize("NFD", "é")


@pytest.mark.parametrize(
    ("saved", "given"),
    [
        (1704067200000000000, DAYS.astype("M8[ns]")[:1]),
        (1704067200000000000, DAYS[0]),
        (86400000000000, pd.Timedelta(days=1)),
        ("2024-01-01 09:00:00+09:00", DAYS.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")[:1]),
        ("0.50", Decimal("0.50")),
        ("0.5", "0.5"),
        ("0.1", [[np.float32(0.1)]]),
        ("True", True),
        ("7", 7),
        (DECOMPOSED, DECOMPOSED),
    ],
)
def test_labels_as_older_files_hold_them(saved, given):
    assert_array_equal(Encoding((Labels(("other", saved)),), None)(given, 1), [[0, 1]])
