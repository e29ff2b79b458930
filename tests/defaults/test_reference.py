"""Which noises a transform makes constant, which must be steered, and what is refused."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import fsbm_sde as fsbm
from fsbm_sde._defaults.dataset import read_dataset
from fsbm_sde._defaults.options import Choices, Request
from fsbm_sde._defaults.standardise import standardise

from ..cases import normal

PRICES = np.exp(0.3 * normal(0, 400)), np.exp(0.3 * normal(1, 400) + 0.5)
UNIFORM = np.random.default_rng(0).uniform(-180, 180, (2, 400, 1))


def inputs_of(sides=PRICES, keypoints=None, **options):
    request = Request.of(options)
    data = read_dataset(*sides, keypoints, request, np.random.default_rng(0))
    return standardise(data, Choices(request), is_leg=False)


def test_a_price_becomes_its_logarithm_with_a_constant_drift():
    root = np.array([[0.3, 0], [0.3, 0.4]])
    units = inputs_of(prior=fsbm.GeometricBrownian(0.1, root), duration=2.0).units
    x, coordinates = np.float32(PRICES[1]), units.coordinates
    y = coordinates.standard(x)
    np.testing.assert_allclose(coordinates.users(y), x, rtol=1e-4)
    to_logs = np.linalg.lstsq(y - y[0], np.log(x / x[0]))[0]
    np.testing.assert_allclose((y - y[0]) @ to_logs, np.log(x / x[0]), atol=1e-3)
    np.testing.assert_allclose(units.sigma**2 * to_logs.T @ to_logs, 2 * root @ root.T, rtol=1e-2)
    drift = coordinates.standard_drift(y[7], 2 * 0.1 * x[7])
    np.testing.assert_allclose(drift @ to_logs, 2 * (0.1 - (root**2).sum(1) / 2), atol=1e-3)
    np.testing.assert_allclose(coordinates.users_drift(y[7], drift), 0.2 * x[7], rtol=1e-3)


def test_a_schedule_becomes_a_clock():
    units = inputs_of(sigma=lambda t, x: 2 * jnp.sqrt(t)).units
    assert units.space is None and units.sigma == pytest.approx(2**0.5, rel=1e-3)
    np.testing.assert_allclose(units.clock.standard(np.float32([0, 0.5, 1])), [0, 0.25, 1])


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"sigma": lambda t, x: x[::-1]}, "the noise varies"),
        ({"sigma": lambda t, x: jnp.array([1, 1 + t])}, "the noise varies"),
        ({"prior": fsbm.UnderdampedLangevin()}, "some columns have no noise"),
    ],
)
def test_other_noises_are_steered(options, why):
    with pytest.raises(ValueError, match=f"steered under this SDE, since {why}.*`exact_bridges"):
        inputs_of(exact_bridges=False, **options)


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({"costs": fsbm.CongestionCost()}, "other particles"),
        ({"drift": "remainder"}, "`drift='remainder'`"),
        ({"guidance": fsbm.RelationGuidance()}, "any `guidance` but"),
        ({"closed_form": True}, "`closed_form=True`"),
        ({"prior": fsbm.UnderdampedLangevin() + fsbm.Polarize(2)}, "the population"),
    ],
)
def test_what_steering_cannot_serve_is_refused_by_name(options, fault):
    with pytest.raises(ValueError, match=f"cannot serve .*{fault}"):
        inputs_of(**{"prior": fsbm.UnderdampedLangevin()} | options)


def test_a_target_that_the_noise_cannot_reach_is_refused():
    with pytest.raises(ValueError, match=r"cannot reach the target.*combination of columns 0, 1"):
        inputs_of((normal(0, 400), normal(1, 400) + np.array([2, 0])), sigma=[[1], [1]])
    with pytest.raises(ValueError, match=r"stays positive in column 0.*negative values"):
        inputs_of((PRICES[0], -PRICES[1]), prior=fsbm.GeometricBrownian())
    with pytest.raises(ValueError, match="not finite at the sample"):
        inputs_of((PRICES[0], -PRICES[1]), sigma=lambda t, x: jnp.sqrt(x))


def test_a_circle_is_cut_open_unless_paths_go_round_it():
    near_the_seam = [(10 * normal(k, 400)[:, :1] + 160 + 40 * k + 180) % 360 - 180 for k in (0, 1)]
    inputs = inputs_of(near_the_seam, periods=[360])
    assert inputs.units.space is None
    assert np.diff([side.rows.mean() for side in inputs.sides]) == pytest.approx(40, abs=3)
    assert inputs_of(near_the_seam, periods=[360], sigma=200).units.space is not None
    assert inputs_of(UNIFORM, periods=[360]).units.space is not None


@pytest.mark.parametrize("values", [[-170, 170], [10, 350], [1, 360], [100, 459]])
def test_each_side_keeps_its_own_range(values):
    target = np.resize(values, (400, 1))
    there, back = inputs_of((UNIFORM[0], target), periods=[360]).transforms
    np.testing.assert_allclose(there.outward(back.inward(target + 720.0)), target, atol=1e-3)
    np.testing.assert_allclose(back.outward(there.inward(UNIFORM[0])), UNIFORM[0], atol=1e-3)


def test_keypoints_go_the_short_way_and_hand_on_their_periods():
    table = {"track": [1, 1, 1, 2, 2], "t": [0, 1, 2, 0, 1], "lat": [0] * 5}
    table["lon"] = [170, 179, -172, 175, -175]
    routes = fsbm.Keypoints.from_table(table, periods={"lon": 360})
    np.testing.assert_allclose(routes.at(0.5)[:, 1], [179, 180])
    pairs = fsbm.Keypoints.from_pairs([[170]], [[-170]], periods=[360])
    np.testing.assert_allclose(pairs.as_routes().at(0.5), 180)
    sides = [
        pd.DataFrame(normal(k) + np.array([lon, 0]), columns=["lon", "lat"])
        for k, lon in enumerate((172, -174))
    ]
    np.testing.assert_array_equal(inputs_of(sides, routes).units.coordinates.periods, [360, 0])
    with pytest.raises(ValueError, match="keypoints were made with"):
        inputs_of(sides, routes, periods={"lon": 24})
