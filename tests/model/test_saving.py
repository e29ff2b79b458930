"""`save` and `load`."""

import functools
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import fsbm_sde as fsbm

from .. import cases

KEPT = Path(__file__).parents[1] / "formats" / "format_1"


@pytest.mark.slow
def test_a_new_process_draws_the_same_bits(fitted, checkpoints, elsewhere, tmp_path):
    for name in cases.FITS:
        fitted(name).model.save(tmp_path / f"{name}.fsbm")
    shutil.copy(checkpoints / "own", tmp_path / "own.checkpoint")
    elsewhere(("reload", tmp_path))
    for file, name in [*zip(cases.FITS, cases.FITS, strict=True), ("resumed", "own")]:
        expected = cases.samples(fitted(name).model)
        assert np.load(tmp_path / f"{file}.npy").tobytes() == expected.tobytes(), file


@pytest.mark.parametrize("name", cases.named("remainder", "anchored", "routed"))
def test_the_saved_cases_cover_each_kind_of_drift(fitted, name):
    assert fitted(name).history.settings["drift"] == name
    assert all(record.uses_network for record in fitted(name).history.rounds)


def test_a_loaded_model_saves_the_same_contents_again(tmp_path):
    first = fsbm.load(KEPT / "model.fsbm")
    first.save(tmp_path / "new" / "folder" / "model.fsbm")
    second = fsbm.load(str(tmp_path / "new" / "folder" / "model.fsbm"))
    jax.tree.map(functools.partial(np.testing.assert_array_equal, strict=True), first, second)


def test_lightsb_draws_the_same_bits_after_loading(tmp_path):
    light, path = fsbm.LightSB.random(2, key=cases.KEY, sigma=0.7), tmp_path / "light.fsbm"
    light.save(path)
    x = cases.SOURCE[:4]
    found, expected = (m.transport(x, key=cases.KEY) for m in (fsbm.load(path), light))
    np.testing.assert_array_equal(found, expected)
    with pytest.raises(ValueError, match="Leave `prior` and `network` out"):
        fsbm.load(path, prior=cases.swirl)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"prior": None}, r"load\(path, prior=\.\.\.\)"),
        ({"network": None}, r"OwnNetwork.*load\(path, network=\.\.\.\)"),
        ({"prior": cases.swirl}, "`prior` is not the one"),
        ({"prior": fsbm.Polarize(2, 0.5) + (lambda t, x: -x)}, "`prior` is not the one"),
        ({"network": fsbm.ResidualMLP}, "`network` is not the one"),
        (
            {"network": functools.partial(cases.OwnNetwork, activation=jax.nn.relu)},
            "`network` is not the one",
        ),
    ],
)
@pytest.mark.slow
def test_own_code_must_be_passed_again(fitted, checkpoints, given, message):
    fitted("own")
    with pytest.raises(ValueError, match=message):
        fsbm.load(checkpoints / "own", **cases.OWN_PARTS | given)


def test_a_part_that_the_file_holds_is_not_silently_replaced():
    with pytest.raises(ValueError, match="Leave `prior` out"):
        fsbm.load(KEPT / "model.fsbm", prior=cases.swirl)
