"""How time and memory grow with the rows.

    python examples/benchmarks/scale.py
    python examples/benchmarks/scale.py --fit-rows 10000 --transport-rows 100000

Both sides are mixtures of eight clusters, which no Gaussian fits. Each row runs in a
new process: its seconds include compilation, and its memory includes the data. `transport` uses the
model of the last fit.
"""

import tempfile
from pathlib import Path

import harness
import jax.random as jr
from cases.plain import clusters

import fsbm_sde as fsbm


def fit(
    rows: int, dim: int, file: Path, closed_form: bool | None = None
) -> tuple[float, float, str]:
    source, target = (clusters(side, rows, dim) for side in (0, 1))
    (model, history), seconds = harness.timed(
        fsbm.fit, source, target, key=jr.key(0), closed_form=closed_form, progress=False
    )
    model.save(file)
    used = sum(record.uses_network for record in history.rounds)
    return seconds, harness.peak_gb(), f"used in {used} of {len(history.rounds)} rounds"


def transport(rows: int, dim: int, file: Path) -> tuple[float, float, str]:
    model, x = fsbm.load(file), clusters(0, rows, dim, seed=1)
    _, seconds = harness.timed(model.transport, x, key=jr.key(1))
    return seconds, harness.peak_gb(), "-"


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--fit-rows", nargs="+", type=int, default=[10_000, 100_000])
    parser.add_argument("--transport-rows", nargs="*", type=int, default=[100_000, 1_000_000])
    parser.add_argument("--dim", type=int, default=50)
    parser.add_argument("--network", action="store_true", help="fit with `closed_form=False`")
    args = parser.parse_args()

    columns = ("call", "rows", "seconds", "µs a row", "peak GB", "network")
    harness.table(f"Scale in {args.dim} dimensions", *columns)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "model.fsbm"
        for call, sizes in ((fit, args.fit_rows), (transport, args.transport_rows)):
            options = [False] if call is fit and args.network else []
            for rows in sizes:
                seconds, memory, network = harness.in_new_process(
                    call, rows, args.dim, file, *options
                )
                figures = (f"{seconds:.1f}", f"{1e6 * seconds / rows:.0f}", f"{memory:.2f}")
                harness.row(f"`{call.__name__}`", f"{rows:,}", *figures, network)


if __name__ == "__main__":
    main()
