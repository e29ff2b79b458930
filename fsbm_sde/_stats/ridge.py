"""Ridge regression at several penalties at once, each with its leave-one-out residuals."""

import functools

import numpy as np
from jaxtyping import Float

Outputs = Float[np.ndarray, "_rows _outputs"]


def nystrom(among: Float[np.ndarray, "n n"], jitter: float) -> Float[np.ndarray, "n n"]:
    """Turns a kernel's values at its centres into features, whose ridge is the kernel's norm."""
    return np.linalg.inv(np.linalg.cholesky(among + jitter * np.eye(len(among)))).T


class Ridge:
    """All that the features decide, after which any outputs are cheap to fit.

    If they `are_centred`, the outputs' mean counts as fitted too.
    """

    def __init__(
        self,
        features: Float[np.ndarray, "_rows _features"],
        penalties: Float[np.ndarray, " _penalties"],
        are_centred: bool = False,
    ):
        is_wide = len(features) < features.shape[1]
        values, axes = np.linalg.eigh(features @ features.T if is_wide else features.T @ features)
        is_kept = values > 1e-8
        values, axes = values[is_kept], axes[:, is_kept]
        self._axes = features.T @ axes / np.sqrt(values) if is_wide else axes
        self._scores, self._shrinks = features @ self._axes, 1 / (values + penalties[:, None])
        self._are_centred = are_centred

    @functools.cached_property
    def leverages(self) -> Float[np.ndarray, "_penalties _rows"]:
        """How much of its own output each row's fit takes."""
        return self._are_centred / len(self._scores) + self._shrinks @ (self._scores**2).T

    def _solutions(self, y: Outputs, which: slice) -> np.ndarray:
        return self._shrinks[which, :, None] * (self._scores.T @ y)

    def weights(
        self, y: Outputs, which: slice = slice(None)
    ) -> Float[np.ndarray, "_penalties _features _outputs"]:
        return self._axes @ self._solutions(y, which)

    def left_out(
        self, y: Outputs, which: slice = slice(None)
    ) -> Float[np.ndarray, "_penalties _rows _outputs"]:
        """Each row's residual under the fit to all the others."""
        residuals = y - self._scores @ self._solutions(y, which)
        return residuals / np.maximum(1 - self.leverages[which, :, None], 1e-9)
