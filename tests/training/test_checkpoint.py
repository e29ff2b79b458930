"""Resuming a fit, and refusing to resume another."""

import functools
import shutil
import signal
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
import pytest

import fsbm_sde as fsbm
from fsbm_sde._arrays import storage
from fsbm_sde._paths import keypoints
from fsbm_sde._training import checkpoint
from fsbm_sde._training import fit as fit_module
from fsbm_sde._training.checkpoint import fingerprints

from .. import cases, flows
from ..cases import KEY, SOURCE, TARGET
from ..elsewhere import KILLED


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
        options = {"key": KEY, "prior": prior, "coupling": fsbm.IndependentCoupling()}
        return fingerprints(fsbm.init(SOURCE[:9], TARGET[:9], **options))["prior"]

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


def test_an_objectives_digest_is_that_from_before_products_were_made_exact(monkeypatch):
    routes = fsbm.Keypoints.from_pairs(SOURCE[:2], TARGET[:2]).as_routes()
    state = fsbm.init(SOURCE[:9], TARGET[:9], routes, key=KEY, coupling=fsbm.IndependentCoupling())
    now = fingerprints(state)["objective"]
    monkeypatch.setattr(keypoints, "interpolate", keypoints.interpolate.__wrapped__)
    assert fingerprints(state)["objective"] == now


def test_an_optimiser_is_recognised_on_the_networks_own_tree():
    def of(rate):
        def decays(weights):
            return eqx.tree_at(
                lambda w: w.skip.weight, jax.tree.map(lambda _: True, weights), False
            )

        optimiser = optax.adamw(1e-3, weight_decay=rate, mask=decays)
        state = fsbm.init(SOURCE[:9], TARGET[:9], key=KEY, optimiser=optimiser)
        return fingerprints(state)["optimiser"]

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


@pytest.mark.slow
def test_a_format_1_checkpoint_with_routes_goes_on_with_its_markov_drift(monkeypatch, tmp_path):
    crowd = flows.crossing(200)
    data = (crowd[:, 0], crowd[:, -1], fsbm.Keypoints.from_paths(crowd[:40]))
    options = {"key": KEY, "guidance": "none", "progress": False, "checkpoint": tmp_path / "run"}
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", 1)
        patch.setattr(checkpoint, "first_format", lambda path: None)
        _, first = fsbm.fit(*data, drift="markov", steps=100, **options)
    for rounds in (3, 4):  # The first of these writes the file again, in the present format.
        _, history = fsbm.fit(*data, steps=100, rounds=rounds, **options)
        assert history.rounds[1].seconds == first.rounds[1].seconds


@pytest.mark.slow
def test_a_format_8_checkpoint_goes_on_with_blocks_of_two_layers(monkeypatch, tmp_path):
    options = {"key": KEY, "steps": 100, "progress": False, "checkpoint": tmp_path / "run"}
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", 8)
        _, first = fsbm.fit(SOURCE, TARGET, rounds=2, **options)
    model, history = fsbm.fit(SOURCE, TARGET, rounds=3, **options)
    assert history.rounds[1].seconds == first.rounds[1].seconds
    assert model.forward.learned.network.layers == 2


def test_a_checkpoint_from_before_closed_forms_says_why_it_cannot_have_one(tmp_path):
    path = shutil.copy(Path(__file__).parent / "format_1" / "model.fsbm", tmp_path / "run")
    with pytest.raises(ValueError, match="began in a version with no closed form"):
        cases.plain(checkpoint=path, closed_form=True)
