"""How symptoms become findings, and those symptoms that no small fit shows."""

import dataclasses
import textwrap

import numpy as np

import fsbm_sde as fsbm
from fsbm_sde._defaults.options import Request
from fsbm_sde._diagnostics.findings import Cause, Sign, Symptom, diagnose, over_legs
from fsbm_sde._fit.checkpoint import Checkpoint
from fsbm_sde._sde.simulation import Simulator
from fsbm_sde._series.bending import Run
from fsbm_sde._series.inputs import Series
from fsbm_sde._series.legs import first_legs
from fsbm_sde._series.report import errors_that_add_up

from .. import cases
from ..cases import TARGET
from ..diagnostics.test_check import standing_for

STRAYS = Symptom(Sign.OFF_SUPPORT, Cause.UNDERTRAINED, {"share": 0.1})
UNREACHED = Symptom(Sign.UNREACHED, Cause.NETWORK_SKIPPED, {"share": 0.2}, "backward")
COPIES = Symptom(Sign.MEMORISED, Cause.OVERFITTED, {"share": 0.5})
FAR = Symptom(Sign.FAR_FROM_KEYPOINTS, Cause.MISPLACED_KEYPOINTS, {"share": 1.0})


def test_a_fault_in_the_input_explains_the_misses_and_leaves_other_causes_apart():
    first, second = diagnose([STRAYS, COPIES, UNREACHED, FAR])
    assert (first.cause, second.cause) == (Cause.MISPLACED_KEYPOINTS, Cause.OVERFITTED)
    assert first.symptoms == (FAR, STRAYS, UNREACHED)
    assert "both directions" in str(first) and "`steps`" not in str(first)


def test_legs_with_one_cause_make_one_finding():
    legs = {(k, k + 1): diagnose([[STRAYS], [UNREACHED]][k % 2]) for k in range(9)}
    (finding,) = over_legs(legs)
    assert len(finding.symptoms) == 9 and str(finding).startswith("From time 0 (source) to 1")
    assert "8 more of the legs, from time 1, 2, 3, …" in str(finding)


def screen_lines(history):
    return sum(len(textwrap.wrap(line, 80)) for line in str(history).splitlines())


def test_the_report_of_a_long_series_fits_a_screen(fitted):
    leg = fitted("plain").history
    legs = {(k, k + 1): leg for k in range(30)}
    series = dataclasses.replace(leg, legs=legs, rounds=30 * leg.rounds)
    assert screen_lines(series) <= 10 and "Verdict" in str(series).splitlines()[-1]
    faulty = series._with_findings(over_legs(dict.fromkeys(legs, diagnose([STRAYS, UNREACHED]))))
    assert screen_lines(faulty) <= 24 and faulty.details().count("Symptom: ") == 60
    assert all(reason in leg.details() for reason in leg.reasons.values())


def test_errors_that_add_up_are_reported():
    sets = [cases.normal(seed) for seed in range(3)]
    series = Series.read(sets, [0, 1, 2], Request(**{"bridges": 256}), cases.KEY)
    states = first_legs(series, np.zeros((0, 3, 2)), Checkpoint(None), None, cases.KEY).states
    for factor, count in ((1.0, 0), (0.8, 1)):
        runs = [Run(0.3 * cases.normal(9), factor * cases.normal(7), None)] * 2
        assert len(list(errors_that_add_up(series, states, runs))) == count


def test_copies_of_the_target_are_named(model, monkeypatch):
    def copies(simulator, sde, x, *more, carry=Simulator.ends):
        ends = carry(simulator, sde, x, *more)
        return ends if sde.direction == "backward" else np.float32(TARGET[: len(x)] + 1e-4 * ends)

    monkeypatch.setattr(Simulator, "ends", copies)
    assert "forward outputs are all but copies" in fsbm.check(standing_for(model, TARGET)).details()
