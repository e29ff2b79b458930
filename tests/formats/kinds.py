"""A small fit of every kind that a release can save, and what to ask each of its model.

The kept files were made from these arguments, so change none: add a kind.
"""

import functools
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd

import fsbm_sde as fsbm

# NumPy promises that its legacy generator's streams never change.
X, NOISE, OTHER = np.random.RandomState(0).normal(size=(3, 600, 2))
LABELS, DOSES = np.arange(600) % 2, np.resize([0.1, 1.0, 10.0], 600)
Y = 0.5 * NOISE + np.c_[np.ones(600), 4 * LABELS - 2]
TURNED = 3 - X + 0.1 * OTHER
PRICES = np.exp(0.2 * X), np.exp(0.3 + 0.2 * NOISE)
TABLE = np.c_[100 * X[:, 0], np.round(3 * X[:, 1]), np.ones(600), np.exp(NOISE[:, 0])]
WIDE = np.random.RandomState(1).normal(size=(2, 8, 131))
ARCH = np.linspace(X[:16], Y[:16], 5, axis=1) + np.array([0, 1, 1.5, 1, 0])[:, None]
WALKS = np.hstack([100 * X[:64, None], np.stack([NOISE[:64], OTHER[:64]], 1)]).cumsum(1)
NETWORK = functools.partial(fsbm.ResidualMLP, width=8, blocks=1)
SMALL = {"network": NETWORK, "steps": 100, "bridges": 256, "early_stopping": False}
SPLINES = SMALL | {"spline_steps": 8}


class OwnNetwork(eqx.Module):
    mlp: eqx.nn.MLP

    def __init__(self, in_size, out_size, *, key):
        self.mlp = eqx.nn.MLP(in_size + 1, out_size, 8, 1, jnp.tanh, key=key)

    def __call__(self, t, x):
        return self.mlp(jnp.append(x, t))


class Herd(fsbm.AbstractPopulationPrior):
    def field(self, t, population):
        return population.mean(0)

    def respond(self, t, x, field):
        return field - x


def swirl(t, x):
    return jnp.stack([-x[1], x[0] ** 3 / 9])


def hill(t, x):
    return jnp.exp(-jnp.sum(x**2))


def wells(t, x):
    return 8 * (x[0] ** 2 - 1) ** 2


def rising(t, x):
    return jnp.sqrt(1 + t) * x[:, None] * jnp.array([[0.3, 0], [0.2, 0.2]])


def crossed(t, x):
    return 0.3 * x[::-1]


def pairs(x=X, y=TURNED, count=24):
    return fsbm.Keypoints.from_pairs(x[:count], y[:count])


def fit(source, target, keypoints=None, **options):
    return {"source": source, "target": target, "keypoints": keypoints, **options}


def series(snapshots, times, keypoints=None, **options):
    return {"snapshots": snapshots, "times": times, "keypoints": keypoints, **options}


def whirling(count):
    """Noisy tracks at 11 times, which turn by two radians."""
    angles = np.linspace(0, 2, 11)
    noise = 0.03 * np.random.RandomState(2).normal(size=(count, 11, 2)).cumsum(1)
    turned = (X[:count, :1] + 1j * X[:count, 1:]) * np.exp(1j * angles)
    return np.stack([turned.real, turned.imag], axis=2) + noise


def with_learned_prior():
    growing = PRICES[0][:200, None] * np.exp(0.2 * whirling(200) + np.linspace(0, 1, 11)[:, None])
    steps = 0.06 * np.random.RandomState(3).normal(size=growing.shape).cumsum(1)
    tracks = growing * np.exp(steps)
    learned = fsbm.learn_prior(keypoints=tracks, times=np.linspace(0, 1, 11), key=jr.key(0))
    options = {"prior": learned.prior, "sigma": learned.sigma, **SMALL}
    return series([tracks[:, 0], tracks[:, -1]], [0, 1], **options)


