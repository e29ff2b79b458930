"""Images: faces in a latent space, a convolutional network of one's own, and the ALAE decoder.

faces           Men to women and back, in 64 principal components. 15% of the faces are held out
                first, and 4% of the others get a partner from a LightSB plan. "Accepted" is how
                often a logistic regression on the pixels takes the outputs for the target group, as
                a share of how often it does real faces. SSIM compares each output with its input.
                All faces are judged after passing through the latent space. faces.py has the rivals
                and the slower judges.
convolutional   Blurred and noisy digits of 14 × 14 go to other, sharp ones: 750 a side, with 38
                pairs. The error is the root mean square for each pixel of 400 further digits, of
                the mean of four draws. Ridge regression gets the same pairs.
alae            The decoder's largest difference from the reference implementation's output without
                noise, on a small random network.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from figures import Figure, Figures
from scipy.ndimage import gaussian_filter
from sklearn.linear_model import LogisticRegression, RidgeCV

import fsbm_sde as fsbm
from fsbm_sde import images

from .run import DIRECTIONS, Run, Tables

PAIRED_SHARE = {("man", "woman"): 0.04, ("old", "young"): 0.08}
HELD_OUT_SHARE, PLAN_SIGMA = 0.15, 0.1**0.5
SIDE, CHANNELS, ROWS, PAIRS, SCORED, DRAWS = 14, 32, 750, 38, 400, 4


@dataclasses.dataclass
class Portraits:
    pictures: np.ndarray
    groups: dict[str, np.ndarray]
    held_out: np.ndarray

    @classmethod
    def read(cls, run: Run, count: int | None = None) -> "Portraits":
        """The same faces are held out under every seed."""
        file = run.load("faces")
        rows = np.random.default_rng(0).permutation(len(file["age"]))[:count]
        pictures, age, gender = (file[name][rows] for name in ("images", "age", "gender"))
        groups = {"man": gender == 0, "woman": gender == 1, "old": age >= 55, "young": age <= 30}
        held_out = np.arange(len(rows)) < HELD_OUT_SHARE * len(rows)
        return cls(pictures / np.float32(255), groups, held_out)

    def train(self, group: str) -> np.ndarray:
        return np.flatnonzero(self.groups[group] & ~self.held_out)

    def test(self, group: str) -> np.ndarray:
        return np.flatnonzero(self.groups[group] & self.held_out)


def planned_pairs(
    source: np.ndarray, target: np.ndarray, share: float, sigma: float, keys: Any
) -> tuple[fsbm.LightSB, fsbm.Keypoints]:
    plan = fsbm.LightSB.fit(source, target, key=keys[0], sigma=sigma, components=10)
    return plan, plan.keypoints(source, max(2, round(share * len(source))), key=keys[1])


def faces(run: Run) -> Figures:
    people, groups, keys = Portraits.read(run), ("man", "woman"), jr.split(run.key, 4)
    space = fsbm.latent.LinearLatent.fit(people.pictures[~people.held_out], 64, unit_spread=True)
    sides = [space.encode(people.pictures[people.train(group)]) for group in groups]
    _, pairs = planned_pairs(*sides, PAIRED_SHARE[groups], PLAN_SIGMA, keys)
    model, _ = run.fit(*sides, pairs, key=keys[2])

    def render(latents: Any) -> np.ndarray:
        return space.decode(latents).clip(0, 1)

    def pixels(latents: Any) -> np.ndarray:
        return render(latents)[:, ::4, ::4].reshape(len(latents), -1)

    side_of = np.repeat([0, 1], list(map(len, sides)))
    judge = LogisticRegression(max_iter=1000).fit(pixels(np.vstack(sides)), side_of)
    new = [space.encode(people.pictures[people.test(group)]) for group in groups]
    accepted, alike = [], []
    for direction, far in zip(DIRECTIONS, (1, 0), strict=True):
        outputs = np.asarray(model.transport(new[1 - far], key=keys[3], direction=direction))
        ours, real = (np.mean(judge.predict(pixels(y)) == far) for y in (outputs, new[far]))
        accepted.append(ours / real)
        alike.append(images.ssim(render(new[1 - far]), render(outputs)).mean())
    return {"accepted": Figure(accepted, ideal=1), "SSIM": Figure(alike, ideal=1)}


class Convolutional(eqx.Module):
    layers: list[eqx.nn.Conv2d]

    def __init__(self, in_size: int, out_size: int, *, key: jax.Array):
        sizes = [in_size // SIDE**2 + 1, CHANNELS, CHANNELS, out_size // SIDE**2]
        self.layers = [
            eqx.nn.Conv2d(before, after, 3, padding=1, key=each)
            for before, after, each in zip(sizes, sizes[1:], jr.split(key, 3), strict=False)
        ]

    def __call__(self, t: jax.Array, x: jax.Array) -> jax.Array:
        x = jnp.concatenate([x.reshape(-1, SIDE, SIDE), jnp.full((1, SIDE, SIDE), t)])
        for layer in self.layers[:-1]:
            x = jax.nn.silu(layer(x))
        return self.layers[-1](x).ravel()


def convolutional(run: Run) -> Figures:
    rng = run.rng()
    sharp = rng.permutation(run.load("mfeat")["pix"].reshape(-1, 16, 15)[:, 1:15, :SIDE] / 6)
    blurred = gaussian_filter(sharp, (0, 1, 1)) + rng.normal(0, 0.05, sharp.shape)
    parts = (
        np.split(x.reshape(len(x), -1), np.cumsum([ROWS, ROWS, PAIRS])) for x in (blurred, sharp)
    )
    source, target, known, scored = zip(*parts, strict=True)
    pairs = fsbm.Keypoints.from_pairs(*known)
    model, _ = run.fit(source[0], target[1], pairs, network=Convolutional)
    starts, truth = (x[:SCORED] for x in scored)
    draws = np.asarray(model.transport(np.tile(starts, (DRAWS, 1)), key=run.key))
    ridge = RidgeCV(np.logspace(-3, 3, 13)).fit(*known)
    outputs = (draws.reshape(DRAWS, *truth.shape).mean(0), ridge.predict(starts))
    ours, theirs = (np.sqrt(np.mean((y - truth) ** 2)) for y in outputs)
    return {"error": Figure(ours), "ridge's error": theirs}


def alae(run: Run) -> Figures:
    arrays = {name.removeprefix("generator_s/"): x for name, x in run.load("alae_tiny").items()}
    latents, expected = arrays.pop("latents"), np.moveaxis(arrays.pop("expected"), 1, -1)
    with jax.default_matmul_precision("highest"):  # GPUs round convolutions coarsely by default.
        output = np.asarray(jax.jit(jax.vmap(images.ALAEDecoder(arrays)))(latents))
    return {"largest error": np.abs(output - expected).max()}


TABLES: Tables = {case.__name__: {case.__name__: case} for case in (faces, convolutional, alae)}
