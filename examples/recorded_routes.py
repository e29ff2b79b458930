"""Learns how a crowd moves from recorded tracks, and draws new walks beside real ones.

    python examples/recorded_routes.py               # crossing flows of its own
    python examples/recorded_routes.py tracks.csv
    python examples/recorded_routes.py tracks.csv --id person --time frame --columns east north

The file has a header, and one row for each sighting, in any order:

    track,t,x,y
    a,0.0,1.2,3.4

It may have semicolons, tabs or spaces, decimal commas, a byte-order mark, titles above the header,
and units below it, as TrackMate's table of spots has.
A fifth of the tracks is held out. The rest are the known routes, and their ends are the samples.
"""

import argparse
import dataclasses
import re
import sys
from pathlib import Path

import jax
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from spreadsheet import Sheet, plain

import fsbm_sde as fsbm

ID_NAMES = ("track", "track id", "id", "person", "pedestrian", "agent", "particle")
TIME_NAMES = ("t", "time", "timestamp", "datetime", "date", "frame", "position t")
POSITION_NAMES = (
    *(("x", "y", "z"), ("x", "y"), ("lon", "lat"), ("longitude", "latitude")),
    *(("position x", "position y", "position z"), ("position x", "position y")),
)
TIMES = np.linspace(0, 1, 41)
LEAST_TRACKS, MOST_DRAWN = 5, 200


def crossing_flows(people: int = 600) -> dict[str, np.ndarray]:
    """Sightings in a hall: each of four doors leads to the other three, round a kiosk."""
    rng, sightings = np.random.default_rng(0), []
    doors = np.array([[-10.0, 1.0], [-2.0, 7.0], [10.0, -1.0], [3.0, -7.0]])
    for person in range(people):
        door = rng.choice(4, p=[0.4, 0.2, 0.3, 0.1])
        turn = rng.choice([1, 2, 3], p=[0.25, 0.5, 0.25])
        start, end = doors[[door, (door + turn) % 4]] + 0.4 * rng.standard_normal((2, 2))
        aside = np.array([[0, -1], [1, 0]]) @ (end - start) / np.linalg.norm(end - start)
        swerve = rng.choice([-3.0, 3.0]) if turn == 2 else 0.0
        t = np.linspace(0, 1, rng.integers(25, 50))[:, None]
        waves = np.sin(np.pi * t * [1, 2, 3]) / [1, 2, 4]
        sway = 0.45 * waves @ rng.standard_normal((3, 2)) + swerve * np.sin(np.pi * t) ** 2 * aside
        clock = rng.uniform(0, 600) + rng.uniform(12, 20) * t
        sightings.append(np.hstack([0 * t + person, clock, start + t * (end - start) + sway]))
    return dict(zip(("track", "t", "x", "y"), np.vstack(sightings).T, strict=True))


def position_columns(sheet: Sheet, taken: tuple[str, str]) -> list[str]:
    rest = [name for name in sheet.cells if name and name not in taken]
    # TrackMate writes a depth for flat images too.
    rest = [name for name in rest if plain(name) != "position z" or sheet.text(name).nunique() > 1]
    for usual in POSITION_NAMES:
        if set(usual) <= set(map(plain, rest)):
            return [sheet.find("--columns", name) for name in usual]
    if not 1 <= len(rest) <= 2:
        raise ValueError(f"Which of {rest} hold the position? Name them with `--columns`.")
    return rest


def read_table(args: argparse.Namespace) -> dict:
    """The file's sightings, as the id's column, then the time's, then the position's."""
    id_names, time_names = (
        [args.id] if args.id else ID_NAMES,
        [args.time] if args.time else TIME_NAMES,
    )
    sheet = Sheet.read(args.file, args.encoding, id_names, time_names)
    track, time = sheet.find("--id", *id_names), sheet.find("--time", *time_names)
    columns = [sheet.find("--columns", name) for name in args.columns]
    columns = columns or position_columns(sheet, (track, time))
    if len({track, time, *columns}) < len(columns) + 2:
        raise ValueError("`--id`, `--time` and `--columns` name one column twice. Name each once.")
    ids, decimal = sheet.text(track), args.decimal or sheet.decimal_mark([time, *columns])
    sheet = with_dates(sheet, ids, time)
    table = {track: ids, time: sheet.times(time, decimal, args.time_format)}
    table |= {name: sheet.numbers(name, decimal) for name in columns}
    lines = complete_lines(sheet, table, args.drop_incomplete)
    return {name: column[lines].to_numpy() for name, column in table.items()}


def with_dates(sheet: Sheet, ids: pd.Series, time: str) -> Sheet:
    """Puts the column `date` before times of day, if some track is seen on several dates."""
    date = next((name for name in sheet.cells if plain(name) == "date" and name != time), None)
    if date is None or not sheet.text(time).str.match(r"\d\d?:\d\d").all():
        return sheet
    if not (sheet.text(date).groupby(ids).nunique() > 1).any():
        return sheet
    joined = sheet.text(date) + " " + sheet.text(time)
    cells = sheet.cells.assign(**{time: joined.reindex(sheet.cells.index).fillna("")})
    return dataclasses.replace(sheet, cells=cells)


