"""Prints the tables of docs/benchmarks.md, from the cases that the scorecard also uses.

    python examples/benchmarks/tables.py priors stiff
    python examples/benchmarks/tables.py pairs pair-rivals --data DATA
    python examples/benchmarks/tables.py s-tunnel v-neck --seeds 0

Name tables, or single rows of them. A cell is the mean over the seeds, and over both directions
where a figure has both; the worst value is in brackets. Each seed of each row runs in a new
process, so seconds are those of a cold fit. The modules in cases/ give the protocols.
"""

import sys
import textwrap
from pathlib import Path
from typing import Any

import harness
import numpy as np
from figures import Figure, MissingDataError
from measure import measure


def cell(found: list[Any]) -> str:
    """From one figure's value under each seed."""
    if any(each is None for each in found):
        return "-"
    figures = [each if isinstance(each, Figure) else Figure(each) for each in found]
    values = np.hstack([figure.values for figure in figures])
    form, worst = ".1%" if figures[0].is_exact else ".4g", figures[0]._replace(values=values).worst
    return f"{values.mean():{form}}" + f" ({worst:{form}})" * bool(np.ptp(values))


def report(title: str, rows: list[str], seeds: list[int], data: Path | None) -> None:
    results = {}
    for name in rows:
        print(f"Running {name}", file=sys.stderr, flush=True)
        try:
            runs = [measure(name, seed, data) for seed in seeds]
        except MissingDataError as error:
            print(f"Skipped {name}: it needs {error} in the folder of `--data`.")
        else:
            results[name] = [run.figures | {"seconds": run.seconds} for run in runs]
    columns = list(dict.fromkeys(column for runs in results.values() for column in runs[0]))
    if results:
        harness.table(title, "case", *columns)
    for name, runs in results.items():
        harness.row(name, *(cell([run.get(column) for run in runs]) for column in columns))


def main() -> None:
    from cases import CASES, TABLES

    parser = harness.parser(__doc__)
    listed = (f"{table}: {' '.join(rows)}" for table, rows in TABLES.items())
    wrapper = textwrap.TextWrapper(100, subsequent_indent="    ", break_on_hyphens=False)
    parser.epilog = "\n".join(map(wrapper.fill, listed))
    parser.add_argument("names", nargs="+", metavar="NAME", help="tables or rows, as listed below")
    parser.add_argument("--data", type=harness.data_folder, help="the folder of real data")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    args = parser.parse_args()
    if unknown := [name for name in args.names if name not in TABLES | CASES]:
        parser.error(f"No table or row is called {', '.join(unknown)}. `--help` lists them.")

    wanted = {name: list(TABLES[name]) for name in args.names if name in TABLES}
    wanted["chosen rows"] = [name for name in args.names if name not in TABLES]
    for title, rows in wanted.items():
        report(title, rows, args.seeds, args.data)


if __name__ == "__main__":
    main()
