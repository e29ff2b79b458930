"""Is this checkout as good and as quick as the release e0dc314?

    python examples/benchmarks/scorecard.py DATA
    python examples/benchmarks/scorecard.py --rows ring s-tunnel --no-times

It fits each row through the library's public names, and prints each figure beside its baseline and
its allowance. It exits with a failure if one is outside. Without DATA, the rows that need real data
are skipped by name. The modules in cases/ give each row's protocol.

A baseline is the release's mean over three seeds, as baseline.json holds them. A figure may be
worse by 5% of that, or by the range of the three seeds if that is more. An error against an exact
answer may instead be up to 3% of the variance. Seconds are those of a cold fit, in turn with the
release, which is taken from git. They may be 1.3 times the release's, or 2 more.

A row runs seed 0. If it is outside, it runs the other two seeds, and the mean of all three counts.
"""

import io
import json
import subprocess
import sys
import tarfile
import tempfile
import traceback
from pathlib import Path
from typing import NamedTuple

import harness
import numpy as np
from figures import Figure, MissingDataError
from measure import CHECKOUT, measure

RELEASE, SEEDS = "e0dc314", (0, 1, 2)
BASELINE = Path(__file__).with_name("baseline.json")
SHARE, EXACT_ERROR, TIME_RATIO, EXTRA_SECONDS = 0.05, 0.03, 1.3, 2.0
GROUPS = {
    "paper": ("s-tunnel", "s-tunnel-gsbm", "opinions-hold", "opinions-no-hold", "faces"),
    "plain": ("known-16", "spiral", "moons-network", "day-3", "large", "densities-2"),
    "mild": ("ring", "hill", "linear-50"),
    "stiff": ("minima", "barrier-10"),
    "sdes": ("underdamped", "predator-prey", "cox-ingersoll-ross"),
    "pairs": ("clusters", "kar-zer", "words-25", "tablets", "pix-fac-wrong", "snare-own-columns"),
    "routes": ("grand-central", "field-100-routes", "duffing-slow-routes"),
    "series": ("dose", "gulf", "traced-100"),
    "learned": ("tracks", "lv"),
    "cells": ("growth-gene", "fates-clones", "interferon"),
    "verdict": ("verdict-brief", "gap-ring-broken"),
}


class Line(NamedTuple):
    """One figure of a row. `allowance` is by how much it may be worse than its baseline."""

    name: str
    value: float
    baseline: float
    allowance: float
    holds: bool
    form: str = ".3g"


def judged(name: str, figures: list[Figure], baselines: list[float]) -> Line:
    """From the figure of each seed that was run, and the release's of all three."""
    kind, value, baseline = figures[0], np.mean([f.worst for f in figures]), np.mean(baselines)
    allowance = max(SHARE * abs(baseline), np.ptp(baselines))
    if kind.is_exact:
        allowance = max(allowance, EXACT_ERROR - baseline)
    # Errors of opposite signs must not cancel among the seeds.
    ours = np.mean([kind.shortfall(f.worst) for f in figures])
    holds = ours <= np.mean(kind.shortfall(np.array(baselines))) + allowance
    return Line(name, value, baseline, allowance, bool(holds), ".1%" if kind.is_exact else ".3g")


def judged_time(ours: list[float], theirs: list[float]) -> Line:
    value, baseline = np.mean(ours), np.mean(theirs)
    allowance = max((TIME_RATIO - 1) * baseline, EXTRA_SECONDS)
    name = f"seconds ({value / baseline:.2f}×)"
    return Line(name, value, baseline, allowance, bool(value <= baseline + allowance), ".1f")


def run_row(
    name: str, baselines: dict[str, list[float]], data: Path | None, release: Path | None
) -> tuple[list[Line], int]:
    """Its lines, and how many seeds they rest on. Without `release`, it is not timed."""
    ours, theirs = [], []
    for seed in SEEDS:
        ours.append(measure(name, seed, data))
        lines = [
            judged(figure, [each.figures[figure] for each in ours], values)
            for figure, values in baselines.items()
        ]
        if release:
            theirs.append(measure(name, seed, data, release, only_time=True).seconds)
            lines.append(judged_time([each.seconds for each in ours], theirs))
        if seed == SEEDS[0] and all(line.holds for line in lines):
            break
    return lines, len(ours)


