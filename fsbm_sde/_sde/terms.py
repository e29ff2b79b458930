"""A trained SDE as Diffrax terms, for one sample."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import lineax
from jaxtyping import PRNGKeyArray, PyTree

from .._arrays.checks import as_key
from .._arrays.types import Data, Direction, Point, Scalar, Sigma, Time, scalar
from .._reference.bridge import bend_at
from .._reference.noise import Matrix
from .._reference.subspace import Subspace, lifted, reduced
from .guided import GuidedSDE, users_drift
from .router import AbstractRouter


class _Flat(eqx.Module):
    """Holds parts flat, since `BacksolveAdjoint` fails on a term that holds an empty tuple."""

    leaves: list[Any]
    structure: Any = eqx.field(static=True)

    def __init__(self, *parts: Any):
        self.leaves, self.structure = jax.tree.flatten(parts)

    @property
    def parts(self) -> Any:
        return jax.tree.unflatten(self.structure, self.leaves)


class _Drift(eqx.Module):
    flat: _Flat
    last_start: Time
    direction: Direction = eqx.field(static=True)

    def __call__(self, s: Time, y: Point, args: PyTree) -> Point:
        drift, frame, transform, subspace = self.flat.parts
        if jnp.shape(y) != (
            shape := frame.first.shape if subspace is None else subspace.mean.shape
        ):
            raise ValueError(
                f"`y0` has shape {jnp.shape(y)}, but these terms are for one sample, of shape "
                f"{shape}. For several samples, use `jax.vmap`."
            )
        s, x = jnp.asarray(s, jnp.float32), reduced(subspace, y.astype(jnp.float32))
        standard = functools.partial(drift, frame=frame)
        found = users_drift(standard, transform, self.direction, self.last_start, s, x)
        return lifted(subspace, found).astype(y.dtype)


class _LegDrift(eqx.Module):
    """A leg's drift with its bend, per unit of the user's time."""

    straight: Callable[[Time, Point, PyTree], Point]
    length: Scalar
    early: Point
    late: Point

    def __call__(self, elapsed: Time, y: Point, args: PyTree) -> Point:
        s = jnp.asarray(elapsed / self.length, jnp.float32)
        bend, turn = jax.jvp(lambda s: bend_at(s, self.early, self.late), (s,), (jnp.ones_like(s),))
        return ((self.straight(s, y - bend, args) + turn) / self.length).astype(y.dtype)


class _Diagonal(eqx.Module):
    sigma: Sigma
    length: Scalar

    def __call__(self, s: Time, y: Point, args: PyTree) -> lineax.AbstractLinearOperator:
        return lineax.DiagonalLinearOperator(jnp.full_like(y, self.sigma / jnp.sqrt(self.length)))


class _Projection(eqx.Module):
    """A noise that acts only within a subspace."""

    sigma: Sigma
    length: Scalar
    subspace: Subspace

    def __call__(self, s: Time, y: Point, args: PyTree) -> lineax.AbstractLinearOperator:
        def project(kick: Point) -> Point:
            kick = self.sigma / jnp.sqrt(self.length) * (kick @ self.subspace.basis)
            return lifted(self.subspace, kick).astype(y.dtype)

        return lineax.FunctionLinearOperator(project, jax.ShapeDtypeStruct(y.shape, y.dtype))


class _Matrix(eqx.Module):
    """The user's own noise. Outside its domain there is none, as in `transport`."""

    flat: _Flat
    length: Scalar
    direction: Direction = eqx.field(static=True)

    def __call__(self, elapsed: Time, y: Point, args: PyTree) -> Matrix:
        (noise, coordinates), s = self.flat.parts, jnp.asarray(elapsed / self.length, jnp.float32)
        x = coordinates.in_range(y.astype(jnp.float32))
        g = noise(s if self.direction == "forward" else 1 - s, x) / jnp.sqrt(self.length)
        return jnp.where(jnp.isfinite(g), g, 0).astype(y.dtype)


def _check_brownian(brownian: diffrax.AbstractPath, dim: int) -> None:
    remedy = f"`diffrax.VirtualBrownianTree(0, 1, 1e-4, shape=({dim},), key=key)`"
    if not isinstance(brownian, diffrax.AbstractPath):
        raise ValueError(f"`brownian` is not a Diffrax path. Pass one, such as {remedy}.")
    increment = eqx.filter_eval_shape(brownian.evaluate, 0.0, 1.0)
    if (shape := getattr(increment, "shape", None)) != (dim,):
        raise ValueError(
            f"`brownian` has shape {shape}, and not that of one sample's noise. Pass {remedy}."
        )


def _route_key(brownian: diffrax.AbstractPath, key: PRNGKeyArray | None) -> PRNGKeyArray:
    if key is not None:
        return as_key(key)
    if not hasattr(brownian, "key"):
        raise ValueError("A routed drift draws its route, and `brownian` has no key. Pass `key`.")
    return jr.fold_in(as_key(jax.tree.leaves(brownian.key)[0]), 2**31 - 1)  # pyright: ignore[reportAttributeAccessIssue]


def diffrax_terms(
    sde: GuidedSDE,
    sigma: Sigma,
    last_start: float,
    brownian: diffrax.AbstractPath,
    start: Point | None,
    key: PRNGKeyArray | None,
    condition: Data,
) -> diffrax.MultiTerm:
    """`last_start` is where the last of `transport`'s steps begins."""
    diffusion, channels = _Diagonal(sigma, scalar(1)), sde._width
    if sde.subspace is not None:
        diffusion = _Projection(sigma, scalar(1), sde.subspace)
    if sde.noise is not None:
        diffusion = _Matrix(_Flat(sde.noise, sde._transform.of_paths), scalar(1), sde.direction)
        channels = eqx.filter_eval_shape(sde.noise, scalar(0), jnp.zeros(channels, "f4")).shape[1]
    _check_brownian(brownian, channels)
    key = _route_key(brownian, key) if isinstance(sde.learned.anchoring, AbstractRouter) else None
    parts = (
        sde._in_standard_coordinates().learned,
        sde.frame(start, key, condition),
        sde._transform,
        sde.subspace,
    )
    drift = _Drift(_Flat(*parts), scalar(last_start), sde.direction)
    return diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(diffusion, brownian))


def leg_terms(
    terms: diffrax.MultiTerm, length: float, early: Point, late: Point
) -> diffrax.MultiTerm:
    """What `diffrax_terms` made, bent, and stretched to last this long."""
    drift, noise = terms.terms
    diffusion = dataclasses.replace(noise.vector_field, length=scalar(length))
    return diffrax.MultiTerm(
        diffrax.ODETerm(_LegDrift(drift.vector_field, scalar(length), early, late)),
        diffrax.ControlTerm(diffusion, noise.control),
    )
