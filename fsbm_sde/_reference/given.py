"""Reads the prior and the noise in all the forms that a user may give them."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
from narwhals.dependencies import is_pandas_dataframe

from .._arrays.checks import traced_on_one_sample
from .._arrays.columns import Columns, column_names, in_order
from .._arrays.convert import as_numbers
from .._arrays.tracing import as_of_now
from .._arrays.types import Data, Point, Points, Time, is_traced
from .diffusion_priors import AbstractDiffusionPrior, PriorNoise, own_noise
from .noise import AbstractNoise, ConstantNoise, FunctionNoise, IndependentNoises, LegNoise
from .population import check_population_prior, with_population
from .priors import PriorLike, as_prior

SigmaLike: TypeAlias = "float | Data | Callable[[Time, Point], Any]"
SDELike: TypeAlias = "PriorLike | diffrax.AbstractTerm"

_EXAMPLE = "`MultiTerm(ODETerm(drift), ControlTerm(diffusion, brownian))`"


class ODETerms(eqx.Module):
    """The sum of the vector fields of some `ODETerm`s."""

    fields: tuple[Callable[..., Point], ...]

    def __call__(self, t: Time, x: Point) -> Point:
        # As in Diffrax, a drift may broadcast to the sample's shape.
        drifts = (jnp.broadcast_to(field(t, x, None), x.shape) for field in self.fields)
        return sum(drifts, jnp.zeros_like(x))


class DiffraxTerms(AbstractDiffusionPrior):
    """`shapes` are all that is kept of the Brownian motions: each simulation draws its own."""

    function: ODETerms
    fields: tuple[Callable[..., Any], ...]
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __call__(self, t: Time, x: Point) -> Point:
        return self.function(t, x)

    def diffusion(self, t: Time, x: Point) -> Any:
        matrices = []
        for field, shape in zip(self.fields, self.shapes, strict=True):
            if isinstance(value := field(t, x, None), lineax.AbstractLinearOperator):
                value = value.as_matrix()
            if jnp.size(value) != len(x) * int(np.prod(shape)):
                raise ValueError(
                    f"A `ControlTerm` gave shape {jnp.shape(value)}, but its Brownian motion has "
                    f"shape {shape}. Return {(len(x), *shape)}, or a Lineax operator."
                )
            matrices.append(jnp.reshape(value, (len(x), -1)))
        return jnp.hstack(matrices)


def _flattened(terms: diffrax.AbstractTerm) -> list[Any]:
    if not isinstance(terms, diffrax.MultiTerm):
        return [terms]
    return [each for term in terms.terms for each in _flattened(term)]


def _from_terms(terms: diffrax.AbstractTerm) -> PriorLike:
    drifts, fields, shapes = [], [], []
    for term in _flattened(terms):
        control = getattr(term, "control", None)
        shape = getattr(getattr(control, "shape", None), "shape", None)
        if type(term) is diffrax.ODETerm:
            drifts.append(term.vector_field)
        elif type(term) is not diffrax.ControlTerm:
            raise ValueError(
                f"`prior` holds a {type(term).__name__}. Pass {_EXAMPLE} for one flat sample. For "
                "positions and velocities, there is also `fsbm_sde.UnderdampedLangevin`."
            )
        elif not isinstance(control, diffrax.AbstractBrownianPath) or shape is None:
            raise ValueError(
                f"`prior` has a `ControlTerm` that is driven by a {type(control).__name__}. Drive "
                "it by one Brownian motion with a flat shape, such as a `VirtualBrownianTree`."
            )
        else:
            fields.append(term.vector_field)
            shapes.append(shape)
    drift = ODETerms(tuple(drifts))
    return DiffraxTerms(drift, tuple(fields), tuple(shapes)) if fields else drift


def read_sde(prior: Any, sigma: Any) -> tuple[Any, Any]:
    """The prior without terms; and `sigma`, as a noise if it is the prior's own or a function."""
    prior = _from_terms(prior) if isinstance(prior, diffrax.AbstractTerm) else prior
    if (own := own_noise(prior)) is not None and sigma is not None:
        raise ValueError(
            "`prior` carries its own noise, so `sigma` would be ignored. Leave `sigma` out, or "
            "pass the drift alone as `prior`."
        )
    is_function = callable(sigma) and not isinstance(sigma, AbstractNoise | type)
    return prior, own or (FunctionNoise(cast(Any, sigma)) if is_function else sigma)


def _check_noise(noise: AbstractNoise, dim: int) -> None:
    """Term by term, and before any broadcasting."""
    if isinstance(noise, IndependentNoises | LegNoise):
        for term in noise.terms if isinstance(noise, IndependentNoises) else (noise.inner,):
            _check_noise(term, dim)
    elif isinstance(noise, FunctionNoise | PriorNoise):
        is_own = isinstance(noise, PriorNoise)
        function = noise.function.diffusion if isinstance(noise, PriorNoise) else noise.function
        wanted = f"one number, {dim} of them, or a matrix with {dim} rows"
        label, found = traced_on_one_sample(
            "prior" if is_own else "sigma",
            lambda *arguments: jnp.asarray(function(*arguments)),
            (np.float32(0.5), np.zeros(dim, np.float32)),
            wanted,
            named=noise.function,
        )
        if found.ndim > 2 or found.shape[:1] not in ((), (dim,)) or not found.size:
            raise ValueError(f"{label} gave noise of shape {found.shape}. Make it return {wanted}.")


def run_sde(sde: tuple[Any, Any], t: Time, population: Points) -> list[Any]:
    """Calls all the code of a prior and a noise, either of which may be None."""
    prior = with_population(as_prior(sde[0]), t, population)
    parts = (prior, own_noise(sde[0]), sde[1])
    return [jax.vmap(functools.partial(part, t))(population) for part in parts if part is not None]


def current_sde(prior: Any, sigma: Any, dim: int) -> tuple[Any, Any]:
    """What `read_sde` made, checked, and as it computes now."""
    prior = None if prior is None else as_prior(prior)
    noise = sigma if isinstance(sigma, AbstractNoise) else None
    check_population_prior(as_prior(prior), dim)
    if noise is not None:
        _check_noise(noise, dim)
    sde = (prior, None if own_noise(prior) else noise)
    prior, noise = as_of_now(sde, run_sde, np.float32(0.5), np.zeros((2, dim), np.float32))
    return prior, own_noise(prior) or noise or sigma


def as_noise(sigma: Any, names: Columns, dim: int) -> AbstractNoise | None:
    """What `current_sde` made of `sigma`, checked. None unless that is a noise or a matrix."""
    if isinstance(sigma, AbstractNoise):
        return sigma
    is_nested = isinstance(sigma, list | tuple) and any(np.ndim(row) for row in sigma)
    is_one_row = column_names(sigma) and len(sigma) == 1
    if not (is_nested or len(getattr(sigma, "shape", ())) == 2) or is_one_row:
        return None
    matrix = jnp.asarray(sigma) if is_traced(sigma) else as_numbers(sigma, "sigma")
    if matrix.ndim != 2 or len(matrix) != dim:
        raise ValueError(
            f"`sigma` has shape {matrix.shape}. Pass one number, one for each of the {dim} "
            f"columns, or a matrix with {dim} rows and one column for each Brownian motion."
        )
    if is_pandas_dataframe(sigma):
        matrix = in_order(
            matrix.T, column_names(cast(Any, sigma).T), names, "sigma", "the samples"
        ).T
    return ConstantNoise(jax.tree.map(lambda values: values.astype(np.float32), matrix))
