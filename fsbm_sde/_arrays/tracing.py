"""What a function's program shows, without running it."""

from collections.abc import Callable
from typing import Any

import jax


def inputs_read(function: Callable[..., Any], *arguments: Any) -> list[bool]:
    """For each array among the arguments, whether the result is computed from it."""
    program = jax.make_jaxpr(lambda *given: function(*given))(*arguments).jaxpr
    read = set(map(id, program.outvars))
    for equation in reversed(program.eqns):
        if not read.isdisjoint(map(id, equation.outvars)):
            read.update(map(id, equation.invars))
    return [id(variable) in read for variable in program.invars]
