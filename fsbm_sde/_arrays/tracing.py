"""What the program of a user's code shows, and how JAX's cache is kept true to it.

JAX knows a function by its identity. It would go on using the values that a function read when it
was first traced, and would compile and keep every new lambda.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .compilation import exact_products
from .devices import to_host

T = TypeVar("T")
_MOST_PROGRAMS = 32  # The fits of each hold hundreds of memory maps, and Linux allows 65,530.
_SETTINGS = ("jax_enable_x64", "jax_default_matmul_precision")  # JAX keeps these apart itself.
_PROGRAMS: dict[Any, bytes] = {}


def inputs_read(function: Callable[..., Any], *arguments: Any) -> list[bool]:
    """For each array among the arguments, whether the result is computed from it."""
    program = jax.make_jaxpr(lambda *given: function(*given))(*arguments).jaxpr
    read = set(map(id, program.outvars))
    for equation in reversed(program.eqns):
        if not read.isdisjoint(map(id, equation.outvars)):
            read.update(map(id, equation.invars))
    return [id(variable) in read for variable in program.invars]


def _arrays_within(jaxpr: Any) -> Iterator[Any]:
    """Those that the text of a program leaves out."""
    yield from getattr(jaxpr, "consts", ())
    for equation in jaxpr.eqns:
        yield from (np.asarray(v.val) for v in equation.invars if np.ndim(getattr(v, "val", 0)))
        for parameter in jax.tree.leaves(equation.params):
            yield from _arrays_within(parameter) if hasattr(parameter, "eqns") else ()


def _digest(jaxpr: Any) -> bytes:
    arrays = (a for a in to_host(list(_arrays_within(jaxpr))) if isinstance(a, np.ndarray))
    return hashlib.sha256(b"".join([str(jaxpr).encode(), *(a.tobytes() for a in arrays)])).digest()


def _with_numbers_as_inputs(closed: core.ClosedJaxpr) -> tuple[core.Jaxpr, list[Any]]:
    """The program, which now takes all the floats that it read; and those floats."""
    variables, values = list(closed.jaxpr.constvars), list(closed.consts)

    def as_input(atom: Any) -> Any:
        if not hasattr(atom, "val") or not jnp.issubdtype(atom.aval.dtype, jnp.floating):
            return atom
        values.append(np.asarray(atom.val, atom.aval.dtype))
        variables.append(jax.make_jaxpr(lambda x: x)(values[-1]).jaxpr.invars[0])
        return variables[-1]

    equations = [  # XLA makes a known power far faster.
        each
        if each.primitive is jax.lax.pow_p
        else each.replace(invars=[*map(as_input, each.invars)])
        for each in closed.jaxpr.eqns
    ]
    outputs = list(map(as_input, closed.jaxpr.outvars))
    return closed.jaxpr.replace(constvars=variables, eqns=equations, outvars=outputs), values


@dataclasses.dataclass(frozen=True)
class _Program:
    """Two are equal if they compute the same from the same constants, whatever they came from."""

    digest: bytes
    rest: Any  # Of the result, all but its arrays.
    jaxpr: core.Jaxpr = dataclasses.field(compare=False)
    shapes: Any = dataclasses.field(compare=False)
    function: Any = dataclasses.field(compare=False)
    arguments: tuple = dataclasses.field(compare=False)

    def __reduce__(self) -> tuple:
        return _program_of, (self.function, self.arguments)


class Traced(eqx.Module):
    """A plain function of arrays, as it computed when it was given. Its numbers are our arrays."""

    constants: list[Any]
    program: _Program = eqx.field(static=True)

    @classmethod
    def of(cls, function: Callable[..., Any], arguments: tuple) -> "Traced":
        @exact_products
        def call(*arguments: Any) -> Any:
            found = function(*arguments)
            return jax.tree.map(lambda x: jnp.asarray(x) if eqx.is_array_like(x) else x, found)

        closed, shapes, rest = eqx.filter_make_jaxpr(call)(*arguments)
        (jaxpr, constants) = _with_numbers_as_inputs(closed)
        (leaves, structure) = jax.tree.flatten(rest)
        program = _Program(_digest(jaxpr), (*leaves, structure), jaxpr, shapes, function, arguments)
        return cls(to_host(constants), program)

    @property
    def function(self) -> Any:
        """What errors and files call it by."""
        return self.program.function

    def __call__(self, *arguments: Any) -> Any:
        program = self.program
        pairs = zip(*map(jax.tree.leaves, (arguments, self.program.arguments)), strict=True)
        inputs = [jnp.asarray(given, like.dtype).reshape(like.shape) for given, like in pairs]
        outputs = core.jaxpr_as_fun(core.ClosedJaxpr(program.jaxpr, self.constants))(*inputs)
        rest = jax.tree.unflatten(program.rest[-1], program.rest[:-1])
        return eqx.combine(jax.tree.unflatten(jax.tree.structure(program.shapes), outputs), rest)


def _program_of(function: Callable[..., Any], arguments: tuple) -> _Program:
    return Traced.of(function, arguments).program


def _is_users(node: Any) -> bool:
    """Whether it is a function or a module that this package did not define."""
    is_code = callable(node) or isinstance(node, eqx.Module)
    return is_code and not type(node).__module__.startswith("fsbm_sde.")


def _parts(tree: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(tree, is_leaf=lambda node: _is_users(node) or isinstance(node, Traced))


def watch(part: Any, use: Callable[..., Any], *arguments: Any) -> None:
    """Empties JAX's cache if `use(part, *arguments)` now computes another thing, or it is full."""
    if not any(map(callable, _parts(part)[0])):
        return
    closed, *_ = eqx.filter_make_jaxpr(lambda *given: use(*given))(part, *arguments)
    leaves, structure = jax.tree.flatten(eqx.filter((part, arguments), eqx.is_array, inverse=True))
    code = (use, structure, *leaves, *closed.in_avals, *map(jax.config.values.get, _SETTINGS))
    has_changed = _PROGRAMS.setdefault(code, digest := _digest(closed)) != digest
    if is_full := len(_PROGRAMS) > _MOST_PROGRAMS:
        _PROGRAMS.clear()
    if has_changed or is_full:
        jax.clear_caches()
        _PROGRAMS[code] = digest


def as_of_now(part: T, use: Callable[..., Any], *arguments: Any) -> T:
    """The part with its plain functions `Traced` as `use` calls them. All the rest is watched."""
    leaves, structure = _parts(part)
    traced = list(leaves)

    def spy(place: int, *given: Any) -> Any:
        if not all(x is None or eqx.is_array(x) for x in given):  # Its shapes may then vary.
            return leaves[place](*given)
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), given)
        traced[place] = Traced.of(leaves[place], shapes)
        return traced[place](*given)

    is_plain = [_is_users(leaf) and not isinstance(leaf, eqx.Module) for leaf in leaves]
    if any(is_plain):
        spies = [functools.partial(spy, k) if is_plain[k] else x for k, x in enumerate(leaves)]
        eqx.filter_eval_shape(
            lambda *given: use(jax.tree.unflatten(structure, spies), *given), *arguments
        )
    watch(part := jax.tree.unflatten(structure, traced), use, *arguments)
    return part
