"""Translates held-out faces with FSBM, DSBM and LightSB-M, in one latent space.

    python examples/benchmarks/faces.py DATA
    python examples/benchmarks/faces.py DATA --latent conv
    python examples/benchmarks/faces.py DATA --directions man-woman --methods FSBM --cache outputs

DATA holds faces.npz: 64×64 RGB `images` from UTKFace (Zhang, Song and Qi, CVPR 2017; for
non-commercial research), with its labels `age` and `gender` (0 male, 1 female).

Outputs are compared with reconstructed faces, so that the latent space's blur counts against no
method. FSBM has a row for `transport` and one for `sample`. "Its pairs" is the LightSB plan from
which they were drawn, and which runs one way only. The columns:
  accepted    how often a classifier takes the outputs for the target group, as a share of how often
              it does the held-out target faces. It sees ResNet features, and no method sees it.
  L2, SSIM, perceptual    between each input and its output
  Frechet     between ResNet features of the outputs and of the held-out target faces
  nearest     the median latent distance from an output to its nearest training face, as a share of
              that for held-out target faces. Copies would be near 0.
  copies      the share of outputs that are nearer to a training face than half of that real median
  seconds, GB    of the fit, with compilation and pairing, in a process of its own. FSBM and DSBM
              fit once for both directions.
"""

import argparse
import dataclasses
import json
import sys
import time
from pathlib import Path
from typing import Any

import harness
import jax
import jax.random as jr
import numpy as np
from cases.images import PAIRED_SHARE, PLAN_SIGMA, Portraits, planned_pairs
from cases.run import Run
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import pairwise_distances_argmin_min
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import fsbm_sde as fsbm
from fsbm_sde import images
from fsbm_sde.latent import AbstractLatentSpace, LinearLatent

METHODS = ("FSBM", "DSBM", "LightSB-M")
DIRECTIONS = ("man-woman", "woman-man", "old-young", "young-old")
DIMS = {"linear": 512, "conv": 64}
SHOWN = 14


@dataclasses.dataclass
class Faces(Portraits):
    """Every face, with its latent and with the classifier's features of its reconstruction."""

    space: AbstractLatentSpace
    latents: np.ndarray
    features: np.ndarray


def render(space: AbstractLatentSpace, latents: np.ndarray) -> np.ndarray:
    return space.decode(latents).clip(0, 1)


def classifier_features(
    resnet: images.ResNet18, space: AbstractLatentSpace, latents: np.ndarray
) -> np.ndarray:
    # The third stage keeps a 4×4 layout, which says more about aligned faces than pooled features.
    batches = (render(space, latents[start : start + 256]) for start in range(0, len(latents), 256))
    return np.concatenate([resnet.layers(b)[3].reshape(len(b), -1) for b in batches])


def load_faces(args: argparse.Namespace, resnet: images.ResNet18) -> Faces:
    people = Portraits.read(Run(args.seed, args.data), args.faces)
    pictures, groups, held_out = people.pictures, people.groups, people.held_out
    if args.latent == "conv":
        space = images.ConvAutoencoder.fit(pictures[~held_out], args.dim, key=jr.key(0))
        latents = space.encode(pictures)
        features = classifier_features(resnet, space, latents)
        return Faces(pictures, groups, held_out, space, latents, features)

    cache = args.cache and args.cache / f"faces_{len(pictures)}_latents_{args.dim}.npz"
    if cache and cache.exists():
        with np.load(cache) as file:
            space = LinearLatent(
                file["mean"], file["scale"], file["components"], pictures.shape[1:]
            )
            return Faces(pictures, groups, held_out, space, file["latents"], file["features"])
    space = LinearLatent.fit(pictures[~held_out], args.dim, unit_spread=True)
    latents = space.encode(pictures)
    features = classifier_features(resnet, space, latents)
    if cache:
        cache.parent.mkdir(parents=True, exist_ok=True)
        np.savez(
            cache,
            mean=space.mean,
            scale=space.scale,
            components=space.components,
            latents=latents,
            features=features,
        )
    return Faces(pictures, groups, held_out, space, latents, features)


