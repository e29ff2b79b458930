"""A prior in the user's time, as one leg of a series sees it in its own time from 0 to 1."""

import dataclasses
from typing import Any

from jaxtyping import Array, PyTree

from .._arrays.storage import storable
from .._arrays.types import Point, Points, Scalar, Time, scalar
from .population import AbstractPopulationPrior, depends_on_population
from .priors import AbstractPrior, Brownian, ScaledPrior, SumPrior


@storable
class LegPrior(AbstractPrior):
    inner: AbstractPrior
    start: Scalar
    length: Scalar

    @property
    def function(self) -> Any:
        """What errors and files call it by."""
        return getattr(self.inner, "function", self.inner)

    def __call__(self, t: Time, x: Point) -> Point:
        return self.length * self.inner(self.start + self.length * t, x)


@storable
class LegPopulationPrior(AbstractPopulationPrior):
    function: AbstractPopulationPrior
    start: Scalar
    length: Scalar

    def field(self, t: Time, population: Points) -> PyTree[Array]:
        return self.function.field(self.start + self.length * t, population)

    def respond(self, t: Time, x: Point, field: PyTree[Array]) -> Point:
        return self.length * self.function.respond(self.start + self.length * t, x, field)


def on_leg(prior: AbstractPrior, start: float, end: float) -> AbstractPrior:
    """Times are held as arrays, so that all legs share their compilation."""
    if type(prior) is Brownian:
        return prior
    if isinstance(prior, AbstractPopulationPrior):
        return LegPopulationPrior(prior, scalar(start), scalar(end - start))
    if not depends_on_population(prior):
        return LegPrior(prior, scalar(start), scalar(end - start))
    if isinstance(prior, SumPrior):
        return SumPrior(tuple(on_leg(term, start, end) for term in prior.terms))
    if isinstance(prior, ScaledPrior):
        return dataclasses.replace(prior, prior=on_leg(prior.prior, start, end))
    raise ValueError(
        f"`prior` {type(prior).__name__} holds a population prior, whose time cannot be set from "
        "outside. Write it as an `AbstractPopulationPrior`, or as a sum of priors."
    )
