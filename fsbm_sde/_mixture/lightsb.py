"""LightSB: a Schrödinger bridge whose plan is a Gaussian mixture."""

import warnings
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import random, storage
from .._arrays.checks import (
    DivergenceError,
    as_count,
    as_key,
    as_positive,
    as_time,
    as_times,
    check_choice,
    check_direction,
)
from .._arrays.columns import Columns, as_named_input, column_names, matched_names
from .._arrays.convert import as_model_input, as_numbers
from .._arrays.devices import training_settings
from .._arrays.types import Data, Direction, HostPoints, Point, Points, Sampler, Time, is_traced
from .._data.keypoints import Keypoints, named
from .._data.samples import read_side, read_sides
from .._reference.bridge import brownian_bridges
from .._sde.closed_form import ClosedForm
from .._stats.distances import spread
from .coordinates import Coordinates
from .matching import drift_error
from .training import Mixture

_SAMPLER_ROWS, _CHECKED_ROWS = 2**15, 4096
# The mean squared error of the output columns' means and spreads, in standard units.
_MOST_MARGINAL_ERROR = 0.25
# Below this share of the data's spread, too few bridge points fall between two components for
# matching to learn their weights.
_LEAST_MATCHING_SIGMA = 0.03


@storage.storable
class LightSB(eqx.Module):
    """A Schrödinger bridge for the Brownian prior that needs no simulation.

    Given a source point x, the target point is drawn from Σ_k w_k(x) N(r_k + S_k x, σ² S_k), with
    diagonal S_k (Korotin et al. 2024). It fits in seconds, which makes it a baseline and a source
    of keypoints. Any such model is an exact bridge from any source to its own output, which makes
    a random one a ground truth. Build one with `LightSB.fit` or `LightSB.random`.

    Attributes:
        log_weights: The components' log weights. The first axis of this and the next two fields
            holds the forward direction, and then the backward one if it was fitted.
        offsets: The r_k, for data measured from `centres`.
        slopes: The diagonals of the S_k.
        centres: The means of the source and of the target.
        sigma: The noise level σ, in the data's units.
        columns: The source's and the target's column names, if either was a frame.
    """

    log_weights: Float[Array, "directions components"]
    offsets: Float[Array, "directions components dim"]
    slopes: Float[Array, "directions components dim"]
    centres: Float[Array, "2 dim"]
    sigma: float
    columns: tuple[Columns, Columns] | None = eqx.field(static=True, default=None)

    @property
    def dim(self) -> int:
        """The dimension of a sample."""
        return self.centres.shape[1]

    @classmethod
    def fit(
        cls,
        source: Data | Sampler,
        target: Data | Sampler,
        *,
        key: PRNGKeyArray,
        sigma: float,
        components: int = 32,
        method: Literal["likelihood", "matching"] = "likelihood",
        steps: int = 2000,
        learning_rate: float = 0.02,
        both_directions: bool = False,
    ) -> "LightSB":
        """Fits the bridge between two distributions.

        Args:
            source: Samples, (n, dim), or a sampler `(key, n) -> (n, dim)`, which is asked once
                for 32,768 samples.
            target: The same for the target.
            key: A JAX random key.
            sigma: The noise level σ, in the data's units. The LightSB papers' ε is σ².
            components: How many Gaussians the mixture has.
            method: "likelihood" is LightSB. "matching" is LightSB-M (Gushchin et al. 2024), which
                trains the same model by bridge matching. It is slower, and it warns if σ is
                below 3% of the data's spread, where it blurs the target's modes.
            steps: Adam steps, on 256 samples each.
            learning_rate: Adam's peak rate. It applies to standardised data.
            both_directions: Also fit the bridge from target to source, which doubles the time
                and allows `direction="backward"`. The two fits estimate the same plan separately.

        Returns:
            The fitted model.

        Raises:
            ValueError: If an argument is invalid.
            DivergenceError: If training diverges.
        """
        sigma = as_positive(sigma, "sigma")
        components, steps = as_count(components, "components"), as_count(steps, "steps")
        learning_rate = as_positive(learning_rate, "learning_rate")
        check_choice(method, "method", ("likelihood", "matching"))
        keys = random.stream(as_key(key))
        x, y = read_sides(source, target, _SAMPLER_ROWS, next(keys))
        if method == "matching" and sigma < _LEAST_MATCHING_SIGMA * spread(x, y):
            warnings.warn(
                f"`sigma` ({sigma:g}) is tiny beside the data's spread ({spread(x, y):.3g}), so "
                'matching may miss the target. Raise it, or pass `method="likelihood"`.',
                stacklevel=2,
            )

        fewest = min(len(x), len(y)) if both_directions else len(y)
        if fewest < components:
            raise ValueError(
                f"`components` is {components}, but there are only {fewest} samples to fit them "
                "to. Pass fewer components, such as one for every ten samples."
            )
        centres = [z.mean(0, dtype=np.float64) for z in (x, y)]
        x, y = (x - centres[0]).astype(np.float32), (y - centres[1]).astype(np.float32)
        forms = [
            _fit(start, end, sigma, components, method, steps, learning_rate, next(keys))
            for start, end in [(x, y), (y, x)][: 2 if both_directions else 1]
        ]
        return cls(
            log_weights=_stack(*(form.log_weights for form in forms)),
            offsets=_stack(*(form.offsets for form in forms)),
            slopes=_stack(*(form.slopes for form in forms)),
            centres=_stack(*centres),
            sigma=sigma,
            columns=names if any(names := matched_names(source, target)) else None,
        )

    @classmethod
    def random(
        cls, dim: int, *, key: PRNGKeyArray, sigma: float = 1.0, components: int = 5
    ) -> "LightSB":
        """A random bridge, to serve as a ground truth for `fsbm_sde.metrics.cbw_uvp`.

        It sends a standard normal source to separate modes of similar weight and unequal shape.

        Args:
            dim: The dimension of a sample.
            key: A JAX random key.
            sigma: The noise level σ.
            components: How many modes there are.

        Returns:
            A model that runs forwards only.
        """
        dim, components = as_count(dim, "dim"), as_count(components, "components")
        sigma = as_positive(sigma, "sigma")
        keys = random.stream(as_key(key))
        candidates = random.normal(next(keys), (8 * components, dim))
        candidates /= np.linalg.norm(candidates, axis=1, keepdims=True)
        directions = candidates[:1]
        for _ in range(components - 1):  # The farthest candidate each time, so modes stay apart.
            farthest = (candidates @ directions.T).max(1).argmin()
            directions = np.vstack([directions, candidates[farthest]])
        offsets = directions * max(4.0, dim**0.5) * max(1.0, sigma)
        slopes = 0.1 * 6 ** random.uniform(next(keys), offsets.shape)
        log_weights = -slopes.sum(1) / (2 * sigma**2)  # Gives every logit a mean of zero.
        centres = jnp.zeros((2, dim), jnp.float32)
        return cls(_stack(log_weights), _stack(offsets), _stack(slopes), centres, sigma)

    def transport(self, x: Data, *, key: PRNGKeyArray, direction: Direction = "forward") -> Points:
        """Draws each sample's partner on the other side, exactly.

        Args:
            x: Samples, (n, dim): of the source, or of the target if going backward.
            key: A JAX random key.
            direction: "forward", or "backward" for a model fitted with `both_directions=True`.

        Returns:
            The partners, (n, dim).
        """
        return _transport(self, self._read(x, direction), as_key(key), self._start_side(direction))

    def trajectories(
        self, x: Data, ts: Data, *, key: PRNGKeyArray, direction: Direction = "forward"
    ) -> Float[Array, "n times dim"]:
        """Draws each sample's path: an exact Brownian bridge to its partner.

        Args:
            x: Samples, (n, dim): of the source, or of the target if going backward.
            ts: Times in [0, 1], in any order. Time 0 is the source's in both directions.
            key: A JAX random key. The paths end where `transport` goes with the same key.
            direction: "forward", or "backward" for a model fitted with `both_directions=True`.

        Returns:
            The positions, (n, len(ts), dim).
        """
        x, ts, key = self._read(x, direction), as_times(ts), as_key(key)
        partners = self.transport(x, key=key, direction=direction)
        ends = (x, partners) if direction == "forward" else (partners, x)
        return brownian_bridges(*ends, ts, self.sigma, jr.fold_in(key, 2))

    def drift(self, t: Time | float, x: Data) -> Point | Points:
        """The drift u of the forward process dX = u(t, X) dt + σ dW.

        Args:
            t: One time in [0, 1].
            x: One point, (dim,), or several, (n, dim).

        Returns:
            The drift, in the shape of `x`.
        """
        t, x = as_time(t), x if column_names(x) is None else self._read(x)
        given = jnp.asarray(x) if is_traced(x) else as_numbers(x, "x")
        points = as_model_input(given[None] if given.shape == (self.dim,) else given, "x", self.dim)
        return _drift(self, t, points).reshape(given.shape)

    def conditional_moments(self, x: Data) -> tuple[Points, Float[Array, "n dim dim"]]:
        """The exact mean and covariance of each source sample's partner.

        Args:
            x: Source samples, (n, dim).

        Returns:
            The means, (n, dim), and the covariances, (n, dim, dim).
        """
        return _conditional_moments(self, self._read(x))

    def keypoints(self, source: Data | Sampler, count: int, *, key: PRNGKeyArray) -> Keypoints:
        """Draws aligned pairs from the plan, to guide `fsbm_sde.fit`.

        Args:
            source: Source samples, (n, dim), of which none is chosen twice, or a sampler.
            count: How many pairs to draw.
            key: A JAX random key.

        Returns:
            The pairs. Their target ends are new points, not rows of the training data.
        """
        count = as_count(count, "count")
        source_key, choice_key, partner_key = jr.split(as_key(key), 3)
        if callable(source):
            source = read_side(source, "source", count, source_key)
        x = self._read(source, name="source")
        if count > len(x):
            raise ValueError(
                f"`count` is {count}, but `source` has only {len(x)} rows. Ask for fewer pairs."
            )
        x = x[random.permutation(choice_key, len(x))[:count]]
        pairs = Keypoints.from_pairs(x, self.transport(x, key=partner_key))
        return named(pairs, self.columns or (column_names(source), None))

    def save(self, path: storage.FilePath) -> None:
        """Writes the model to one file, atomically. `fsbm_sde.load` reads it."""
        storage.save_model(path, self)

    def _read(
        self, x: Data, direction: Direction = "forward", name: str = "x"
    ) -> Points | HostPoints:
        side = self._start_side(direction)
        return as_named_input(x, name, self.dim, self.columns and self.columns[side])

    def _start_side(self, direction: Direction) -> int:
        check_direction(direction)
        if direction == "backward" and len(self.log_weights) == 1:
            raise ValueError(
                "This LightSB model runs forwards only. To go backward, fit one with "
                "`LightSB.fit(..., both_directions=True)`."
            )
        return int(direction == "backward")

    def _closed_form(self, side: int) -> ClosedForm:
        fields = (self.log_weights[side], self.offsets[side], self.slopes[side])
        return ClosedForm(*fields, None, jnp.float32(self.sigma))


