"""Checkpoints that earlier releases wrote go on from their finished rounds."""

import shutil

import numpy as np
import pytest

import fsbm_sde as fsbm

from .checkpoints import make

FILES = [(case, version) for version, cases in make.CASES.items() for case in cases]
DRIFTS = {(make.pairs, 1): "remainder", (make.pairs, 9): "remainder", (make.routes, 9): "routed"}
each_file = pytest.mark.parametrize(("case", "version"), FILES)
pytestmark = pytest.mark.filterwarnings("ignore::fsbm_sde.FitWarning")  # The fits are too short.


def copied(case, version, folder):
    return shutil.copy(make.FOLDER / f"{case.__name__}_{version}.fsbm", folder / "run")


def first_leg(model):
    return getattr(model, "legs", [model])[0]


@pytest.mark.slow
@each_file
def test_it_keeps_its_rounds_its_sigma_and_its_kind_of_drift(case, version, tmp_path):
    arguments, path = case(), copied(case, version, tmp_path)
    before = first_leg(fsbm.load(path, prior=arguments.get("prior")))
    assert before.backward is None
    model, history = make.run(arguments, checkpoint=path, rounds=2)
    after, x, key = first_leg(model), make.SOURCE, arguments["key"]
    np.testing.assert_allclose(after.sigma, before.sigma)
    assert history.settings["drift"] == DRIFTS.get((case, version), "markov")
    options = {"key": key, "condition": make.DOSES if "conditions" in arguments else None}
    np.testing.assert_array_equal(after.transport(x, **options), before.transport(x, **options))
    assert history.rounds[1].distance < 0.05 * history.initial_distance + history.distance_floor

    _, again = make.run(arguments, checkpoint=path, rounds=3)
    assert again.rounds[1].seconds == history.rounds[1].seconds  # Read back, and not run again.
    assert again.settings["drift"] == history.settings["drift"]


OTHER_PAIRS = fsbm.Keypoints.from_pairs(make.SOURCE[:30], make.SOURCE[:30] + 3)


@pytest.mark.parametrize(
    ("case", "version", "name", "value"),
    [
        (make.plain, 1, "source", make.SOURCE),
        (make.plain, 9, "target", make.TARGET[:, :1] * [1, 100]),
        (make.plain, 9, "weights", (np.exp(2 * make.SOURCE[:, 1]), None)),
        (make.plain, 9, "conditions", (make.DOSES, make.DOSES)),
        (make.plain, 1, "sigma", 0.1),
        (make.plain, 1, "steps", 7),
        (make.plain, 9, "prior", fsbm.OrnsteinUhlenbeck()),
        (make.pairs, 1, "keypoints", OTHER_PAIRS),
        (make.pairs, 9, "keypoints", OTHER_PAIRS),
        (make.series, 9, "conditions", [2 * make.DOSES] * 3),
        (make.series, 9, "times", [0, 1, 4]),
    ],
)
def test_another_fit_is_refused(case, version, name, value, tmp_path):
    path = copied(case, version, tmp_path)
    with pytest.raises(ValueError, match=f"differs in .*`{name}`.*untouched"):
        make.run(case(), checkpoint=path, **{name: value})
