"""The same key gives the same fit, and the released names and arguments stay."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

from . import pinned

PINNED = json.loads(pinned.FILE.read_text())


@pytest.mark.slow
@pytest.mark.parametrize("name", pinned.FITS)
def test_a_fit_gives_what_it_gave(name):
    now, before = pinned.result_of(name), PINNED[name]
    assert (now["settings"], now["reasons"]) == (before["settings"], before["reasons"])
    if jax.__version__ == PINNED["jax"]:  # Another processor's rounding may redraw a few pairs.
        assert np.median(np.abs(np.subtract(now["paths"], before["paths"]))) < 0.05


def test_every_released_name_keeps_its_arguments():
    released = json.loads(Path(__file__).with_name("released_signatures.json").read_text())
    now = pinned.signatures()
    assert not released.keys() - now.keys()
    for name, parameters in released.items():
        positional = [p for p in parameters if "POSITIONAL_OR" in p]
        assert now[name][: len(positional)] == positional, name
        # One that was required may have gained a default.
        assert all(p in now[name] or f"{p} =" in now[name] for p in parameters), name
        assert all(p.endswith("=") for p in now[name] if p not in parameters), name
