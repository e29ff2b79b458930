"""A new kind of bridge is one class, and one line that chooses it."""

import numpy as np
import pytest

import fsbm_sde as fsbm
from fsbm_sde._bridges.kinds import AbstractBridges, Bridges
from fsbm_sde._defaults import bridges
from fsbm_sde._defaults.options import Request
from fsbm_sde._reference.bridge import KNOTS, knot_times

from .. import cases
from ..cases import KEY, SOURCE


class ArchedBridges(AbstractBridges):
    def __call__(self, ends, prior, rng):
        straight = fsbm.GaussianBridge.brownian(ends.x0, ends.x1, KNOTS)
        bend = straight.bend + np.float32(np.sin(np.pi * knot_times(KNOTS)))[:, None]
        return Bridges(fsbm.GaussianBridge(ends.x0, ends.x1, bend, straight.log_width), None)


@pytest.mark.slow
def test_a_new_kind_of_bridge(monkeypatch):
    monkeypatch.setattr(bridges, "BrownianBridges", ArchedBridges)
    with pytest.warns(fsbm.FitWarning, match="from the true bridge"):
        model, _ = cases.plain(SOURCE, cases.normal(1))
    middles = model.trajectories(SOURCE, [0.5], key=KEY)[:, 0]
    np.testing.assert_allclose(middles.mean(0), 1, atol=0.1)


def test_a_request_has_every_option():
    assert Request._fields == tuple(fsbm.Options.__annotations__)