def unpack_release(folder: Path) -> Path:
    done = subprocess.run(
        ["git", "archive", RELEASE, "fsbm_sde"], cwd=CHECKOUT, capture_output=True
    )
    if done.returncode:
        sys.exit(f"Git has no commit {RELEASE} here. Use a full clone, or pass `--no-times`.")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return folder


def record(name: str, data: Path | None, release: Path) -> None:
    runs = [measure(name, seed, data, release).figures for seed in SEEDS]
    names = [figure for figure, value in runs[0].items() if isinstance(value, Figure)]
    found = {figure: [float(f"{run[figure].worst:.5g}") for run in runs] for figure in names}
    rows = json.loads(BASELINE.read_text("utf-8")) | {name: found}
    lines = (
        f"{json.dumps(row)}: {json.dumps(rows[row], ensure_ascii=False)}" for row in sorted(rows)
    )
    BASELINE.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
    print(name, found, flush=True)


def score(rows: list[str], data: Path | None, release: Path | None) -> tuple[list[str], list[str]]:
    """Prints the table, and returns the rows that are outside and those that were skipped."""
    baselines, outside, skipped = json.loads(BASELINE.read_text("utf-8")), [], []
    if unknown := [name for name in rows if name not in baselines]:
        sys.exit(f"There is no baseline for {', '.join(unknown)}. Make it with `--record`.")
    harness.table("Scorecard", "row", "figure", "value", "baseline", "allowance", "seeds", "")
    for name in rows:
        try:
            lines, seeds = run_row(name, baselines[name], data, release)
        except MissingDataError as error:
            harness.row(name, f"skipped: it needs {error}", *[""] * 5)
            skipped.append(name)
            continue
        except Exception:  # One row's fault must not hide the others.
            traceback.print_exc()
            harness.row(name, "failed with the error above", *[""] * 4, "OUTSIDE")
            outside.append(name)
            continue
        for line in lines:
            numbers = (format(number, line.form) for number in line[1:4])
            harness.row(name, line.name, *numbers, seeds, "" if line.holds else "OUTSIDE")
        if not all(line.holds for line in lines):
            outside.append(name)
    return outside, skipped


def main() -> None:
    from cases import CASES

    parser = harness.parser(__doc__)
    parser.epilog = "\n".join(f"{group}: {' '.join(rows)}" for group, rows in GROUPS.items())
    parser.add_argument("data", type=harness.data_folder, nargs="?", metavar="DATA")
    parser.add_argument("--rows", nargs="+", metavar="ROW", help="rows or groups, as listed below")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--no-times", action="store_true", help="leave out the release's turns")
    mode.add_argument("--record", action="store_true", help="measure the rows' baselines")
    args = parser.parse_args()
    rows = [row for name in args.rows or GROUPS for row in GROUPS.get(name, [name])]
    if unknown := [name for name in rows if name not in CASES]:
        parser.error(f"No row is called {', '.join(unknown)}. `--help` lists them.")

    with tempfile.TemporaryDirectory() as folder:
        release = None if args.no_times else unpack_release(Path(folder).resolve())
        if args.record:
            try:
                for name in rows:
                    record(name, args.data, release)
            except MissingDataError as error:
                sys.exit(f"The row {name} needs {error}. Pass the folder that holds it.")
            return
        outside, skipped = score(rows, args.data, release)
    print(f"\n{len(rows) - len(outside) - len(skipped)} of {len(rows)} rows hold.")
    if skipped:
        print(f"Skipped for want of data: {', '.join(skipped)}.")
    if outside:
        sys.exit(f"Outside: {', '.join(outside)}.")
    if len(skipped) == len(rows):
        sys.exit("No row ran. Pass DATA, the folder that holds their files.")


if __name__ == "__main__":
    main()
