"""Follows single cells through several snapshots, and predicts each cell's fate.

    python examples/single_cell.py                    # simulated cells, a few of them traced
    python examples/single_cell.py cells.h5ad --time day --embedding X_pca --labels cell_type
    python examples/single_cell.py cite.npz           # leaves day 3 out, and predicts it
    python examples/single_cell.py cite.npz --day 4

It writes fates.csv, with each cell's share of each fate, and draws the flow. Fates are the labels
of the last snapshot, or else clusters of it. In the table, text that a spreadsheet would take for
a formula gets an apostrophe in front.

An .npz file holds one array of cells for each day: pca50_day2, pca50_day2.5 and so on. cite.npz is
from Open Problems, Multimodal Single-Cell Integration (Burkhardt et al. 2022), as processed in
github.com/ngushchin/LightSB.
"""

import argparse
import dataclasses
import re
from pathlib import Path

import anndata
import jax
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from cell_files import read_h5ad, read_npz, write_fates
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA

import fsbm_sde as fsbm
from fsbm_sde.cells import Cells

DRAWN_PATHS, DRAWN_CELLS = 120, 6000


def simulated() -> Cells:
    """Each snapshot has cells of its own, but for 40 lineages that are seen at every time."""
    times, cells, traced = np.array([0, 1, 2, 4.0]), 800, 40
    paths = fsbm.tasks.branching_cells(traced + len(times) * cells, times, key=jr.key(0))
    rows = [
        np.r_[:traced, traced + k * cells : traced + (k + 1) * cells] for k in range(len(times))
    ]
    x, rows = np.vstack([paths[some, k] for k, some in enumerate(rows)]), np.concatenate(rows)
    obs = {
        "day": times.repeat(traced + cells),
        "clone": np.where(rows < traced, rows, -1),
        "type": np.where(x[:, 1] > 0, "upper", "lower"),
    }
    obs = pd.DataFrame(obs, [f"cell {row}" for row in range(len(x))])
    return Cells.of(anndata.AnnData(x, obs), "day", "X", clone="clone")


def read(args: argparse.Namespace) -> tuple[Cells, str | None]:
    """The cells, and the name of their labels."""
    if args.file is not None and args.file.suffix.lower() == ".h5ad":
        adata, times = read_h5ad(args.file, args.embedding), args.times and dict(args.times)
        if args.labels not in (None, *adata.obs):
            raise ValueError(
                f"There is no {args.labels!r} for `labels`. Choose from {[*adata.obs]}."
            )
        return Cells.of(
            adata, args.time, args.embedding, clone=args.lineage, times=times
        ), args.labels
    for name in ("time", "embedding", "labels", "lineage", "times"):
        if getattr(args, name) is not None:
            raise ValueError(f"`--{name}` is for an .h5ad file. Pass one, or leave it out.")
    if args.file is None:
        return simulated(), "type"
    return Cells.of(read_npz(args.file), "day", "X_pca"), None


def day_to_leave_out(cells: Cells, args: argparse.Namespace) -> float | None:
    inner = np.unique(cells.times[np.isfinite(cells.times)])[1:-1]
    if args.day is None:
        is_npz = args.file is not None and args.file.suffix.lower() != ".h5ad"
        return 3 if is_npz and 3 in inner else None
    day = args.day
    if day not in cells.times and args.time is not None:
        # A date such as 20240131 has become a count of days.
        written = cells.adata.obs[args.time].astype(str).str.strip()
        day = next(iter(cells.times[written == f"{day:.15g}"]), day)
    if day not in inner:
        raise ValueError(
            f"`--day` is {day:.12g}. Choose a time between two others: {inner.tolist()}."
        )
    return day


def with_clusters(cells: Cells, clusters: int) -> str:
    """Labels the last snapshot by k-means, and returns the new column's name."""
    is_last, found = cells.times == np.nanmax(cells.times), np.zeros(len(cells.times), int)
    means = KMeans(min(clusters, is_last.sum()), n_init=3, random_state=0)
    found[is_last] = means.fit_predict(cells.embedding[is_last])
    cells.adata.obs["fsbm_cluster"] = [f"cluster {number + 1}" for number in found]
    return "fsbm_cluster"


