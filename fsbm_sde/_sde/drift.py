"""The learned drift: a baseline in closed form, plus a network for what that leaves."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._arrays.compilation import exact_products, usual_products
from .._arrays.storage import storable
from .._arrays.threads import default_platform
from .._arrays.types import AnyArray, Data, Direction, Point, Points, Time, is_traced
from .._data.encoding import Encoded
from .._reference.diffusion import Diffusion
from .._reference.grids import EDGE, look_up
from .._reference.noise import AbstractNoise
from .._reference.priors import AbstractPrior
from .._stats.smoothing_spline import SmoothingSpline
from .anchoring import AbstractAnchoring, AbstractFrame, Conditioning, bent
from .closed_form import ClosedForm
from .prior_term import PriorTerm

Network: TypeAlias = Callable[[Time, Float[Array, " in_size"]], Point]
Paths: TypeAlias = Float[Array, "n times dim"]
Solve: TypeAlias = Callable[[PRNGKeyArray], tuple[Paths, Points]]  # It also gives their ends.


@storable
class Shapes(eqx.Module):
    """A piecewise linear drift in each coordinate, which is level beyond the outer knots."""

    knots: Float[AnyArray, "*times knots dim"]
    values: Float[AnyArray, "*times knots dim"]

    def __call__(self, x: Float[Array, " dim"], is_shared: bool = True) -> Float[Array, " dim"]:
        """`is_shared` says that many points read these tables. It changes only the speed."""
        knots, values = jnp.asarray(self.knots), jnp.asarray(self.values)
        slopes = jnp.diff(values, axis=0) / jnp.maximum(jnp.diff(knots, axis=0), 1e-12)
        pieces = (slopes, knots[:-1], knots[1:])

        def rise(slope: Array, left: Array, right: Array) -> Array:
            return slope * (jnp.clip(x, left, right) - left)

        # A sum over the pieces is faster than a search for the right one. Over many points, a CPU
        # sums far faster in a loop, where a GPU would launch a kernel for each piece.
        if is_shared and default_platform() == "cpu":
            return jax.lax.scan(lambda y, piece: (y + rise(*piece), None), values[0], pieces)[0]
        return values[0] + jnp.sum(jax.vmap(rise)(*pieces), axis=0)


@storable
class SpanMixing(eqx.Module):
    """A linear drift that is full within the span of a basis, and diagonal outside it.

    Attributes:
        scale: The lengths in which the basis is orthonormal.
        within: The drift of the coordinates along the basis.
        outside: Each column's rate, for what the basis leaves.
        replaced: The rates of the plain baseline, which this drift takes back.
    """

    scale: Float[AnyArray, "*times dim"]
    within: Float[AnyArray, "*times rank rank"]
    outside: Float[AnyArray, "*times dim"]
    replaced: Float[AnyArray, "*times dim"]

    def __call__(
        self, x: Float[AnyArray, "*n dim"], basis: Float[AnyArray, "dim rank"]
    ) -> Float[AnyArray, "*n dim"]:
        offset = self.scale * x
        scores = offset @ basis
        rest = self.outside * (offset - scores @ basis.T)
        drift = rest + (scores @ self.within - rest @ basis) @ basis.T
        return drift / self.scale - self.replaced * x


def _no_network(s: Time, x: Float[Array, " in_size"]) -> Point:
    raise AssertionError("A skipped network is never run.")


@storable
class Baseline(eqx.Module):
    """The drift that gives each coordinate the bridges' mean and variance at every time.

    It also standardises the network's input and output. Each field is a table over
    `table_times()`, or one row of that.

    Attributes:
        mean: The bridges' mean.
        std: Their standard deviation.
        velocity: The mean's rate of change.
        pull: (d variance/dt − σ²) / 2, which stays finite where the variance vanishes.
        scatter: The standard deviation of the bridges' drifts about the baseline's.
        low: The least offset from the mean that the bridges reach.
        high: The greatest.
        stiffness: How fast a bridge draws a stray particle back to itself.
        mixing: The linear drift between coordinates, from and to units of `std`; or None.
        shapes: The drift that gives columns their skew, bounds and modes; or None.
        span: Stands for `mixing` where the columns are too many for a matrix; or None.
        basis: The directions of `span`. It alone is no table.
    """

    mean: Float[AnyArray, "*times dim"]
    std: Float[AnyArray, "*times dim"]
    velocity: Float[AnyArray, "*times dim"]
    pull: Float[AnyArray, "*times dim"]
    scatter: Float[AnyArray, "*times dim"]
    low: Float[AnyArray, "*times dim"]
    high: Float[AnyArray, "*times dim"]
    stiffness: Float[AnyArray, "*times dim"]
    mixing: Float[AnyArray, "*times dim dim"] | None = None
    shapes: Shapes | None = None
    span: SpanMixing | None = None
    basis: Float[AnyArray, "dim rank"] | None = None

    def at(self, s: Time) -> "Baseline":
        row = look_up(dataclasses.replace(self, basis=None), s)
        return dataclasses.replace(row, basis=self.basis)

    def restoring(self, standardised: Point, is_shared: bool = True) -> Point:
        """One row's drift, less the mean's velocity, this many deviations from the mean."""
        drift = self.pull / self.std * standardised
        if self.mixing is not None:
            drift += self.std * jnp.einsum("...a,...ab->...b", standardised, self.mixing)
        if self.span is not None and self.basis is not None:
            drift += self.std * self.span(standardised, self.basis)
        if self.shapes is not None:
            drift += self.std * self.shapes(standardised, is_shared)
        return drift


@storable
class ConstantColumns(eqx.Module):
    """The columns that are constant on both sides, and have no noise; and their two values."""

    mask: Bool[AnyArray, " dim"]
    first: Float[AnyArray, " dim"]
    last: Float[AnyArray, " dim"]

    def reversed(self) -> "ConstantColumns":
        return ConstantColumns(self.mask, self.last, self.first)


class AbstractDrift(eqx.Module):
    """The whole drift of one direction, prior included, in its own time s from 0 to 1.

    Attributes:
        diffusion: The SDE that it controls; None where the noise is σ in every direction.
    """

    network: eqx.AbstractVar[Network]
    uses_network: eqx.AbstractVar[Any]
    anchoring: eqx.AbstractVar[AbstractAnchoring]
    conditioning: eqx.AbstractVar[Conditioning | None]
    closed_form: eqx.AbstractVar[ClosedForm | None]
    starts_at_prediction: eqx.AbstractVar[bool | None]
    bends: eqx.AbstractVar[SmoothingSpline | None]
    diffusion: eqx.AbstractVar[Diffusion | None]

    @property
    @abc.abstractmethod
    def dim(self) -> int: ...

    @property
    @abc.abstractmethod
    def input_size(self) -> int:
        """The length of the network's `x`."""

    @property
    @abc.abstractmethod
    def output_size(self) -> int: ...

    @property
    @abc.abstractmethod
    def steps(self) -> int | None:
        """The solver's steps that it needs, if it holds the prior itself."""

    @abc.abstractmethod
    def __call__(self, s: Time, x: Point, frame: AbstractFrame) -> Point: ...

    @abc.abstractmethod
    def origin(self, s: Time, frame: AbstractFrame) -> Point:
        """The point from which a solver measures this particle's position."""

    @abc.abstractmethod
    def relative(self, s: Time, offset: Point, frame: AbstractFrame) -> Point:
        """The drift of the offset from `origin`."""

    @abc.abstractmethod
    def effort(
        self, t: Time, x: Point, frame: AbstractFrame, prior: AbstractPrior
    ) -> Float[AnyArray, " _channels"]:
        """A forward drift's control, in the metric in which the noise is σ."""

    @abc.abstractmethod
    def under(
        self, prior: AbstractPrior | None, noise: AbstractNoise | None, direction: Direction
    ) -> "AbstractDrift":
        """With the prior and the noise, in standard coordinates; or without them, for a model."""

    @abc.abstractmethod
    def typical_places(self) -> Float[np.ndarray, "3 dim"]:
        """Some that the paths pass, at which a file records what the user's own code returns."""

    def redrawn(self, solve: Solve, key: PRNGKeyArray) -> Paths:
        """The paths of a solve. Some kinds draw a path again if it does not arrive."""
        return solve(key)[0]

    @property
    def is_steered(self) -> bool:
        return self.steps is not None

    def encoded(self, condition: Data, rows: int) -> Encoded | None:
        """The user's `condition`, which is needed if and only if the fit had some."""
        if self.conditioning is None and condition is not None:
            raise ValueError("This model was fitted without `conditions`. Leave `condition` out.")
        if self.conditioning is not None and condition is None:
            raise ValueError(
                "This model was fitted with `conditions`. Pass `condition`: one for each row, or "
                "one for them all."
            )
        return self.conditioning and self.conditioning.encoding(condition, rows)

    def frames(self, starts: Points, conditions: Encoded | None) -> AbstractFrame:
        """The frames of many particles, for the kinds of drift that draw nothing."""
        frames = jax.vmap(self.anchoring.frame, (0, None))
        if self.conditioning is None or conditions is None:
            return frames(starts, None)
        centred: Any = frames(self.conditioning.centred(starts, conditions), None)
        return bent(
            self.conditioning.moved(centred, conditions, conditions), self.bends, conditions
        )

    def without_idle_parts(self, in_training: bool) -> "AbstractDrift":
        """The same drift, less what it would not use."""
        return dataclasses.replace(
            self, conditioning=self.conditioning and self.conditioning.without_encoding()
        )


