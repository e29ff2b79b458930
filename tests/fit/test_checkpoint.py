"""Resuming a fit, and refusing to resume another."""

import functools
import os
import shutil

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest

import fsbm_sde as fsbm

from .. import cases
from ..cases import KEY, SOURCE, TARGET
from ..elsewhere import KILLED

DOSES = np.resize([1.0, 2.0, 4.0], len(SOURCE))


@pytest.mark.slow
def test_a_fit_killed_in_mid_write_resumes_to_the_unbroken_result(model, elsewhere, tmp_path):
    elsewhere(("die_in_second_write", tmp_path), code=KILLED)
    assert len(list(tmp_path.iterdir())) == 2
    assert fsbm.load(tmp_path / "run").backward is None
    resumed, history = cases.plain(checkpoint=tmp_path / "run", rounds=3)
    unbroken, expected = cases.plain(rounds=3)
    np.testing.assert_array_equal(cases.samples(resumed), cases.samples(unbroken))
    assert [r.distance for r in history.rounds] == [r.distance for r in expected.rounds]
    assert [file.name for file in tmp_path.iterdir()] == ["run"]


@pytest.mark.slow
def test_more_rounds_continue_a_fit_with_own_parts(fitted, tmp_path):
    expected = cases.samples(fitted("own").model)
    _, first = cases.own(checkpoint=tmp_path / "run", rounds=2)
    model, history = cases.own(checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(cases.samples(model), expected)
    assert history.rounds[1].seconds == first.rounds[1].seconds  # Read back, and not run again.
    with pytest.raises(ValueError, match="differs in `rounds`"):
        cases.own(checkpoint=tmp_path / "run", rounds=2)


def test_ctrl_c_leaves_the_last_finished_round(model, tmp_path):
    with cases.interrupted() as caught:
        cases.plain(checkpoint=tmp_path / "run")
    assert isinstance(caught.value, KeyboardInterrupt) and len(caught.value.history.rounds) == 1
    for kept in (caught.value.model, fsbm.load(tmp_path / "run")):
        np.testing.assert_array_equal(kept.transport(SOURCE, key=KEY), cases.samples(model)[0])
        with pytest.raises(ValueError, match="backward direction yet"):
            kept.transport(TARGET, key=KEY, direction="backward")
    resumed, _ = cases.plain(checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(cases.samples(resumed), cases.samples(model))


CHANGES = {
    "source": np.vstack([SOURCE[:-1], SOURCE[-1:] + 1e-3]),
    "target": TARGET[::-1],
    "key": jr.key(1),
    "sigma": 0.3,
    "steps": 301,
    "prior": cases.swirl,
    "optimiser": optax.adam(1e-3),
    "network": functools.partial(fsbm.ResidualMLP, width=8),
    "coupling": fsbm.IndependentCoupling(),
    "conditions": (DOSES, DOSES),
    "costs": lambda t, x: jnp.sum(x**2),
}


@pytest.mark.parametrize("name", CHANGES)
def test_another_fit_is_refused_and_the_file_untouched(model, checkpoints, tmp_path, name):
    path = shutil.copy(checkpoints / "plain", tmp_path / "run")
    before, named = path.read_bytes(), "objective" if name == "costs" else name
    with pytest.raises(ValueError, match=f"differs in .*`{named}`.*untouched"):
        cases.plain(checkpoint=path, **{name: CHANGES[name]})
    assert path.read_bytes() == before


def resumes(path, **options):
    """Whether a fit with these options goes on from the file, which the first such call writes."""
    try:
        cases.brief(SOURCE[:64], TARGET[:64], checkpoint=path, **RANDOM_PAIRS | options)
    except ValueError as error:
        assert f"differs in `{next(iter(options))}`. It is untouched" in str(error)
        return False
    return True


def pull(centre):
    return lambda t, x: jnp.asarray(centre, jnp.float32).mean(0) - x


class Pull(fsbm.AbstractPrior):
    centre: np.ndarray

    def __call__(self, t, x):
        return self.centre - x


class Renamed(Pull):
    pass


def decaying(rate):
    def decays(weights):
        return eqx.tree_at(lambda w: w.skip.weight, jax.tree.map(lambda _: True, weights), False)

    return optax.adamw(1e-3, weight_decay=rate, mask=decays)


RANDOM_PAIRS = {"coupling": fsbm.IndependentCoupling(), "exact_bridges": False}
# An option, its value, the same made anew, and another.
ALIKE = {
    "sign": ("prior", lambda t, x: x - t, lambda s, y: y - s, lambda t, x: t - x),
    "column": (
        "prior",
        lambda t, x: x * x[0] / 9,
        lambda t, x: x * x[0] / 9,
        lambda t, x: x * x[1] / 9,
    ),
    "closure": ("prior", pull(SOURCE[:9]), pull(SOURCE[:9]), pull(SOURCE[1:10])),
    "class": (
        "prior",
        *(kind(np.float32([1, y])) for kind, y in [(Pull, 1), (Renamed, 1), (Pull, 2)]),
    ),
    "optimiser": ("optimiser", decaying(0.1), decaying(0.1), decaying(0.2)),
}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "first", "same", "other"), ALIKE.values(), ids=ALIKE)
def test_code_counts_by_what_it_computes(tmp_path, name, first, same, other):
    found = [resumes(tmp_path / "run", **{name: value}) for value in (first, same, other)]
    assert found == [True, True, False]


def test_files_that_are_not_checkpoints_are_never_overwritten(model, tmp_path):
    model.save(tmp_path / "model")
    (tmp_path / "notes").write_text("Something that took a week to write.")
    for name, message in {"model": "not a checkpoint", "notes": "not an fsbm_sde file"}.items():
        before = (tmp_path / name).read_bytes()
        with pytest.raises(ValueError, match=message):
            cases.plain(checkpoint=tmp_path / name)
        assert (tmp_path / name).read_bytes() == before
    for path in (tmp_path, tmp_path / "notes" / "run"):
        with pytest.raises(ValueError, match="cannot be written"):
            cases.plain(checkpoint=path)


@pytest.mark.parametrize(
    ("first", "second"),
    [(DOSES, 2 * DOSES), (DOSES, DOSES + 1), (DOSES.astype(int), DOSES.astype(int) + 1)],
)
def test_relabelled_conditions_are_refused(first, second, tmp_path):
    forms = (first[:64], list(first[:64]), second[:64])
    assert [resumes(tmp_path / "run", conditions=(None, c)) for c in forms] == [True, True, False]


def test_a_default_may_be_said_aloud(fitted, checkpoints, tmp_path):
    (model, history), path = fitted("plain"), tmp_path / "run"
    shutil.copy(checkpoints / "plain", path)
    _, again = cases.plain(checkpoint=path, solver_steps=model.solver_steps, sigma=model.sigma)
    assert again.rounds[1].seconds == history.rounds[1].seconds


def test_plain_heun_is_another_solver_than_the_default(model, checkpoints, tmp_path):
    path = shutil.copy(checkpoints / "plain", tmp_path / "run")
    with pytest.raises(ValueError, match="differs in `solver`"):
        cases.plain(checkpoint=path, solver=diffrax.Heun())


def test_a_round_that_cannot_be_saved_is_handed_back(model, monkeypatch, tmp_path):
    def full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"could not be written.*run") as caught:
        cases.plain(checkpoint=tmp_path / "run")
    assert isinstance(caught.value, fsbm.CheckpointError) and len(caught.value.history.rounds) == 1
    outputs = caught.value.model.transport(SOURCE, key=KEY)
    np.testing.assert_array_equal(outputs, cases.samples(model)[0])
