"""SOAP (Vyas et al. 2024): Adam in the eigenbases of each matrix's gradient covariances.

Optax has none. On the steered bridges it needs under half of Adam's steps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

_MOMENTUM, _SQUARES, _COVARIANCES = 0.9, 0.99, 0.97  # The decay of each running mean.
_REFRESH = 10  # Steps between eigendecompositions.


class _Moments(NamedTuple):
    """Those of one matrix. The last two fields hold its rows' and its columns'."""

    mean: Any
    squares: Any
    covariances: Any
    bases: Any


def _as_matrix(array: Any) -> Any:
    return array.reshape(len(array) if array.ndim else 1, -1)


def _first_moments(array: Any) -> _Moments:
    matrix = _as_matrix(array)
    zeros = np.zeros(matrix.shape, matrix.dtype)
    bases = [np.eye(n, dtype=matrix.dtype) for n in matrix.shape]
    return _Moments(zeros, zeros, [0 * basis for basis in bases], bases)


def _advance(array: Any, old: _Moments, count: Any) -> tuple[Any, _Moments]:
    gradient = _as_matrix(array)
    products = gradient @ gradient.T, gradient.T @ gradient
    covariances = [_COVARIANCES * a + b for a, b in zip(old.covariances, products, strict=True)]
    left, right = bases = jax.lax.cond(
        (count % _REFRESH == 0) | (count < 4),
        lambda: [jnp.linalg.eigh(covariance)[1] for covariance in covariances],
        lambda: old.bases,
    )
    mean = _MOMENTUM * old.mean + (1 - _MOMENTUM) * gradient
    squares = _SQUARES * old.squares + (1 - _SQUARES) * (left.T @ gradient @ right) ** 2
    size = (1 - _MOMENTUM**count) * (jnp.sqrt(squares / (1 - _SQUARES**count)) + 1e-8)
    step = left @ (left.T @ mean @ right / size) @ right.T
    return step.reshape(array.shape), _Moments(mean, squares, covariances, bases)


def scale_by_soap() -> optax.GradientTransformation:
    """An array of another rank than two counts as a matrix with one row for each first index."""

    def init(params: Any) -> Any:
        return np.int32(0), tuple(map(_first_moments, jax.tree.leaves(params)))

    def update(updates: Any, state: Any, params: Any = None) -> tuple[Any, Any]:
        count, moments = state[0] + 1, state[1]
        leaves, structure = jax.tree.flatten(updates)
        steps, moments = zip(*map(_advance, leaves, moments, [count] * len(leaves)), strict=True)
        return jax.tree.unflatten(structure, steps), (count, moments)

    return optax.GradientTransformation(init, update)