def translate(
    method: str,
    train: dict[str, np.ndarray],
    inputs: dict[str, np.ndarray],
    args: argparse.Namespace,
) -> dict[str, tuple[dict[str, np.ndarray], dict[str, float]]]:
    """Fits between the two groups of `train`, and takes each group of `inputs` to the other."""
    plan_key, pair_key, fit_key, path_key = jr.split(jr.key(args.seed), 4)
    first, second = train
    source, target = train.values()
    start = time.perf_counter()
    if method == "LightSB-M":
        model = fsbm.LightSB.fit(
            source, target, key=fit_key, sigma=args.lightsb_sigma, components=10, method="matching"
        )
    else:
        keypoints = None
        if method == "FSBM":
            share, keys = PAIRED_SHARE[first, second], (plan_key, pair_key)
            plan, keypoints = planned_pairs(source, target, share, args.lightsb_sigma, keys)
        model, _ = fsbm.fit(
            source,
            target,
            keypoints,
            key=fit_key,
            sigma=args.sigma,
            closed_form=False,
            components="all",
            progress=False,
        )
    jax.block_until_ready(model)
    cost = {"seconds": time.perf_counter() - start, "GB": harness.peak_gb()}
    results = {}
    for group, latents in inputs.items():
        options: dict[str, Any] = {} if group == first else {"direction": "backward"}
        outputs = {method: model.transport(latents, key=path_key, **options)}
        if method == "FSBM":
            outputs["FSBM, `sample`"] = model.sample(latents, 1, key=path_key, **options)[:, 0]
            if group == first:
                outputs["its pairs"] = plan.transport(latents, key=path_key)
        results[group] = {name: np.asarray(y) for name, y in outputs.items()}, cost
    return results


def run_method(
    method: str, faces: Faces, pair: tuple[str, str], sources: list[str], args: argparse.Namespace
) -> dict[str, tuple[dict[str, np.ndarray], dict[str, float]]]:
    """Each source group's translated test latents, with the cost of the fit."""
    if method == "LightSB-M":  # It runs one way only.
        fits = [(pair if group == pair[0] else pair[::-1], [group]) for group in sources]
    else:
        fits = [(pair, sources)]
    results = {}
    for ends, groups in fits:
        train = {group: faces.latents[faces.train(group)] for group in ends}
        inputs = {group: faces.latents[faces.test(group)] for group in groups}
        results |= harness.in_new_process(translate, method, train, inputs, args)
    return results


