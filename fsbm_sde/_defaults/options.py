"""The options of `fit` and `init`: as the user passes them, and as they are filled in."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypedDict, cast

import diffrax
import optax
from jaxtyping import PRNGKeyArray

from .._arrays.checks import as_count, as_positive, as_switch, check_type
from .._arrays.devices import Devices
from .._arrays.types import Data, Scalar
from .._coupling.base import AbstractCoupling
from .._data.keypoints import Keypoints
from .._data.periods import PeriodsLike
from .._matching.optimiser import as_optimiser
from .._model.model import Model
from .._model.snapshots import SnapshotModel
from .._objective.guidance import AbstractGuidance
from .._objective.lagrangian import AbstractObjective, current_costs
from .._reference.given import SDELike, SigmaLike, current_sde, read_sde
from .._reference.priors import PriorLike

SWITCHES = ("exact_bridges", "closed_form", "allow_hold", "early_stopping", "trust_pairs")


class Options(TypedDict, total=False):
    """The keyword arguments of `fit` and `init`. One that is None takes its default.

    Attributes:
        sigma: The noise g of dX = f dt + g dW, in Itô's sense and the data's units: one number, one
            for each column (zeros too), a (dim, m) matrix, or a function `(t, x)` that returns any
            of these for one sample. Leave it out if the prior carries its own. By default
            half the data's spread; with pairs, a quarter of the error of regression on them. For a
            routed drift, a third of the routes' own roughness. Where left-out routes chose the
            Markov drift, they choose its sigma too. Columns that this would drown get less, and
            constant ones none. Between sides of different width it is one number, in units of
            each side's spread.
        weights: `(source_weights, target_weights)`: a number of zero or more for each row, such as
            a survey weight or a growth factor. Only their ratios count. Either may be None.
        conditions: `(source_conditions, target_conditions)`: a label or a vector for each row,
            which samples keep. Floats are numbers, between which the model interpolates; text,
            whole numbers and categories are labels. A frame may mix both. A side that is the same
            under every condition may be None.
        prior: The uncontrolled drift f: a prior, or a function `(t, x) -> drift` for one sample. Or
            the whole SDE: a prior that carries its own noise, or Diffrax's
            `MultiTerm(ODETerm(...), ControlTerm(...))`.
        duration: The time from source to target; by default 1. The prior, `sigma`, the costs, and
            the model's times are all in its units. Routes always take the whole of it.
        periods: For angles and longitudes: a period or None for each column, as in `[360, None]`;
            or by name, as in `{"lon": 360}`. Outputs come back in the range of the side that they
            reach. By default those with which the keypoints were made, if any.
        components: How many principal components to fit in, or "all" for the columns themselves.
            Outside them, each row keeps its own detail. By default, over 128 columns are reduced
            to those components that stand above the noise, if the sides are alike in the rest.
            That is not done with pairs, or beside any option that is written for your columns.
        guidance: The feedback's G, or "none". By default `DistanceGuidance()` with routes, and
            none otherwise.
        costs: State costs, as for `Lagrangian`.
        objective: The whole objective, in place of `guidance` and `costs`.
        coupling: The static coupling. With pairs, the default follows the map that they teach. With
            routes or under four pairs it is a `LearnedCoupling`. Without keypoints, or with pairs
            for which "markov" is chosen, it is an `EntropicCoupling` whose `epsilon`
            and `block` suit the data. Where `sigma` is so large that it mixes the samples anyway,
            it is `IndependentCoupling()`. With a prior or costs and no keypoints, its cost follows
            the prior's own transition law. Rows of known pairs never go to the coupling. A routed
            drift takes none: it has a plan of its own.
        drift: What the drift knows of a particle's start. By default "markov" without keypoints.
            With routes it is "routed" or "markov", whichever better predicts routes left out; but
            "markov" if you pass a `coupling`, fewer than three distinct routes, or pairs as
            routes. With pairs it is "remainder". It is "anchored" if every sample is paired, or if
            your `sigma` is as large as the pairs' scatter; but "markov" if the plain Schrödinger
            bridge at that `sigma` already predicts the pairs as well as their own map.
        shares: Whose cluster shares the outputs have, where the sides' clusters differ in size.
            With "source", samples keep their type, so each direction keeps the shares of the side
            that it leaves. With "target", it meets those of the side that it reaches, and some
            change type. By default "source" with pairs, and a clear difference is a problem in
            `history`; and "target" without. There "source" finds and matches the clusters itself,
            unless `conditions` name them. Conditions always keep their shares.
        trust_pairs: Whether to learn from every pair. By default, those in `history.suspect_pairs`
            are left out, and so are all if they teach nothing.
        closed_form: Whether to try a mixture of Gaussian bridges, which needs no network or
            solver. It serves the plain bridge: no prior, costs, routes, `coupling` or conditions,
            a Markov drift, 500 or more rows a side and at most 128 columns. Each direction keeps it
            if it arrives well, or better than the network. By default True, unless you pass
            `network`, `warm_start`, `optimiser`, `steps` or `early_stopping`.
        network: A module `(t, x) -> output`, or a factory `(in_size, out_size, *, key)` that
            returns one. By default `ResidualMLP`.
        warm_start: A fitted model with the same kind of drift, from whose networks this fit's
            begin. It then needs fewer `steps` on similar data. A series takes a series' model.
        optimiser: Any Optax optimiser; it restarts each round. By default AdamW with cosine decay.
        solver: A Diffrax solver. By default Heun's method, with one evaluation of the drift a step
            for Brownian bridges, and with Euler's step for a noise that depends on the position.
            A closed form is drawn from exactly, unless you pass this or `solver_steps`.
        solver_steps: Its steps. By default 32; 48 with guidance, 64 with a hold, and 96 for exact
            bridges under costs. A stiff prior gets as many as it needs, up to 4,096.
        rounds: Rounds, which train forward and backward in turn. By default 2. A Markov drift
            without routes goes on while its pairing changes: to 4, or with a prior or costs to 10.
        steps: The most matching steps in a round. By default 1,500, or 3,000 for exact bridges in
            up to 4 dimensions. Brownian bridges get 750 below 128 rows, and 300 below 32
            or the number of columns; and 100 where pairs teach a map that leaves nothing to learn.
            Steered bridges get 4,000, and a quarter as many for the steering itself.
        batch_size: Bridges in a matching step. By default 256, or 1,024 for each accelerator
            and for steered bridges.
        bridges: Pairs drawn for each round. By default one for each row, from 8,192 to 131,072;
            down to 4,096 where splines are fitted, and at most 8,192 for exact bridges. The legs
            of a series get four for each row if that is fewer, but at least 2,048. Fewer for under
            256 rows of many columns, and 2,048 or 4,096 for steered bridges.
        spline_steps: Adam steps for each bridge's splines. By default 40; or 160 where, in up to
            8 dimensions, bridges must find their way under costs with no route to start from.
            Unless you pass it, or a chain follows, they are repeated while the objective falls.
        exact_bridges: Whether each fitted spline goes on to a draw from its pair's exact bridge.
            False keeps the paper's Gaussian. By default True, unless feedback or your own
            objective acts, or the Gaussian is exact: with no costs, and a prior that is linear in
            each coordinate. If the gap is large even so, bridges are steered; unless this is
            False, or is left out beside fewer than 1,500 `steps`.
        sampling_steps: Steps of the Markov chain that makes that draw. By default 120, or 24 above
            8 dimensions.
        allow_hold: Where a prior would tear a small live population apart, the control holds it
            together on the way. That costs energy, and forgets who went where. False keeps the
            bridge of least energy. By default True.
        early_stopping: Holds a tenth of the rows back from the network, or up to a fifth of a small
            set. It keeps the network that fits them best, and ends a round when that stops
            changing. By default True.
        held_out: True pairs or routes that the fit never sees. Each round reports its error on
            their ends, and for routes a path energy score beside that of copying.
        devices: Splits the work over these JAX devices, such as `jax.devices()`.
    """

    sigma: "SigmaLike | None"
    weights: Sequence[Data | None] | None
    conditions: Sequence[Data | None] | None
    prior: "SDELike | None"
    duration: float | None
    periods: PeriodsLike | None
    components: int | Literal["all"] | None
    guidance: AbstractGuidance | Callable[..., Scalar] | Literal["none"] | None
    costs: Sequence[Callable[..., Scalar]] | Callable[..., Scalar] | None
    objective: AbstractObjective | None
    coupling: AbstractCoupling | None
    drift: Literal["markov", "anchored", "remainder", "routed"] | None
    shares: Literal["source", "target"] | None
    trust_pairs: bool | None
    closed_form: bool | None
    network: Callable[..., Any] | None
    warm_start: Model | SnapshotModel | None
    optimiser: optax.GradientTransformation | None
    solver: diffrax.AbstractSolver | None
    solver_steps: int | None
    rounds: int | None
    steps: int | None
    batch_size: int | None
    bridges: int | None
    spline_steps: int | None
    exact_bridges: bool | None
    sampling_steps: int | None
    allow_hold: bool | None
    early_stopping: bool | None
    held_out: Keypoints | None
    devices: Devices


class Request(NamedTuple):
    """The same options as a record, in which those that were left out are None."""

    sigma: Any = None
    weights: Sequence[Data | None] | None = None
    conditions: Sequence[Data | None] | None = None
    prior: "PriorLike | None" = None
    duration: float | None = None
    periods: PeriodsLike | None = None
    components: Any = None
    guidance: AbstractGuidance | Callable[..., Scalar] | Literal["none"] | None = None
    costs: Sequence[Callable[..., Scalar]] | Callable[..., Scalar] | None = None
    objective: AbstractObjective | None = None
    coupling: AbstractCoupling | None = None
    drift: Literal["markov", "anchored", "remainder", "routed"] | None = None
    shares: Literal["source", "target"] | None = None
    trust_pairs: bool | None = None
    closed_form: bool | None = None
    network: Callable[..., Any] | None = None
    warm_start: Any = None
    optimiser: optax.GradientTransformation | None = None
    solver: diffrax.AbstractSolver | None = None
    solver_steps: int | None = None
    rounds: int | None = None
    steps: int | None = None
    batch_size: int | None = None
    bridges: int | None = None
    spline_steps: int | None = None
    exact_bridges: bool | None = None
    sampling_steps: int | None = None
    allow_hold: bool | None = None
    early_stopping: bool | None = None
    held_out: Keypoints | None = None
    devices: Devices = None

    @classmethod
    def of(cls, options: Options) -> "Request":
        """Refuses what is wrong whatever the data."""
        for name in options.keys() - cls._fields:
            raise TypeError(f"Unknown argument `{name}`. Choose from {', '.join(cls._fields)}.")
        prior, sigma = read_sde(options.get("prior"), options.get("sigma"))
        request = cls(**cast(Any, options))._replace(prior=prior, sigma=sigma)
        request = request._replace(**{n: as_switch(getattr(request, n), n) for n in SWITCHES})
        check_type(request.coupling, "coupling", AbstractCoupling, "EntropicCoupling()")
        check_type(request.objective, "objective", AbstractObjective, "Lagrangian(guidance)")
        if request.duration is not None:
            request = request._replace(duration=as_positive(request.duration, "duration"))
        if request.optimiser is None:
            return request
        return request._replace(optimiser=as_optimiser(request.optimiser))

    def with_current_code(self, dim: int) -> "Request":
        """With the prior, the noise and the costs checked, and as they compute now."""
        prior, sigma = current_sde(self.prior, self.sigma, dim)
        costs = None if self.costs is None else current_costs(self.costs, dim)
        return self._replace(prior=prior, sigma=sigma, costs=costs)

    @property
    def given(self) -> dict[str, Any]:
        """Those that were not left out, by name."""
        return {name: value for name, value in self._asdict().items() if value is not None}


class Choice(NamedTuple):
    """A default, and its reason in a few plain words."""

    value: Any
    reason: str


class Choices:
    """The user's request, and the reason for each default that stood in for an option.

    `kept` holds the defaults with which a checkpoint's fit began. They prevail over today's. Each
    trial folds its own name into `key`, so that its draws do not depend on which others ran.
    """

    def __init__(self, request: Request, key: PRNGKeyArray, kept: Mapping[str, Any] | None = None):
        overruled = {*request.given, *["units"] * (request.sigma is not None)}
        self.kept = {name: v for name, v in (kept or {}).items() if name not in overruled}
        self.request, self.key, self.reasons = request, key, dict[str, str]()

    def as_kept(self, name: str, default: Choice) -> Choice:
        """The default, unless a checkpoint keeps another."""
        if name in self.kept and self.kept[name] != default.value:
            return Choice(self.kept[name], "the checkpoint's rounds were trained with it")
        return default

    def take(self, name: str, default: Choice) -> Any:
        """The user's value, or else the default, whose reason is then kept."""
        if (given := getattr(self.request, name)) is not None:
            return given
        self.reasons[name] = default.reason
        return default.value

    def note(self, name: str, choice: Choice) -> Any:
        """The value of a choice that is no option, and which may have nothing to report."""
        if choice.reason:
            self.reasons[name] = choice.reason
        return choice.value

    def count(self, name: str, default: Choice, least: int = 1) -> int:
        return as_count(self.take(name, self.as_kept(name, default)), name, least)

    def set_aside(self, *names: str) -> None:
        """For settings that this fit has no use for. The user is told of any size that they set."""
        for name in names:
            self.reasons.pop(name, None)
        if unused := [
            f"`{name}`" for name in names if name.endswith("steps") and name in self.request.given
        ]:
            self.reasons["unused"] = (
                f"{' and '.join(unused)}, since these bridges need no such steps"
            )
