"""A model says when it is asked to start where it has never been."""

import functools
import warnings

import jax
import numpy as np
import pytest

import fsbm_sde as fsbm

from .. import cases
from ..cases import KEY, SOURCE

LAWS = {
    "normal": lambda rng, n: rng.normal(size=(n, 2)),
    "wide": lambda rng, n: rng.normal(size=(n, 200)),
    "two types": lambda rng, n: rng.normal(size=(n, 2)) + rng.choice([-24, 24], (n, 1)) * [1, 0],
    "heavy tails": lambda rng, n: rng.standard_t(2, (n, 3)),
    "counts": lambda rng, n: rng.poisson(0.05, (n, 20)).astype(float),
}


@functools.cache
def fitted_to(name):
    rng = np.random.default_rng(1)
    options = {"components": "all", "sigma": 1.0 if name == "two types" else None}
    return cases.brief(LAWS[name](rng, 1000), LAWS[name](rng, 1000) + 1, **options)[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_fresh_rows_of_any_number_lie_inside(name):
    model, rng = fitted_to(name), np.random.default_rng(0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for rows in (1, 30, 4000):
            model.transport(LAWS[name](rng, rows), key=KEY)
    assert not caught


@pytest.mark.slow
@pytest.mark.parametrize("name", ["normal", "wide", "two types"])
def test_a_new_type_lies_outside_even_between_two_known_ones(name):
    rng = np.random.default_rng(0)
    model, new = fitted_to(name), LAWS[name](rng, 1000)
    new[:100, 0] = rng.normal(0 if name == "two types" else 12, size=100)
    with pytest.warns(fsbm.ExtrapolationWarning, match=r"^([789]|1[012])\.\d% of"):
        model.transport(new, key=KEY)


def test_far_starts_get_a_warning_that_survives_saving(model, tmp_path):
    model.save(tmp_path / "model")
    far = SOURCE + np.array([12, 0])
    for each in (model, fsbm.load(tmp_path / "model")):
        with pytest.warns(fsbm.ExtrapolationWarning, match="far outside the source") as caught:
            each.transport(far, key=KEY)
        assert [warning.filename for warning in caught] == [__file__]
        each.transport(1.5 * cases.normal(9), key=KEY)  # Any warning would be an error.
    with pytest.warns(fsbm.ExtrapolationWarning, match="far outside the target"):
        model.predict(far[:64], key=KEY, direction="backward")
    assert jax.eval_shape(lambda x: model.transport(x, key=KEY), far).shape == far.shape


def test_rows_of_a_later_snapshot_are_said_to_need_their_start():
    days = [cases.normal(k) + np.array([2.0 * k, 0]) for k in range(3)]
    model, _ = fsbm.fit_snapshots(days, [2, 4, 7], key=KEY, smooth=False, progress=False)
    fresh = cases.normal(8) + np.array([2.0, 0])
    with pytest.warns(fsbm.ExtrapolationWarning, match="from time 2.*snapshot at 4.*`start`"):
        model.transport(fresh, key=KEY)
    with pytest.warns(fsbm.ExtrapolationWarning, match="from time 7.*snapshot at 4.*`start`"):
        model.trajectories(fresh, [2], key=KEY, direction="backward")
    model.transport(fresh, key=KEY, start=4)
    model.transport(cases.normal(9), key=KEY)