class Judge:
    """Scores and draws translations in one direction."""

    def __init__(self, faces: Faces, resnet: images.ResNet18, source: str, target: str):
        self.faces, self.resnet, self.source = faces, resnet, source
        self.inputs = render(faces.space, faces.latents[faces.test(source)])
        self.real = render(faces.space, faces.latents[faces.test(target)])
        rows = np.concatenate([faces.train(source), faces.train(target)])
        regression = LogisticRegression(C=1e-3, class_weight="balanced", max_iter=1000)
        self.classifier = make_pipeline(StandardScaler(), regression)
        self.classifier.fit(faces.features[rows], faces.groups[target][rows])
        self.real_accepted = self.accepted(faces.features[faces.test(target)])
        self.real_nearest = np.median(self.nearest(faces.latents[faces.test(target)])[1])

    def accepted(self, features: np.ndarray) -> float:
        return float(np.mean(self.classifier.predict(features)))

    def nearest(self, latents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row of the nearest training face of any group, and its distance."""
        rows = np.flatnonzero(~self.faces.held_out)
        index, distance = pairwise_distances_argmin_min(latents, self.faces.latents[rows])
        return rows[index], distance

    def score(self, latents: np.ndarray) -> dict[str, float]:
        outputs = render(self.faces.space, latents)
        features = classifier_features(self.resnet, self.faces.space, latents)
        nearest = self.nearest(latents)[1] / self.real_nearest
        scores = {
            "accepted": self.accepted(features) / self.real_accepted,
            "L2": images.pixel_distance(self.inputs, outputs).mean(),
            "SSIM": images.ssim(self.inputs, outputs).mean(),
            "perceptual": images.perceptual_distance(
                self.inputs, outputs, self.resnet.layers
            ).mean(),
            "Frechet": images.frechet_feature_distance(outputs, self.real, self.resnet.pooled),
            "nearest": np.median(nearest),
            "copies": np.mean(nearest < 0.5),
        }
        return {name: float(value) for name, value in scores.items()}

    def draw(self, outputs: dict[str, np.ndarray], path: Path) -> None:
        faces = self.faces
        rows = {"original": faces.pictures[faces.test(self.source)], "input": self.inputs}
        for method, latents in outputs.items():
            rows[method] = render(faces.space, latents[:SHOWN])
        for method, latents in outputs.items():
            neighbours = faces.latents[self.nearest(latents[:SHOWN])[0]]
            rows[f"training face nearest {method}"] = render(faces.space, neighbours)
        images.save_grid(path, {label: row[:SHOWN] for label, row in rows.items()})


def report(scores: dict[str, dict[str, float]]) -> None:
    """Prints a Markdown table, and the columns in which FSBM loses."""
    columns = list(dict.fromkeys(column for row in scores.values() for column in row))
    print("| method | " + " | ".join(columns) + " |\n" + "|---" * (len(columns) + 1) + "|")
    for method, row in scores.items():
        cells = (f"{row[column]:.3g}" if column in row else "" for column in columns)
        print(f"| {method} | " + " | ".join(cells) + " |")
    better = {"accepted": 1, "L2": -1, "SSIM": 1, "perceptual": -1, "Frechet": -1, "seconds": -1}
    for rival in METHODS[1:]:
        if "FSBM" in scores and rival in scores:
            lost = [
                c
                for c, sign in better.items()
                if sign * scores[rival][c] > sign * scores["FSBM"][c]
            ]
            print(f"FSBM loses to {rival} in: {', '.join(lost) or 'nothing'}.")


def parse_arguments() -> argparse.Namespace:
    parser = harness.parser(__doc__)
    add = parser.add_argument
    add("data", type=harness.data_folder, help="the folder that holds faces.npz")
    add("--directions", nargs="+", choices=DIRECTIONS, default=DIRECTIONS)
    add("--methods", nargs="+", choices=METHODS, default=METHODS)
    add("--latent", choices=DIMS, default="linear", help="principal components, or an autoencoder")
    add("--dim", type=int, help="the latents' dimension (default: 512 linear, 64 conv)")
    add("--faces", type=int, help="use only this many faces, for a quick trial")
    add("--sigma", type=float, help="FSBM's and DSBM's noise (default: chosen from the data)")
    add("--lightsb-sigma", type=float, default=PLAN_SIGMA, help="for the pairs and LightSB-M")
    add("--seed", type=int, default=0, help="for the fits; the held-out faces stay the same")
    add("--cache", type=Path, help="a folder in which to keep linear latents between runs")
    add("--output", type=Path, default=Path("outputs"), help="the folder for grids and scores")
    args = parser.parse_args()
    if args.cache and args.latent == "conv":
        parser.error("--cache keeps only linear latents: leave it out")
    args.dim = args.dim or DIMS[args.latent]
    return args


def main(args: argparse.Namespace) -> None:
    resnet = images.ResNet18.load()
    faces = load_faces(args, resnet)
    for pair in PAIRED_SHARE:
        wanted = {a: b for a, b in (pair, pair[::-1]) if f"{a}-{b}" in args.directions}
        if not wanted:
            continue
        runs = {m: run_method(m, faces, pair, list(wanted), args) for m in args.methods}
        for source, target in wanted.items():
            judge = Judge(faces, resnet, source, target)
            scores = {"unchanged": judge.score(faces.latents[faces.test(source)])}
            outputs = {}
            for method, run in runs.items():
                found, cost = run[source]
                outputs |= found
                scores |= {name: judge.score(latents) for name, latents in found.items()}
                scores[method] |= cost
            print(
                f"\n{source} to {target}, {len(judge.inputs)} held-out faces. The classifier "
                f"accepts {judge.real_accepted:.1%} of {len(judge.real)} real target faces.\n"
            )
            report(scores)
            sys.stdout.flush()
            stem = args.output / f"faces_{source}-{target}"
            judge.draw(outputs, stem.with_suffix(".png"))
            stem.with_suffix(".json").write_text(json.dumps(scores, indent=2))


if __name__ == "__main__":
    main(parse_arguments())
