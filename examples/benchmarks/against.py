"""Cold seconds of this checkout over those of another, run in turn.

    git worktree add ../released c22bb3d
    python examples/benchmarks/against.py ../released DATA

Each measurement is a new process, and seconds are medians. "transport" carries a million rows of 50
columns, with the checkout's own fit of 10,000 rows; "network" does so with `closed_form=False`.
The other tasks are the fits of speed.py.
"""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import harness

TASKS = ("cells", "pairing", "s-tunnel", "pbmc", "lv", "tablets", "transport", "network")
HERE = Path(__file__).resolve().parents[2]


def run(checkout: Path, module: str, call: str) -> float:
    code = f"import {module}; from pathlib import Path; print({module}.{call})"
    env = os.environ | {"PYTHONPATH": str(checkout), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    folder = Path(__file__).parent
    return float(subprocess.check_output([sys.executable, "-c", code], cwd=folder, env=env))


def seconds(checkout: Path, task: str, data: Path, model: Path) -> float:
    if task not in ("transport", "network"):
        return run(checkout, "timed_fits", f"cold_seconds({task!r}, Path({str(data)!r}))")
    if not (model := model.with_suffix(f".{task}")).exists():
        closed_form = False if task == "network" else None
        run(checkout, "scale", f"fit(10_000, 50, Path({str(model)!r}), {closed_form})[0]")
    return run(checkout, "scale", f"transport(1_000_000, 50, Path({str(model)!r}))[0]")


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("other", type=Path, help="the root of the other checkout")
    parser.add_argument("data", type=Path, help="as for speed.py")
    harness.add_choices(parser, "--tasks", TASKS)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()

    harness.table("Cold seconds", "task", "the other", "this", "ratio", "each turn's ratio")
    with tempfile.TemporaryDirectory() as folder:
        both = [(args.other.resolve(), Path(folder, "other")), (HERE, Path(folder, "this"))]
        for task in args.tasks:
            turns = [
                [seconds(checkout, task, args.data.resolve(), model) for checkout, model in both]
                for _ in range(args.repeats)
            ]
            other, this = map(statistics.median, zip(*turns, strict=True))
            each = ", ".join(f"{ours / theirs:.2f}" for theirs, ours in turns)
            harness.row(task, f"{other:.1f}", f"{this:.1f}", f"{this / other:.2f}", each)


if __name__ == "__main__":
    main()
