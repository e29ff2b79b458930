"""Shows how a few known pairs decide where every other sample goes.

    python examples/paired_alignment.py                    # a ring of clusters, turned a quarter
    python examples/paired_alignment.py SOURCE TARGET PAIRS
    python examples/paired_alignment.py ALL.npz            # with the arrays source, target, pairs

SOURCE and TARGET are .npy or .npz files with one sample in each row. PAIRS holds integers of shape
(k, 2): a row of the source and its partner's row of the target, counted from 0.

The sides may differ in width. Only the pairs then join them, so there is no fit without pairs.
"""

import argparse
import zipfile
from pathlib import Path

import jax
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np

import fsbm_sde as fsbm
from fsbm_sde.latent import LinearLatent

NAMES = ("source", "target", "pairs")


def ring() -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Source, target, 32 pairs, and each source row's true partner, which the fit never sees."""
    rng, known = np.random.default_rng(0), 32
    angle, offset = np.arange(1600) % 8 * np.pi / 4, 0.4 * rng.standard_normal((1600, 2))
    x = 4 * np.stack([np.cos(angle), np.sin(angle)], axis=1) + offset
    y = 8 * np.stack([-np.sin(angle), np.cos(angle)], axis=1) + offset
    target = np.vstack([y[:known], y[800 + known :]])
    return x[:800], target, np.stack([np.arange(known)] * 2, axis=1), y[:800]


def read_array(path: Path, name: str) -> np.ndarray:
    """The array of a .npy file; of a .npz file, the one called `name`, or else its only one."""
    try:
        with path.open("rb") as file:
            content = np.load(file)
            if isinstance(content, np.ndarray):
                return content
            names = content.files
            if name in names or len(names) == 1:
                return np.asarray(content[name if name in names else names[0]])
    except OSError as error:
        raise ValueError(f"Cannot open {path}: {error.strerror or error}.") from error
    except (EOFError, ValueError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{path} is not a whole .npy or .npz file of numbers. Write it with `numpy.save`."
        ) from error
    raise ValueError(f"{path} holds the arrays {names}. Name one of them {name!r}.")


def read(files: list[Path]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Source, target and pairs, from three files or from one .npz."""
    if len(files) == 1 and files[0].suffix == ".npz":
        files = files * 3
    if len(files) != 3:
        raise ValueError("Pass three files (source, target, pairs), or one .npz with all three.")
    source, target, pairs = map(read_array, files, NAMES)
    if pairs.dtype.kind not in "iu" or pairs.shape[1:] != (2,) or len(pairs) == 0:
        raise ValueError(
            f"The pairs in {files[2]} are {pairs.dtype} of shape {pairs.shape}. "
            "Pass integers of shape (k, 2), with k at least 1."
        )
    for path, name, side, rows in zip(files, NAMES, (source, target), pairs.T, strict=False):
        if side.dtype.kind not in "biuf" or side.ndim not in (1, 2) or side.size == 0:
            raise ValueError(
                f"The {name} in {path} is {side.dtype} of shape {side.shape}. "
                "Pass numbers of shape (n, dim)."
            )
        if len(bad := np.argwhere(~np.isfinite(side))):
            raise ValueError(f"Row {bad[0, 0]} of the {name} in {path} is not finite. Remove it.")
        if len(bad := rows[(rows < 0) | (rows >= len(side))]):
            raise ValueError(
                f"The pairs in {files[2]} name row {bad[0]} of the {name}, "
                f"whose rows are 0 to {len(side) - 1}."
            )
    return source.reshape(len(source), -1), target.reshape(len(target), -1), pairs


def align(
    source: np.ndarray,
    target: np.ndarray,
    pairs: np.ndarray,
    partners: np.ndarray | None,
    dim: int | None,
    folder: Path,
) -> None:
    space = None
    if dim is not None:
        first, space = (
            LinearLatent.fit(x, dim, standardise=True, unit_spread=True) for x in (source, target)
        )
        source, target = first.encode(source), space.encode(target)
    known = fsbm.Keypoints.from_indices(source, target, pairs[:, 0], pairs[:, 1])
    folder.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", str(folder / "jax-cache"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

    share_space = source.shape[1] == target.shape[1]
    fits = {"without": None, "with": known} if share_space else {"with": known}
    figure = plt.figure(figsize=(6.5 * len(fits), 6.5), layout="constrained")
    for place, (name, keypoints) in enumerate(fits.items(), 1):
        print(f"\nFitting {name} the {len(known)} pairs", flush=True)
        model, history = fsbm.fit(source, target, keypoints, key=jr.key(0))
        print(history)
        starts, outputs = np.swapaxes(model.trajectories(source, [0, 1], key=jr.key(1)), 0, 1)
        ax, arrows = figure.add_subplot(1, len(fits), place), keypoints if share_space else None
        fsbm.plot.pairing(starts, outputs, keypoints=arrows, target=target, ax=ax)
        ax.set_title(f"{name} pairs" + ", from each first guess" * (not share_space), loc="left")

        outputs = outputs if space is None else space.decode(outputs)
        np.save(folder / f"aligned_{name}_pairs.npy", outputs)
        if partners is not None:
            score = fsbm.metrics.foscttm(outputs[len(known) :], partners[len(known) :])
            print(f"FOSCTTM of the unpaired samples: {score:.3f} (0 is perfect, 0.5 is chance)")
    figure.savefig(folder / "paired_alignment.png", dpi=150)
    print(f"\nThe picture and each source row's output are in {folder}.")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument(
        "--dim", type=int, help="fit in this many principal components of each side"
    )
    parser.add_argument("--output", type=Path, default=Path("outputs"), help="for the results")
    args = parser.parse_args()
    try:
        align(*((*read(args.files), None) if args.files else ring()), args.dim, args.output)
    except ValueError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
