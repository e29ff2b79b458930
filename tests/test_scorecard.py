"""The scorecard's rules, and that its rows have baselines."""

import json
import subprocess
import sys

import numpy as np
import pytest
import scorecard
from figures import Figure, exact
from measure import Measured


@pytest.mark.parametrize(
    ("figure", "baselines", "holds"),
    [
        (Figure(1.04), [1, 1, 1], True),
        (Figure(1.06), [1, 1, 1], False),
        (Figure(1.19), [0.9, 1, 1.1], True),
        (Figure(1.21), [0.9, 1, 1.1], False),
        (Figure(0.1), [1, 1, 1], True),
        (Figure([0.1, 2]), [1, 1, 1], False),
        (Figure([0.1, np.nan]), [1, 1, 1], False),
        (Figure(1), [0, 0, 0], False),
        (exact(0.029), [0.001, 0.002, 0.003], True),
        (exact(0.031), [0.001, 0.002, 0.003], False),
        (exact(0.052), [0.05, 0.05, 0.05], True),
        (Figure(1.1, ideal=1), [0.9, 0.9, 0.9], True),
        (Figure(1.2, ideal=1), [0.9, 0.9, 0.9], False),
        (Figure([1, 0.8], ideal=1), [0.9, 0.9, 0.9], False),
    ],
)
def test_a_figure_has_its_allowance(figure, baselines, holds):
    assert scorecard.judged("", [figure], baselines).holds == holds


def test_errors_of_opposite_signs_do_not_cancel():
    assert not scorecard.judged("", [Figure(0.5, 1), Figure(1.5, 1)], [1, 1, 1]).holds


@pytest.mark.parametrize(
    ("ours", "theirs", "holds"),
    [(2.9, 1, True), (3.1, 1, False), (129, 100, True), (131, 100, False)],
)
def test_a_time_has_its_allowance(ours, theirs, holds):
    assert scorecard.judged_time([ours], [theirs]).holds == holds


@pytest.mark.parametrize(
    ("values", "seeds", "holds"),
    [([1, 9, 9], 1, True), ([1.1, 1, 1], 3, True), ([2, 1, 1], 3, False)],
)
def test_a_row_that_is_outside_is_judged_on_all_seeds(monkeypatch, values, seeds, holds):
    def measure(name, seed, data):
        return Measured({"error": Figure(values[seed])}, 1.0)

    monkeypatch.setattr(scorecard, "measure", measure)
    (line,), count = scorecard.run_row("row", {"error": [1, 1, 1]}, None, None)
    assert (count, line.holds) == (seeds, holds)


def test_every_row_has_three_baselines_of_each_figure():
    baselines = json.loads(scorecard.BASELINE.read_text("utf-8"))
    for row in (row for rows in scorecard.GROUPS.values() for row in rows):
        assert {len(values) for values in baselines[row].values()} == {3}, row


@pytest.mark.slow
def test_a_row_runs_and_one_without_its_data_is_skipped_by_name():
    command = [sys.executable, scorecard.__file__, "--rows", "known-16", "tablets", "--no-times"]
    printed = subprocess.check_output(command, text=True, encoding="utf-8")
    assert "1 of 2 rows hold" in printed and "Skipped for want of data: tablets." in printed