def complete_lines(sheet: Sheet, table: dict[str, pd.Series], may_drop: bool) -> pd.Index:
    """Names the rows with a gap and the tracks of one point, and refuses or drops them."""
    (track, ids), (time, times) = list(table.items())[:2]
    gaps = ~pd.DataFrame({name: sheet.cells.index.isin(c.index) for name, c in table.items()})
    whole = sheet.cells.index[~gaps.any(axis=1)]
    if whole.empty:
        raise ValueError(
            f"No row has a value in each of {list(table)}; column {gaps.sum().idxmax()!r} has the "
            "fewest. Check `--id`, `--time` and `--columns`."
        )
    ids = ids.str.replace(r"^(\d+)\.0$", r"\1", regex=True)  # `from_table` takes 1.0 for 1.
    seen = times[whole].groupby(ids[whole]).nunique()
    if (seen < 2).all():
        raise ValueError(
            f"No id in column {track!r} has two times in column {time!r}. If {track!r} only "
            f"numbers the rows, name another of {list(sheet.cells)} with `--id`. Or check `--time`."
        )
    lone, lines = seen.index[seen < 2], sheet.cells.index
    faults = [
        f"Line {lines[row]}: track {sheet.cells[track].iloc[row]!r} has no value in column "
        f"{gaps.columns[i]!r}."
        for row, i in np.argwhere(gaps)
    ] + [f"Track {name!r} has a single point." for name in lone]
    report = " ".join(faults[:5]) + f" And {len(faults) - 5} more." * (len(faults) > 5)
    if faults and not may_drop:
        raise ValueError(f"{report} Mend the file, or pass `--drop-incomplete`.")
    if faults:
        print(f"Dropped: {report}")
    return whole[~ids[whole].isin(lone)]


def as_routes(table: dict, allow_jumps: bool = False) -> tuple[fsbm.Keypoints, np.ndarray]:
    """The routes about an origin of their own, since float32 would round map coordinates."""
    track, time, *columns = table
    try:  # A longitude that wraps is known by its own range, so this comes before the centring.
        count = len(fsbm.Keypoints.from_table(table, track, time, allow_jumps=allow_jumps))
    except ValueError as error:
        message = str(error).replace("allow_jumps=True", "--allow-jumps")
        flag = "Or pass its format, as in `--time-format '%d/%m/%Y %H:%M:%S'`."
        raise ValueError(re.sub("Convert other text first.*", flag, message)) from None
    if count < LEAST_TRACKS:
        raise ValueError(
            f"Column {track!r} names {count} tracks. Pass at least {LEAST_TRACKS}, so that "
            "some can be held out, or choose another column with `--id`."
        )
    origin = np.array([np.median(table[name]) for name in columns])
    centred = {name: table[name] - at for name, at in zip(columns, origin, strict=True)}
    return fsbm.Keypoints.from_table(table | centred, track, time, allow_jumps=True), origin


def draw(crowds: dict[str, np.ndarray], columns: list[str], folder: Path) -> None:
    _, axes = plt.subplots(1, 2, figsize=(12, 5.5), sharex=True, sharey=True, layout="compressed")
    # The first two coordinates, or else each panel would choose a plane of its own.
    crowds = {title: paths[..., :2] for title, paths in crowds.items()}
    corners = [f(np.vstack(list(crowds.values())), axis=(0, 1)) for f in (np.min, np.max)]
    for ax, (title, paths) in zip(axes, crowds.items(), strict=True):
        if len(columns) > 1:
            ax.update_datalim(corners)
        fsbm.plot.trajectories(paths, ax=ax).set_title(title, loc="left")
        if len(columns) > 1:
            ax.set(xlabel=columns[0], ylabel=columns[1])
    plt.savefig(folder / "paths.png", dpi=150, bbox_inches="tight")
    fsbm.plot.animation(crowds).save(folder / "paths.gif", writer="pillow", dpi=90)


def arguments() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", nargs="?", type=Path, help="a CSV file of sightings")
    parser.add_argument("--id", help=f"the tracks' column; by default {', '.join(ID_NAMES)}")
    parser.add_argument("--time", help=f"the times' column; by default {', '.join(TIME_NAMES)}")
    parser.add_argument("--columns", nargs="+", default=[], help="the position's columns")
    parser.add_argument("--time-format", help="for times that are not numbers or ISO 8601")
    parser.add_argument("--decimal", choices=[".", ","], help="where the file does not show it")
    parser.add_argument("--encoding", help="of a file that is not UTF-8 or UTF-16")
    parser.add_argument(
        "--drop-incomplete", action="store_true", help="rows with a gap, and tracks of one point"
    )
    parser.add_argument(
        "--allow-jumps", action="store_true", help="that look like a longitude or angle that wraps"
    )
    parser.add_argument("--output", type=Path, default=Path("outputs"), help="for the results")
    return parser


def main() -> None:
    args = arguments().parse_args()
    try:
        table = crossing_flows() if args.file is None else read_table(args)
        routes, origin = as_routes(table, args.allow_jumps)
    except ValueError as error:
        sys.exit(f"Error: {error}")
    columns, folder = list(table)[2:], args.output / "recorded-routes"
    print(f"{len(routes)} tracks in {', '.join(columns)}, about the origin {origin.tolist()}.")
    folder.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", str(args.output / "jax-cache"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

    shuffled = np.random.default_rng(0).permutation(routes.paths)
    held_out, known = (
        fsbm.Keypoints.from_paths(paths, routes.ts, allow_jumps=True)
        for paths in np.split(shuffled, [len(routes) // 5])
    )
    model, history = fsbm.fit(known.source, known.target, known, key=jr.key(0), held_out=held_out)
    print(history)

    real = np.asarray(jax.vmap(held_out.at, out_axes=1)(TIMES))[:MOST_DRAWN]
    generated = np.asarray(model.trajectories(real[:, 0], TIMES, key=jr.key(1)))
    draw({"real, held out": real + origin, "generated": generated + origin}, columns, folder)
    print(f"The picture and the animation are in {folder}.")


if __name__ == "__main__":
    main()
