"""Refuses times that float32 cannot tell apart, where the user's code reads them."""

import jax.numpy as jnp
import numpy as np

from .._arrays.types import HostPoints
from .._defaults.options import Request
from .._model.timeline import Times
from .._objective.costs import total_cost
from .._objective.lagrangian import Lagrangian
from .._reference.noise import AbstractNoise
from .._reference.population import live_drift
from .._reference.priors import as_prior

_LEAST_TICKS = 1000  # Distinct times that a prior can see within a leg.
_PROBES = 8


def check_resolved(times: Times, request: Request, x: HostPoints) -> None:
    tick = float(np.spacing(np.float32(np.abs(times).max())))
    if np.diff(times).min() >= _LEAST_TICKS * tick:
        return
    request = request.with_current_code(x.shape[1])
    costs = Lagrangian(costs=request.costs or ()).costs
    rows = jnp.asarray(x[:_PROBES], jnp.float32)
    ts = np.linspace(times[0] - 3 * tick, times[-1] + 4 * tick, 4 * _PROBES, dtype=np.float32)
    readers = {
        "`prior` depends": lambda t: live_drift(as_prior(request.prior), t, rows),
        "`costs` depend": lambda t: [total_cost(costs, t, row) for row in rows],
    }
    if isinstance(noise := request.sigma, AbstractNoise):
        readers["`sigma` depends"] = lambda t: [noise(t, row) for row in rows]
    for reader, read in readers.items():
        if np.ptp([read(jnp.asarray(t)) for t in ts], axis=0).any():
            raise ValueError(
                f"{reader} on the time, which float32 resolves only to {tick:.3g} near "
                f"{times[0]:.12g}. Subtract {times[0]:.12g} from `times`, and count the time from "
                "there in your own code."
            )