def _fit(
    x: HostPoints,
    y: HostPoints,
    sigma: float,
    components: int,
    method: str,
    steps: int,
    learning_rate: float,
    key: PRNGKeyArray,
) -> ClosedForm:
    """One direction's plan, between centred samples."""
    keys = random.stream(key)
    coordinates = Coordinates.by_column(x, y, sigma)
    with training_settings(), np.errstate(all="ignore"):  # An overflow is reported below.
        mixture = Mixture.around(y, coordinates, components, next(keys))
        loss = drift_error if method == "matching" else Mixture.likelihood
        form = mixture.trained(
            x, y, steps, next(keys), learning_rate, loss, components
        ).closed_form()
        # Exact, since the spread of draws from heavy tails is too noisy to judge by.
        mean, variance = form.output_moments(x[:: 1 + len(x) // _CHECKED_ROWS].astype(np.float64))
        gaps = np.hypot(mean, np.sqrt(variance) - y.std(0, np.float64)) * coordinates.terminal
        error = np.mean(gaps**2)
    if not error <= _MOST_MARGINAL_ERROR:
        symptom = (
            f"its outputs' means and spreads miss the target's by {error**0.5:.2g} "
            "standard deviations"
            if np.isfinite(error)
            else "its parameters are no longer finite"
        )
        raise DivergenceError(
            f"LightSB's training diverged: {symptom}. Lower `learning_rate` ({learning_rate:g}), "
            f"raise `steps` ({steps}), or bring `sigma` ({sigma:g}) closer to the data's spread "
            f"({spread(x, y):.3g})."
        )
    return form.padded(components)  # Repeated rows can leave clusters empty.


def _stack(*arrays: Array | np.ndarray) -> Array:
    return jax.device_put(np.stack(arrays).astype(np.float32))


@eqx.filter_jit
def _transport(model: LightSB, x: Points | HostPoints, key: PRNGKeyArray, side: int) -> Points:
    return (
        model._closed_form(side).sample(jnp.asarray(x) - model.centres[side][None], key)
        + model.centres[1 - side][None]
    )


@eqx.filter_jit
def _drift(model: LightSB, t: Time, x: Points | HostPoints) -> Points:
    # The closed form lives in a frame that moves from one centre to the other.
    start, velocity = model.centres[:1], model.centres[1:] - model.centres[:1]
    return velocity + model._closed_form(0).drift(t, jnp.asarray(x) - start - t * velocity)


@eqx.filter_jit
def _conditional_moments(
    model: LightSB, x: Points | HostPoints
) -> tuple[Points, Float[Array, "n dim dim"]]:
    mean, covariance = model._closed_form(0).moments(jnp.asarray(x) - model.centres[:1])
    return mean + model.centres[1:], covariance
