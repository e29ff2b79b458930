"""Resuming a fit, and refusing to resume another."""

import functools
import shutil
import signal

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest

import fsbm_sde as fsbm
from fsbm_sde._defaults import case as drift
from fsbm_sde._defaults import sizes
from fsbm_sde._defaults.dataset import read_dataset
from fsbm_sde._defaults.options import Choice, Request
from fsbm_sde._fit import fit as fit_module
from fsbm_sde._fit.fingerprints import data_fingerprints, option_fingerprints

from .. import cases
from ..cases import KEY, SOURCE, TARGET
from ..elsewhere import KILLED

DOSES, RNG = np.resize([1.0, 2.0, 4.0], len(SOURCE)), np.random.default_rng(0)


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


def test_ctrl_c_leaves_the_last_finished_round(model, monkeypatch, tmp_path):
    def step(state):
        if state.history.rounds:
            signal.default_int_handler(signal.SIGINT, None)
        return fsbm.step(state)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(fit_module, "step", step)
        cases.plain(checkpoint=tmp_path / "run")
    assert isinstance(caught.value, fsbm.FitInterrupted) and len(caught.value.history.rounds) == 1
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


def test_functions_count_by_what_they_compute():
    def of(prior):
        return option_fingerprints(Request(prior=prior), 2, 2)["prior"]

    def pull(centre):
        return lambda t, x: jnp.asarray(centre, jnp.float32).mean(0) - x

    def renamed(t, x):
        return x - t

    priors = [
        lambda t, x: x - t,
        lambda t, x: t - x,
        lambda t, x: x * x[0],
        lambda t, x: x * x[1],
        lambda t, x: jnp.where(x > 0, x, 0),
        lambda t, x: jnp.where(x < 0, x, 0),
        pull(SOURCE),
        pull(CHANGES["source"]),
    ]
    found = [of(prior) for prior in priors]
    assert len(set(found)) == len(priors)
    assert of(renamed) == found[0]
    with jax.enable_x64(True):
        assert of(renamed) == found[0]


def test_a_class_counts_by_its_arrays_and_not_by_its_name():
    class Pull(fsbm.AbstractPrior):
        centre: np.ndarray

        def __call__(self, t, x):
            return self.centre - x

    class Renamed(Pull):
        pass

    priors = [kind(np.float32([1, y])) for kind, y in [(Pull, 1), (Renamed, 1), (Pull, 2)]]
    first, same, other = (option_fingerprints(Request(prior=p), 2, 2)["prior"] for p in priors)
    assert first == same != other


def test_an_optimiser_is_recognised_on_the_networks_own_tree():
    def of(rate):
        def decays(weights):
            return eqx.tree_at(
                lambda w: w.skip.weight, jax.tree.map(lambda _: True, weights), False
            )

        optimiser = optax.adamw(1e-3, weight_decay=rate, mask=decays)
        return option_fingerprints(Request(optimiser=optimiser), 2, 2)["optimiser"]

    assert of(0.1) == of(0.1) != of(0.2)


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
def test_relabelled_conditions_are_refused(first, second):
    def prints(conditions):
        data = read_dataset(SOURCE, TARGET, None, Request(conditions=(None, conditions)), RNG)
        return data_fingerprints(data, KEY)

    before, after = prints(first), prints(second)
    assert [name for name in before if before[name] != after[name]] == ["conditions"]
    assert prints(list(first)) == before


def test_a_fit_goes_on_under_its_own_choices_when_the_defaults_change(
    model, checkpoints, monkeypatch, tmp_path
):
    path = shutil.copy(checkpoints / "plain", tmp_path / "run")
    monkeypatch.setattr(drift, "usual_sigma", lambda *_: Choice(9.0, "a later release's"))
    monkeypatch.setattr(sizes, "solver_steps", lambda *_: Choice(5, "a later release's"))
    _, history = cases.plain(checkpoint=path)
    assert history.settings["sigma"] == model.sigma and history.settings["solver_steps"] == 32
    assert "the checkpoint's rounds" in history.reasons["sigma"]
    cases.plain(checkpoint=path, solver_steps=32, sigma=model.sigma)  # The same, said aloud.


def test_plain_heun_is_another_solver_than_the_default(checkpoints, tmp_path):
    path = shutil.copy(checkpoints / "plain", tmp_path / "run")
    with pytest.raises(ValueError, match="differs in `solver`"):
        cases.plain(checkpoint=path, solver=diffrax.Heun())


def test_a_round_that_cannot_be_saved_is_handed_back(model, monkeypatch, tmp_path):
    def step(state):
        (tmp_path / "run").mkdir()
        return fsbm.step(state)

    monkeypatch.setattr(fit_module, "step", step)
    with pytest.raises(OSError, match=r"could not be written.*run") as caught:
        cases.plain(checkpoint=tmp_path / "run")
    assert isinstance(caught.value, fsbm.CheckpointError) and len(caught.value.history.rounds) == 1
    outputs = caught.value.model.transport(SOURCE, key=KEY)
    np.testing.assert_array_equal(outputs, cases.samples(model)[0])


def test_ctrl_c_in_the_final_check_leaves_the_model(model, monkeypatch):
    monkeypatch.setattr(fit_module, "check", lambda _: signal.default_int_handler(2, None))
    with pytest.raises(fsbm.FitInterrupted) as caught:
        cases.plain()
    np.testing.assert_array_equal(cases.samples(caught.value.model), cases.samples(model))
