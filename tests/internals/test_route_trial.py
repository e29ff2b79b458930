"""The routes' roughness, and the stand-in for a Markov drift."""

import numpy as np
import pytest

import fsbm_sde as fsbm
from fsbm_sde._defaults.route_trial import markov_paths
from fsbm_sde._defaults.units import roughness

from .. import flows
from ..cases import KEY


def test_roughness_is_the_diffusion_despite_a_trackers_jitter():
    rng = np.random.default_rng(0)
    motion = 0.5 * rng.standard_normal((200, 257, 3)).cumsum(1) / 16
    for jitter in (0, 0.05):
        routes = fsbm.Keypoints.from_paths(motion + jitter * rng.standard_normal(motion.shape))
        assert roughness(routes) == pytest.approx(0.5, rel=0.12)


@pytest.mark.parametrize("blur", [0.1, 1.0])
def test_the_stand_in_keeps_the_population_of_a_smooth_flow(blur):
    starts = np.random.default_rng(1).standard_normal((400, 1, 2))
    routes = starts * (1 + flows.TIMES[:, None] * [2, -0.4]) + 3 * flows.TIMES[:, None] ** 2
    paths = markov_paths(routes, routes[:, 0], 8, sigma=0.5, blur=blur, key=KEY)
    np.testing.assert_allclose(paths.mean((0, 1)), routes.mean(0), atol=0.07)
    np.testing.assert_allclose(paths.std((0, 1)), routes.std(0), rtol=0.07)