def with_clones():
    is_upper = np.arange(80) % 4 < np.array([[1], [2]])
    sets = list(np.random.RandomState(4).normal(size=(2, 80, 5)) + 9 * is_upper[:, :, None])
    clones = fsbm.Keypoints.from_clones(sets, [np.where(np.arange(80) % 4 % 3, -1, range(80))] * 2)
    return series(sets, [0, 1], clones, growth="learn", components=2, steps=100, bridges=256)


class Kind(NamedTuple):
    """`since` is the first format that could save it. `own` names the options that `load` needs."""

    since: int
    arguments: object
    own: tuple[str, ...] = ()


FRAME = {"batch": np.array(["a", "b"])[LABELS], "dose": DOSES}
KINDS = {
    "network": Kind(1, lambda: fit(pd.DataFrame(X, columns=["a", "b"]), Y, **SMALL)),
    "remainder": Kind(1, lambda: fit(X, 3 - NOISE, pairs(), **SMALL)),
    "anchored": Kind(1, lambda: fit(X[:24], TURNED[:24], pairs(), **SMALL)),
    "feedback": Kind(
        1, lambda: fit(X, Y, fsbm.Keypoints.from_paths(ARCH), drift="markov", **SPLINES)
    ),
    "own-code": Kind(
        1,
        lambda: fit(X, Y, prior=Herd() + swirl, **SPLINES | {"network": OwnNetwork}),
        ("prior", "network"),
    ),
    "population": Kind(
        1,
        lambda: fit(
            X,
            2 * NOISE,
            prior=fsbm.Polarize(2, 30.0) + 0.5 * fsbm.OrnsteinUhlenbeck(0.3),
            sigma=0.5,
            solver=diffrax.ShARK(),
            **SPLINES,
        ),
    ),
    "closed-form": Kind(
        9, lambda: fit(X, Y @ [[1, 0.5], [0, 1]], network=NETWORK, closed_form=True)
    ),
    "table": Kind(
        9, lambda: fit(TABLE, TABLE[::-1] * [2, 1, 1, 1] + 3, weights=(1.0 + LABELS, None), **SMALL)
    ),
    "few-rows": Kind(
        9,
        lambda: fit(*WIDE[..., :1] * WIDE[:, :1, 1:] + 0.1 * WIDE[..., 1:], steps=40, bridges=256),
    ),
    "widths": Kind(
        9, lambda: fit(X, far := np.c_[TURNED, X[:, 0] ** 2], pairs(X, far, 60), **SMALL)
    ),
    "routed": Kind(
        9, lambda: fit(X, Y, fsbm.Keypoints.from_paths(ARCH), drift="routed", **SPLINES)
    ),
    "exact-bridges": Kind(
        9,
        lambda: fit(X, Y, prior=swirl, costs=hill, sigma=[0.4, 0.8], sampling_steps=4, **SPLINES),
        ("prior",),
    ),
    "conditions": Kind(
        9, lambda: fit(X, Y + np.log(DOSES)[:, None], conditions=(FRAME, FRAME), **SMALL)
    ),
    "series": Kind(
        9,
        lambda: series(
            [X, Y, 2 * OTHER], [0, 1, 3], prior=fsbm.OrnsteinUhlenbeck(0.3) + Herd(), **SPLINES
        ),
        ("prior",),
    ),
    "tracked-series": Kind(
        9,
        lambda: series(
            [X, 3 - NOISE, OTHER], [0, 1, 3], np.stack([X, TURNED, X], axis=1)[:24], **SMALL
        ),
    ),
    "small-moves": Kind(
        10, lambda: fit(100 * X, 100 * NOISE, fsbm.Keypoints.from_paths(WALKS), **SPLINES)
    ),
    "steered": Kind(
        10,
        lambda: fit(
            0.15 * X[:, 0] - 1,
            0.15 * NOISE[:, 0] + 1,
            prior=fsbm.PotentialGradient(wells),
            sigma=1.4,
            duration=0.5,
            exact_bridges=True,
            **SMALL | {"steps": 600, "bridges": 512},
        ),
        ("prior",),
    ),
    "guided": Kind(
        10,
        lambda: fit(
            *PRICES, prior=fsbm.UnderdampedLangevin(), periods=[3, None], duration=0.5, **SMALL
        ),
    ),
    "guided-varying": Kind(10, lambda: fit(*PRICES, sigma=crossed, **SMALL), ("sigma",)),
    "lamperti": Kind(10, lambda: fit(*PRICES, sigma=rising, **SMALL), ("sigma",)),
    "prices": Kind(10, lambda: fit(*PRICES, prior=fsbm.GeometricBrownian(0.1, 0.3), **SPLINES)),
    "schedule": Kind(10, lambda: fit(X, Y, prior=fsbm.VariancePreserving(0.1, 3.0), **SPLINES)),
    "two-noises": Kind(
        10,
        lambda: fit(
            X,
            Y,
            prior=fsbm.VariancePreserving(0.1, 2.0) + fsbm.VariancePreserving(0.2, 1.0),
            **SPLINES,
        ),
    ),
    "population-series": Kind(
        10,
        lambda: series(
            [X, 2 * NOISE],
            [0, 0.8],
            prior=fsbm.Polarize(2) + NETWORK(2, 2, key=jr.key(0)),
            **SPLINES,
        ),
    ),
    "correlated": Kind(10, lambda: fit(X, Y, sigma=[[1.0, 0], [0.7, 0.5]], **SMALL)),
    "angles": Kind(
        10,
        lambda: fit((10 * X + 170) % 360, (10 * NOISE + 200) % 360, periods=[360, None], **SMALL),
    ),
    "corrected-prior": Kind(
        10,
        lambda: fit(
            X,
            NOISE,
            fsbm.Keypoints.from_paths(whirling(60)),
            prior=fsbm.OrnsteinUhlenbeck(0.3),
            **SPLINES,
        ),
    ),
    "learned-prior": Kind(10, with_learned_prior),
    "clones": Kind(10, with_clones),
}


