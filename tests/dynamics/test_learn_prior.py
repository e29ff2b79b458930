import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

import fsbm_sde as fsbm

from ..cases import KEY

CLOCK, TIMES = np.linspace(0, 2, 21), [0, 1, 2]


class Whirl(eqx.Module):
    pull: jax.Array
    turn: jax.Array

    def __call__(self, t, x):
        return -self.pull * x + self.turn * jnp.array([-x[1], x[0]])


class HeldWhirl(Whirl):
    def __call__(self, t, x):
        return Whirl(self.pull, jax.lax.stop_gradient(self.turn))(t, x)


class Wind(eqx.Module):
    velocity: jax.Array

    def __call__(self, t, x):
        return self.velocity


def whirl(pull, turn, kind=Whirl):
    return kind(jnp.float32(pull), jnp.float32(turn))


def observed(prior, centre=0.0, spread=2.0, sigma=0.3, tracks=5):
    starts = jnp.float32(centre) + spread * jr.normal(jr.key(5), (900 + tracks, 2))
    lives = np.asarray(fsbm.simulate(prior, starts, CLOCK, sigma=sigma, key=jr.key(6)))
    snapshots = [lives[300 * k : 300 * (k + 1), 10 * k] for k in range(3)]
    return snapshots, fsbm.Keypoints.from_paths(list(lives[900:]), [CLOCK] * tracks)


SETS = list(np.random.default_rng(0).normal(size=(3, 20, 2)))
TERMS = diffrax.MultiTerm(
    diffrax.ODETerm(lambda t, x, args: -x),
    diffrax.ControlTerm(
        lambda t, x, args: jnp.eye(2), diffrax.VirtualBrownianTree(0, 1, 0.01, (2,), KEY)
    ),
)
REFUSALS = {
    "nothing to learn from": {},
    "need their `times`": {"snapshots": SETS},
    "needs `times`": {"keypoints": np.stack(SETS, axis=1)},
    "Too few observations": {"snapshots": [x[:4] for x in SETS], "times": TIMES},
    "Diffrax's terms": {"snapshots": SETS, "times": TIMES, "prior": TERMS},
    "`filter_spec` chooses": {"snapshots": SETS, "times": TIMES, "filter_spec": True},
    "times of their own": {
        "keypoints": fsbm.Keypoints.from_paths(SETS, [np.arange(20)] * 3),
        "times": TIMES,
    },
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_refused(message):
    with pytest.raises(ValueError, match=message):
        fsbm.learn_prior(**REFUSALS[message], key=KEY)


@pytest.mark.slow
def test_snapshots_give_the_constants_and_the_noise():
    snapshots, _ = observed(whirl(0.5, 1.0), centre=3.0, spread=0.1)
    learned = fsbm.learn_prior(snapshots, TIMES, prior=whirl(1.0, 0.5), sigma=0.6, key=KEY)
    np.testing.assert_allclose([learned.prior.pull, learned.prior.turn], [0.5, 1], rtol=0.03)
    np.testing.assert_allclose(learned.sigma, 0.3, rtol=0.12)
    value, error = learned.constants["prior.turn"]
    assert abs(value - 1) < 4 * error < 0.05 and not learned.problems
    assert "prior.turn = " in str(learned)


@pytest.mark.slow
def test_a_turn_is_identified_only_by_tracks():
    snapshots, tracks = observed(whirl(0.5, 2.0))
    options = {"prior": whirl(1.0, 0.5), "sigma": lambda t, x: 0.3, "key": KEY}
    with pytest.warns(fsbm.FitWarning, match="do not identify `prior.turn`:"):
        fsbm.learn_prior(snapshots, TIMES, **options)
    learned = fsbm.learn_prior(snapshots, TIMES, tracks, **options)
    assert float(learned.prior.turn) == pytest.approx(2, rel=0.1) and not learned.problems


@pytest.mark.slow
@pytest.mark.parametrize(
    "held",
    [
        {"prior": Whirl(jnp.float32(1), 2.0)},
        {"prior": whirl(1, 2, HeldWhirl)},
        {"prior": whirl(1, 2), "filter_spec": Whirl(True, False)},
    ],
    ids=["number", "stop_gradient", "filter_spec"],
)
def test_a_part_can_be_held(held):
    learned = fsbm.learn_prior(keypoints=observed(whirl(0.5, 2.0), tracks=40)[1], key=KEY, **held)
    assert float(learned.prior.turn) == pytest.approx(2, rel=1e-6) and not learned.problems
    assert float(learned.prior.pull) == pytest.approx(0.5, rel=0.1)


@pytest.mark.slow
def test_a_prior_keeps_its_own_noise():
    def motion(growth, volatility):
        return fsbm.GeometricBrownian(growth, volatility)

    tracks = observed(motion(0.5, 0.2), centre=3.0, spread=0.2, sigma=None, tracks=100)[1]
    learned = fsbm.learn_prior(keypoints=tracks, prior=motion(0.2, 0.5), key=KEY)
    values = sorted(abs(value) for value, _ in learned.constants.values())
    np.testing.assert_allclose(values, [0.2, 0.5], rtol=0.1)
    assert learned.sigma is None


@pytest.mark.slow
def test_a_flexible_drift_learns_a_field_from_tracks():
    truth = whirl(0.5, 2.0)
    learned = fsbm.learn_prior(keypoints=observed(truth, tracks=60)[1], key=KEY)
    x = jr.normal(KEY, (100, 2))
    ours, true = (jax.vmap(prior, (None, 0))(1.0, x) for prior in (learned.prior, truth))
    assert np.linalg.norm(ours - true) < 0.1 * np.linalg.norm(true) and not learned.problems
    np.testing.assert_allclose(learned.sigma, [0.3, 0.3], rtol=0.1)


@pytest.mark.slow
def test_pure_noise_teaches_nothing():
    tracks = observed(fsbm.Brownian(), tracks=30)[1]
    with pytest.warns(fsbm.FitWarning, match="Nothing was learned"):
        fsbm.learn_prior(keypoints=tracks, key=KEY)


@pytest.mark.slow
def test_a_wrong_family_is_reported():
    snapshots, _ = observed(whirl(0.2, 1.2), centre=3.0, spread=0.1, sigma=0.1)
    options = {"prior": Wind(jnp.ones(2)), "sigma": lambda t, x: 0.1, "key": KEY}
    with pytest.warns(fsbm.FitWarning) as caught:
        fsbm.learn_prior(snapshots, TIMES, **options)
    assert any("misses" in str(w.message) or "Nothing" in str(w.message) for w in caught)