def draw_flow(model: fsbm.SnapshotModel, cells: Cells, fates: pd.DataFrame, picture: Path) -> None:
    rng, shares = np.random.default_rng(0), fates.to_numpy()
    first = rng.permutation(cells.at(model.times[0]))[:DRAWN_PATHS]
    ts = np.interp(np.linspace(0, len(model.legs), 41), range(len(model.times)), model.times)
    paths = np.asarray(model.trajectories(first, ts, key=jr.key(2)))
    shown = rng.permutation(np.flatnonzero(np.isfinite(shares[:, 0])))[:DRAWN_CELLS]
    plane = PCA(min(2, model.dim)).fit(cells.embedding[shown])

    def project(x: np.ndarray, times: np.ndarray) -> np.ndarray:
        return plane.transform(x).T if model.dim > 1 else np.stack([times, x[:, 0]])

    figure, axes = plt.subplots(
        1, 2, figsize=(12, 5), sharex=True, sharey=True, layout="constrained"
    )
    points = project(cells.embedding[shown], cells.times[shown])
    dots = axes[0].scatter(*points, c=cells.times[shown], s=5, linewidths=0, alpha=0.6)
    for path in paths:
        axes[0].plot(*project(path, ts), color="black", linewidth=0.5, alpha=0.35)
    figure.colorbar(dots, label="time")
    for place, fate in enumerate(fates):
        some = points[:, shares[shown].argmax(1) == place]
        axes[1].scatter(*some, s=5, linewidths=0, label=f" {fate}".replace("$", r"\$"))
    axes[1].legend(markerscale=3, fontsize=8, ncols=1 + len(fates) // 20)
    names = ("PC 1", "PC 2") if model.dim > 1 else ("time", "value")
    for ax, title in zip(axes, ("Paths from the first snapshot", "Likeliest fate"), strict=True):
        ax.set(title=title, xlabel=names[0], ylabel=names[1])
    figure.savefig(picture, dpi=150)


def score_left_out(model: fsbm.SnapshotModel, cells: Cells, day: float, folder: Path) -> None:
    after = int(np.searchsorted(model.times, day))
    before, after = model.times[after - 1 : after + 1]
    source, truth, target = map(cells.at, (before, day, after))
    predicted = model.transport(source, start=before, end=day, key=jr.key(1))
    guesses = {f"day {before:.12g}": source, "predicted": predicted, f"day {after:.12g}": target}
    print(f"\nHalf energy distance to the real day {day:.12g} (its floor is 0):")
    for name, guess in guesses.items():
        print(f"  {name:10} {fsbm.metrics.half_energy_distance(guess, truth):6.2f}")
    picture = folder / f"single_cell_day{day:.12g}.png"
    fsbm.plot.principal_components(guesses | {f"real day {day:.12g}": truth}).savefig(
        picture, dpi=150
    )
    print(f"The picture is {picture}.")


def run(args: argparse.Namespace) -> None:
    cells, labels = read(args)
    day, times = day_to_leave_out(cells, args), np.unique(cells.times[np.isfinite(cells.times)])
    print("Cells:", ", ".join(f"{len(cells.at(t))} at time {t:.12g}" for t in times if t != day))
    if untimed := np.sum(~np.isfinite(cells.times)):
        print(f"{untimed} cells have no time. They are left out, and get no fates.")
    args.output.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", str(args.output / "jax-cache"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

    if cells.clone is not None:
        obs = cells.adata.obs.assign(fsbm_time=np.where(cells.times == day, np.nan, cells.times))
        seen = obs.groupby(cells.clone, observed=True)["fsbm_time"].nunique()
        seen = seen[~seen.index.astype(str).isin(["", "NA", "nan", "-1", "-1.0"])]
        print(f"{sum(seen > 1)} of {len(seen)} lineages are seen at two times or more.")
        cells = cells if any(seen > 1) else dataclasses.replace(cells, clone=None)
    model, history = cells.fit(
        key=jr.key(0), leave_out=day, growth="learn" if args.growth else None
    )
    print(history)
    model.save(args.output / "single_cell.fsbm")
    if day is not None:
        score_left_out(model, cells, day, args.output)
    labels = labels or with_clusters(cells, args.clusters)
    cells.write(model, labels, key=jr.key(10), draws=args.draws)
    fates, growth = cells.adata.obsm["fsbm_fates"], cells.adata.obs.get("fsbm_growth")
    write_fates(args.output / "fates.csv", cells.times, fates, growth)
    draw_flow(model, cells, fates, args.output / "single_cell_flow.png")
    print(f"fates.csv, single_cell_flow.png and the model are in {args.output}.")


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("pass a whole number, at least 1")
    return int(text)


def labelled_time(text: str) -> tuple[str, float]:
    label, _, number = text.rpartition("=")
    try:
        return label, float(number)
    except ValueError:
        raise argparse.ArgumentTypeError(f"write {text!r} as LABEL=NUMBER") from None


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", type=Path, nargs="?", help="an .h5ad or an .npz file")
    parser.add_argument("--time", help="the column of .obs that holds each cell's time")
    parser.add_argument("--embedding", help="its name in .obsm, such as X_pca; or X")
    parser.add_argument("--labels", help="the column of .obs whose last labels are the fates")
    parser.add_argument("--lineage", help="the column of .obs that names each traced cell's clone")
    parser.add_argument(
        "--times", nargs="+", type=labelled_time, metavar="LABEL=NUMBER", help="for times in words"
    )
    parser.add_argument("--growth", action="store_true", help="lets some cells grow or die")
    parser.add_argument("--day", type=float, help="a time to leave out and predict")
    parser.add_argument("--clusters", type=count, default=4, help="the fates, without --labels")
    parser.add_argument("--draws", type=count, default=32, help="simulations of each cell")
    parser.add_argument("--output", type=Path, default=Path("outputs"), help="for the results")
    try:
        run(parser.parse_args())
    except (OSError, ValueError) as error:
        message = str(error).replace("`clone`", "`--lineage`").replace("`labels`", "`--labels`")
        parser.error(re.sub("`(times?)`", r"`--\1`", message))


if __name__ == "__main__":
    main()
