"""Freezes a population prior's field, on a trained SDE's own particles."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays.devices import to_host
from .._arrays.types import AnyArray, Points, Time
from .._sde.guided import GuidedSDE
from .._sde.population import depends_on_population, freeze
from .._sde.priors import AbstractPrior
from .._sde.simulation import SIMULATION_BLOCK
from .._sde.times import table_times
from .turn import Turn

_MOST_NUMBERS = 2**20  # Particles times dimensions; each is kept at every table time.
_MOST_PARTICLES = 16384


@eqx.filter_jit
def _on_paths(prior: AbstractPrior, paths: Float[AnyArray, "n nodes dim"]) -> AbstractPrior:
    def population_at(t: Time) -> Points:
        return paths[:, jnp.argmin(jnp.abs(table_times() - t))]

    return freeze(prior, jnp.asarray(table_times()), population_at)


def with_own_field(turn: Turn, sde: GuidedSDE) -> GuidedSDE:
    """The SDE, with its prior frozen on the population that it carries from the near side.

    The control is the drift less this prior, so the field must be the one that a large live
    population would really make.
    """
    if not depends_on_population(sde.prior):
        return sde
    starts, census = turn.leaving.samples, turn.leaving.census
    count = np.clip(_MOST_NUMBERS // starts.shape[1], SIMULATION_BLOCK, _MOST_PARTICLES)
    rows, times = census.draw(turn.rng, int(count)), table_times()[:: turn.order]
    paths = turn.simulate(sde, starts[rows], times, census.conditions_of(rows))
    return dataclasses.replace(sde, prior=to_host(_on_paths(sde.prior, paths)))
