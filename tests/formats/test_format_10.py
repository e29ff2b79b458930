import json
import shutil

import jax
import numpy as np
import pytest

import fsbm_sde as fsbm

from .format_10 import make, make_cells, make_learned, make_noises, make_steered

each_file = pytest.mark.parametrize("name", make.DATA)


@each_file
def test_a_file_still_gives_its_samples(name):
    expected = json.loads((make.FOLDER / "expected.json").read_text())[name]
    found = make.outputs(fsbm.load(make.FOLDER / f"{name}.fsbm"), name)
    for direction, values in expected.items():
        np.testing.assert_allclose(found[direction], values, rtol=1e-3, atol=1e-2)


@pytest.mark.slow
def test_a_steered_file_still_gives_its_samples():
    model = fsbm.load(make_steered.FILE, prior=make_steered.OPTIONS["prior"])
    expected = json.loads(make_steered.FILE.with_suffix(".json").read_text())
    np.testing.assert_allclose(make_steered.outputs(model), expected, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("name", make_noises.OPTIONS)
def test_a_file_with_another_noise_still_gives_its_samples(name):
    model = fsbm.load(make.FOLDER / f"{name}.fsbm", **make_noises.CODE[name])
    expected = json.loads((make.FOLDER / "noises.json").read_text())[name]
    np.testing.assert_allclose(make_noises.outputs(model), expected, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("maker", [make_learned, make_cells], ids=["prior", "cells"])
def test_a_series_with_learned_parts_still_gives_its_samples(maker):
    expected = json.loads(maker.FILE.with_suffix(".json").read_text())
    np.testing.assert_allclose(maker.outputs(fsbm.load(maker.FILE)), expected, atol=2e-2)


def test_a_file_still_knows_where_its_rows_lay():
    model = fsbm.load(make.FOLDER / "table.fsbm")
    with pytest.warns(fsbm.ExtrapolationWarning):
        model.transport(make.TABLE[:3] + np.array([1e4, 0, 0]), key=make.OPTIONS["key"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fsbm_sde.FitWarning")  # The fits are too short.
@each_file
def test_a_checkpoint_goes_on(name, tmp_path):
    if jax.__version__ != "0.10.2":
        pytest.skip("A network is known by the program that this version of JAX made of it.")
    path = shutil.copy(make.FOLDER / f"{name}.fsbm", tmp_path)
    before = fsbm.load(path)
    model, history = fsbm.fit(*make.DATA[name], **make.OPTIONS, rounds=3, checkpoint=path)
    assert len(history.rounds) == 3
    assert make.outputs(model, name)["backward"] == make.outputs(before, name)["backward"]
