"""Default sizes and rates."""

from jax.sharding import Mesh

from .._arrays.devices import accelerators
from .._bridges.kinds import Hold
from .._objective.lagrangian import ControlProblem
from .options import Choice

CPU_BATCH_SIZE = 256
_FEW_ROWS = 256


def batch_size(mesh: Mesh | None) -> Choice:
    if count := accelerators(mesh):
        return Choice(1024 * count, "1,024 for each accelerator")
    return Choice(CPU_BATCH_SIZE, "small enough for a CPU's cache")


def steps(exact_bridges: bool, dim: int, rows: int | None, has_nothing_to_learn: bool) -> Choice:
    """`rows` is None where something other than the samples shapes the bridges."""
    if has_nothing_to_learn:
        return Choice(100, "few, since the map leaves nothing to learn")
    if rows is not None and rows < _FEW_ROWS // 2:
        count = 300 if rows < max(_FEW_ROWS // 8, dim) else 750
        return Choice(count, "the most in a round; more would only learn so few rows by heart")
    if exact_bridges and dim <= 4:
        return Choice(3000, "the most in a round; exact bridges are noisy, and have sharp features")
    return Choice(1500, "the most in a round, unless validation ends it sooner")


def bridges(
    problem: ControlProblem, rows: int, dim: int, exact_bridges: bool, is_leg: bool
) -> Choice:
    if problem.diffusion is not None:
        is_cheap = dim <= 4 and not problem.diffusion.space.angles
        return Choice(4096 if is_cheap else 2048, "few, since each needs many steered paths")
    count = min(max(rows, 8192), 131072)
    for_leg = max(1 << (4 * rows - 1).bit_length(), 2048)
    if problem.is_brownian and is_leg and for_leg < count:
        return Choice(for_leg, "a few for each row, since there are many legs")
    if problem.is_brownian and rows < _FEW_ROWS:
        enough = min(max(2**16 // dim, 4 * rows), 8192)
        return Choice(max(1 << (enough - 1).bit_length(), 256), "several for each of so few rows")
    if problem.is_brownian:
        return Choice(count, "one for each row, from 8,192 to 131,072")
    affordable = max(65536 // dim, 4096) if problem.is_kinetic else 4096
    if exact_bridges and is_leg and problem.is_kinetic:
        return Choice(
            min(for_leg, affordable, 8192), "a few for each row, since there are many legs"
        )
    if exact_bridges:
        return Choice(min(affordable, 8192), "few, since each needs a spline fit and a chain")
    return Choice(min(count, affordable), "few, since each needs a spline fit")


def solver_steps(problem: ControlProblem, hold: Hold | None, exact_bridges: bool) -> Choice:
    if hold is not None:
        return Choice(64, "a held population spreads out fast")
    if problem.is_kinetic:
        return Choice(32, "enough for smooth, wide bridges")
    if exact_bridges:
        return Choice(96, "exact bridges graze what their costs forbid")
    return Choice(48, "guidance and costs make bridges narrow")
