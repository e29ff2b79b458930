"""Calls that would lose a run, or an option, or end in an error that names no cause."""

import jax
import numpy as np
import pytest
from scipy import sparse

import fsbm_sde as fsbm

from .. import cases
from ..cases import KEY, SOURCE, TARGET

SWITCHES = ["closed_form", "early_stopping", "trust_pairs", "allow_hold", "exact_bridges"]


@pytest.mark.parametrize("name", SWITCHES)
def test_a_word_is_no_switch(name):
    with pytest.raises(ValueError, match=f"`{name}` is 'no'. Pass True or False"):
        fsbm.init(SOURCE, TARGET, key=KEY, **{name: "no"})


def test_zero_switches_the_closed_form_off():
    _, record = fsbm.step(fsbm.init(SOURCE, TARGET, key=KEY, closed_form=0, bridges=4096))
    assert not record.uses_closed_form


def test_a_missing_side_is_named():
    with pytest.raises(ValueError, match="`target` is None"):
        fsbm.fit(SOURCE, None, key=KEY)


def test_a_huge_sparse_matrix_is_refused_with_a_remedy():
    counts = sparse.csr_array((200_000, 30_000))
    with pytest.raises(ValueError, match=r"`source` is a sparse matrix.*components"):
        fsbm.fit(counts, counts, key=KEY)


def test_a_fit_has_no_gradient():
    with pytest.raises(ValueError, match=r"`source` is traced.*`grad`"):
        jax.grad(lambda x: fsbm.fit(x, TARGET, key=KEY)[0].sigma)(np.float32(SOURCE))


def test_saving_erases_no_checkpoint(model, checkpoints, tmp_path):
    (path := tmp_path / "run").write_bytes(before := (checkpoints / "plain").read_bytes())
    model.save(path)  # The file opens as this model already.
    with pytest.raises(ValueError, match=r"checkpoint of another model.*untouched"):
        model.with_solver(steps=7).save(path)
    assert path.read_bytes() == before


@pytest.mark.slow
def test_a_resumed_fit_cannot_drop_its_guidance(tmp_path):
    options = {"costs": fsbm.EntropyCost(), "drift": "markov", "checkpoint": tmp_path / "run"}
    routes = fsbm.Keypoints.from_paths(np.linspace(SOURCE[:8], TARGET[:8], 5, axis=1))
    cases.brief(SOURCE, TARGET, routes, spline_steps=8, **options)
    with pytest.raises(ValueError, match=r"differs in .*`(guidance|objective)`"):
        cases.brief(SOURCE, TARGET, routes, spline_steps=8, guidance="none", **options)
