"""Cubic splines on [0, 1] that vanish at both ends, as products with a small basis."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.interpolate import CubicSpline

from .._arrays.precision import exact_products
from .._arrays.types import AnyArray, Time

KNOTS = 12  # The inner knots of a fitted bridge.


def knot_times(knots: int) -> Float[np.ndarray, " knots"]:
    """The inner knots: symmetric, and closer near the ends, where a bridge changes fastest."""
    even = np.linspace(0, 1, knots + 2)[1:-1]
    return 0.5 * even + 0.25 * (1 - np.cos(np.pi * even))


@functools.cache
def _cardinal(knots: int) -> CubicSpline:
    return CubicSpline(np.r_[0, knot_times(knots), 1], np.eye(knots + 2)[:, 1:-1])


def basis(t: Time, knots: int) -> tuple[Float[Array, " knots"], Float[Array, " knots"]]:
    """The weights that turn values at the inner knots into the value and the slope at `t`."""
    if knots == 0:
        return jnp.zeros(0, jnp.float32), jnp.zeros(0, jnp.float32)
    spline = _cardinal(knots)
    edges = jnp.asarray(spline.x, jnp.float32)
    piece = jnp.sum(edges[1:-1] <= t)
    a, b, c, d = jnp.asarray(spline.c, jnp.float32)[:, piece]
    h = t - edges[piece]
    return ((a * h + b) * h + c) * h + d, (3 * a * h + 2 * b) * h + c


@exact_products
def combine_knots(
    weights: Float[Array, " knots"], values: Float[AnyArray, "*pairs knots dim"]
) -> Float[Array, "*pairs dim"]:
    """The weighted sum over the knots.

    Mapped over times, this is a product of two plain matrices. With more axes, XLA transposes the
    gradient at a cost greater than that of the whole objective.
    """
    values = jnp.moveaxis(values, -2, 0)
    shape = values.shape[1:]
    return (weights @ values.reshape(len(values), math.prod(shape))).reshape(shape)


@functools.cache
def energy_modes(knots: int) -> Float[np.ndarray, "knots knots"]:
    """Columns of knot values with orthonormal slopes, smoothest first.

    Kinetic energy is a plain sum of squares in these coordinates, so gradient descent needs no
    more steps as knots are added.
    """
    ts = (np.arange(4096) + 0.5) / 4096
    values, slopes = _cardinal(knots)(ts), _cardinal(knots)(ts, 1)
    whiten = np.linalg.inv(np.linalg.cholesky(slopes.T @ slopes / len(ts))).T
    _, rotation = np.linalg.eigh((values @ whiten).T @ (values @ whiten))
    return (whiten @ rotation[:, ::-1]).astype(np.float32)


def spline_values(
    ts: Float[np.ndarray, " times"], knots: int, derivative: int = 0
) -> Float[np.ndarray, "times knots"]:
    """The weights for the values, or a derivative, at many times, on the host."""
    return _cardinal(knots)(ts, derivative) if knots else np.zeros((len(ts), 0))


def bend_at(s: AnyArray, early: AnyArray, late: AnyArray) -> AnyArray:
    """The cubic that vanishes at both ends, with the slope `early` at 0 and −`late` at 1."""
    return s * (1 - s) * ((1 - s) * early + s * late)