def run(arguments, **more):
    function = fsbm.fit_snapshots if "snapshots" in arguments else fsbm.fit
    return function(**arguments, **{"key": jr.key(0), "rounds": 2, "progress": False} | more)


def own_code(name):
    """What `load` must be given."""
    arguments = KINDS[name].arguments() if KINDS[name].own else {}
    return {option: arguments[option] for option in KINDS[name].own}


def questions(name, arguments, version):
    """Each is a method's name, two starts, and its other arguments."""
    sides = arguments.get("snapshots") or (arguments["source"], arguments["target"])
    x, y = (np.asarray(sides[k])[:2].reshape(2, -1).tolist() for k in (0, -1))
    end = arguments.get("times", [arguments.get("duration", 1)])[-1]
    shared = {"condition": {"batch": "b", "dose": 3.0}} if "conditions" in arguments else {}
    asked = [
        ["trajectories", x, {"ts": [0.4 * end, end], **shared}],
        ["trajectories", y, {"ts": [0.4 * end, 0], "direction": "backward", **shared}],
    ]
    if name in ("remainder", "widths", "tracked-series"):
        asked += [["sample", x, {"draws": 1}], ["predict", y, {"direction": "backward"}]]
    if name in ("population", "own-code"):
        asked += [["transport", x, {"live": True}]]
    if name in ("series", "learned-prior") and version >= 10:
        asked += [["transport", x, {"end": 1.5 * end}]]
    if name == "clones":
        candidates = {"candidates": sides[1].round(2).tolist(), "labels": [0, 1, 2, 3] * 20}
        asked += [["weighted_trajectories", x, {"ts": [0.5]}], ["label_shares", x, candidates]]
    return asked
