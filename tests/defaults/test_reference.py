"""What is refused under each kind of noise, and the ranges of angles."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import fsbm_sde as fsbm

from ..cases import KEY, brief, normal

PRICES = np.exp(0.3 * normal(0, 400)), np.exp(0.3 * normal(1, 400) + 0.5)
UNIFORM = np.random.default_rng(0).uniform(-180, 180, (2, 400, 1))


def begin(sides=PRICES, keypoints=None, **options):
    return fsbm.init(*sides, keypoints, key=KEY, **options)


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
        begin(exact_bridges=False, **options)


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
        begin(**{"prior": fsbm.UnderdampedLangevin()} | options)


def test_a_target_that_the_noise_cannot_reach_is_refused():
    with pytest.raises(ValueError, match=r"cannot reach the target.*combination of columns 0, 1"):
        begin((normal(0, 400), normal(1, 400) + np.array([2, 0])), sigma=[[1], [1]])
    with pytest.raises(ValueError, match=r"stays positive in column 0.*negative values"):
        begin((PRICES[0], -PRICES[1]), prior=fsbm.GeometricBrownian())
    with pytest.raises(ValueError, match="not finite at the sample"):
        begin((PRICES[0], -PRICES[1]), sigma=lambda t, x: jnp.sqrt(x))


@pytest.mark.slow
@pytest.mark.parametrize(("centre", "low"), [(180, -180), (0, 0), (100, 100)])
def test_each_side_keeps_its_own_range(centre, low):
    source = (10 * normal(0, 400, 1) + centre - 20 + 180) % 360 - 180
    target = (10 * normal(1, 400, 1) + centre - low) % 360 + low
    model, _ = brief(source, target, periods=[360])
    there = model.transport(source + 720, key=KEY)
    back = model.transport(target, key=KEY, direction="backward")
    for found, start in ((there, low), (back, -180)):
        assert start - 1 <= found.min() and found.max() <= start + 361
    assert np.ptp(there) > 350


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
    middles = brief(*sides, routes)[0].trajectories(sides[0], [0.5], key=KEY)[:, 0, 0]
    assert np.abs(middles).min() > 170
    with pytest.raises(ValueError, match="keypoints were made with"):
        begin(sides, routes, periods={"lon": 24})