@storable
class Drift(AbstractDrift):
    """A baseline and a network, for noise that is σ in every direction.

    A network that did not beat the baseline on validation rows would add only noise, and is
    skipped. A `closed_form` takes the place of the network and of all the baseline but its mean.
    Between sides of different width, a path `starts_at_prediction`: the map's prediction for its
    partner. With a `prior_term`, the network learns only what the control adds to that. Where
    a prior or a cost leads each condition another way, `bends` gives its bridges' mean bend.
    """

    network: Network
    uses_network: Bool[AnyArray, ""]
    baseline: Baseline
    anchoring: AbstractAnchoring
    conditioning: Conditioning | None = None
    closed_form: ClosedForm | None = None
    constants: ConstantColumns | None = None
    starts_at_prediction: bool | None = eqx.field(static=True, default=None)
    prior_term: PriorTerm | None = None
    bends: SmoothingSpline | None = None

    diffusion: ClassVar[None] = None  # pyright: ignore[reportIncompatibleVariableOverride]

    @property
    def dim(self) -> int:
        return self.baseline.mean.shape[-1]

    @property
    def output_size(self) -> int:
        return self.dim

    @property
    def steps(self) -> int | None:
        return self.prior_term and self.prior_term.steps

    @property
    def input_size(self) -> int:
        conditions = 0 if self.conditioning is None else self.conditioning.width
        return self.anchoring.input_vectors * self.dim + conditions

    def under(
        self, prior: AbstractPrior | None, noise: AbstractNoise | None, direction: Direction
    ) -> "Drift":
        if self.prior_term is None:
            return self
        return dataclasses.replace(self, prior_term=self.prior_term.under(prior, direction))

    def effort(self, t: Time, x: Point, frame: AbstractFrame, prior: AbstractPrior) -> Point:
        return self(t, x, frame) - prior(t, x)

    def typical_places(self) -> Float[np.ndarray, "3 dim"]:
        mean, std = np.asarray(self.baseline.mean), np.asarray(self.baseline.std)
        return mean[[16, 32, 48]] + std[32] * np.sin(np.arange(1, 3 * self.dim + 1)).reshape(3, -1)

    def origin(self, s: Time, frame: AbstractFrame) -> Point:
        """The point that moves with the bridges' mean, as this particle sees it."""
        origin = look_up(self.baseline.mean, s) + frame.position(s)
        if (constants := self.constants) is None:
            return origin
        line = constants.first + s * (constants.last - constants.first)
        return jnp.where(constants.mask, line, origin)

    def relative(self, s: Time, offset: Point, frame: AbstractFrame) -> Point:
        """The drift of the offset from `origin`.

        Solvers integrate this, so the mean path, however curved, costs them no accuracy.
        """
        drift = self._relative(s, offset, frame)
        if self.constants is None:
            return drift
        return jnp.where(self.constants.mask, -offset / jnp.maximum(1 - s, EDGE), drift)

    def _relative(self, s: Time, offset: Point, frame: AbstractFrame) -> Point:
        if self.closed_form is not None:
            return self.closed_form.drift(s, offset[None])[0]
        baseline = self.baseline.at(s)
        if self.network is _no_network:
            return baseline.restoring(offset / baseline.std)
        # Beyond the bridges a network only guesses; the exact drift is the nearest bridge's.
        inside = jnp.where(self.uses_network, jnp.clip(offset, baseline.low, baseline.high), offset)
        inputs = inside / baseline.std
        seen = jnp.concatenate([inputs, frame.features.at(s)])
        with usual_products():
            output = self.network(s, seen)
        learned = jnp.where(self.uses_network, baseline.scatter * output.astype(offset.dtype), 0)
        if self.prior_term is not None:
            learned += self.prior_term(s, self.origin(s, frame) + inside, seen)
        return baseline.restoring(inputs) + learned - baseline.stiffness * (offset - inside)

    def without_idle_parts(self, in_training: bool) -> "Drift":
        """Training keeps a skipped network, which costs less than a second compilation."""
        drift = cast(Drift, super().without_idle_parts(in_training))
        is_skipped = not is_traced(self.uses_network) and not self.uses_network
        if (is_skipped and not in_training) or self.closed_form is not None:
            drift = dataclasses.replace(drift, network=_no_network)
        return drift

    @exact_products
    def __call__(self, s: Time, x: Point, frame: AbstractFrame) -> Point:
        travel = look_up(self.baseline.velocity, s) + frame.velocity(s)
        if (constants := self.constants) is not None:
            travel = jnp.where(constants.mask, constants.last - constants.first, travel)
        return travel + self.relative(s, x - self.origin(s, frame), frame)

    @exact_products
    def mean_over(self, s: Time, x: Point, frames: AbstractFrame) -> Point:
        """The mean drift of the bridges in these frames, given that one is at `x`."""
        baseline = self.baseline.at(s)

        def along(frame: AbstractFrame) -> tuple[Float[Array, ""], Point]:
            offset = x - (baseline.mean + frame.position(s))
            drift = baseline.velocity + frame.velocity(s) - offset / jnp.maximum(1 - s, EDGE)
            return -jnp.sum((offset / baseline.std) ** 2) / 2, drift

        log_weights, drifts = jax.vmap(along)(frames)
        return jax.nn.softmax(log_weights) @ drifts
