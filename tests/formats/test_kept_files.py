"""What a release saved draws from the same law today, and its checkpoints go on.

The folders named for a commit hold what that release saved of `kinds.py`. Those named for a format
hold files from the commits that introduced it, with the laws that e0dc314 drew from them.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import fsbm_sde as fsbm

from ..cases import KEY
from . import kinds, laws

FOLDER = Path(__file__).parent
KEPT = {
    f"{file.parent.name}/{name}": entry
    for file in sorted(FOLDER.glob("*/laws.json"))
    for name, entry in json.loads(file.read_text()).items()
}
QUICK = ("07bcb1e/remainder", "c22bb3d/closed-form", "e0dc314/network", "e0dc314/lightsb")
# A kind for each thing that a checkpoint records. Resuming them all would take minutes.
RESUMED = (
    "closed-form",
    "table",
    "widths",
    "routed",
    "own-code",
    "conditions",
    "steered",
    "guided",
)
RESUMED += ("lamperti", "tracked-series", "clones")
pytestmark = pytest.mark.filterwarnings("ignore::fsbm_sde.FitWarning")  # The fits are too short.


def own_code(name):
    kind = KEPT[name].get("code", name.split("/")[1])
    return kinds.own_code(kind) if kind in kinds.KINDS else {}


def assert_same_law(model, law, part=slice(None)):
    misses = np.abs(laws.moments(model, law["question"], seed=0) - law["moments"])
    assert (misses / law["tolerance"])[..., part].max() < 1, law["question"][0]


def test_every_kept_file_has_its_laws():
    files = {f"{file.parent.name}/{file.stem}" for file in FOLDER.glob("*/*.fsbm")}
    assert {name for name in files if not name.startswith("checkpoints/")} == set(KEPT)
    assert {f"e0dc314/{name}" for name in kinds.KINDS} < files


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in KEPT]
)
def test_a_file_draws_from_its_law_and_is_saved_again_whole(name, tmp_path):
    model, entry = fsbm.load(FOLDER / f"{name}.fsbm", **own_code(name)), KEPT[name]
    model.save(tmp_path / "again")
    for each in (model, fsbm.load(tmp_path / "again", **own_code(name))):
        found = json.loads(json.dumps(laws.described(each)))
        np.testing.assert_allclose(found["sigma"], entry["sigma"], rtol=1e-4)
        assert found["columns"] == entry["columns"]
        for law in entry["laws"]:
            assert_same_law(each, law)


def test_another_law_is_noticed():
    model = fsbm.load(FOLDER / "e0dc314/network.fsbm").with_solver(steps=2)
    with pytest.raises(AssertionError):
        assert_same_law(model, KEPT["e0dc314/network"]["laws"][0])


def test_a_file_still_knows_where_its_rows_lay():
    with pytest.warns(fsbm.ExtrapolationWarning):
        fsbm.load(FOLDER / "e0dc314/network.fsbm").transport(kinds.X[:3] + 50, key=KEY)


def assert_same_ends(model, name):
    """Only the ends count, since a series learns its bends after its last round."""
    law = KEPT[f"e0dc314/{name}"]["laws"][0]
    assert_same_law(model, law, part=slice(np.shape(law["moments"])[2] // 2, None))


@pytest.mark.slow
@pytest.mark.parametrize("name", kinds.KINDS)
def test_a_checkpoint_of_e0dc314_opens_as_a_model(name):
    assert_same_ends(
        fsbm.load(FOLDER / "e0dc314" / f"{name}.checkpoint", **kinds.own_code(name)), name
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", RESUMED)
def test_a_checkpoint_of_e0dc314_keeps_its_round_and_goes_on(name, tmp_path):
    path = shutil.copy(FOLDER / "e0dc314" / f"{name}.checkpoint", tmp_path)
    model, history = kinds.run(kinds.KINDS[name].arguments(), checkpoint=path)
    assert {record.direction for record in history.rounds} == {"forward", "backward"}
    assert_same_ends(model, name)
    back = KEPT[f"e0dc314/{name}"]["laws"][1]
    assert np.isfinite(laws.moments(model, back["question"], seed=0)).all()
    # The first round was read back, and not run again: its timings stand in the file.
    kept = (FOLDER / "e0dc314" / f"{name}.checkpoint").read_bytes()
    assert all(repr(seconds).encode() in kept for seconds in history.rounds[0].seconds.values())
