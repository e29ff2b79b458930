"""Tries a mixture of Gaussian bridges, and trains a network only where that falls short."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from .._arrays import random
from .._arrays.types import HostPoints
from .._data.marginal import Marginal
from .._diagnostics.arrival import Expectations, Trial, measure_arrival
from .._diagnostics.symptoms import arrival_symptoms
from .._matching.baseline import measure_baseline
from .._mixture.selection import ValidationSplit, best_closed_form, in_usual_shape
from .._problem import Problem
from .._reference.bridge import GaussianBridge
from .._reference.grids import table_times
from .._sde.anchoring import Markov
from .._sde.closed_form import ClosedForm
from .._sde.drift import Baseline, Drift, Network
from .._sde.guided import GuidedSDE
from .._sde.simulation import Simulator
from .bridge_matching import AbstractMethod, Trained

_MOST_AUC = 0.58  # Halfway from chance to what the check reports. Networks seldom do better.
_BRIDGES = 512


class Verdict(NamedTuple):
    """A classifier's AUC on one direction's outputs, its error, and the number of symptoms."""

    auc: float
    error: float
    symptoms: int

    @property
    def suffices(self) -> bool:
        return self.auc <= _MOST_AUC and not self.symptoms

    def beats(self, other: "Verdict") -> bool:
        is_close = abs(self.auc - other.auc) < self.error
        return self.symptoms < other.symptoms if is_close else self.auc < other.auc


def _judge(problem: Problem, sde: GuidedSDE, simulator: Simulator, key: PRNGKeyArray) -> Verdict:
    """The check, on rows that the fit has seen: these show what a model is too plain to learn."""
    initial, terminal = (
        dataclasses.replace(side, is_validation=np.zeros_like(side.is_validation))
        for side in (problem.initial, problem.terminal)
    )
    problem = dataclasses.replace(problem, initial=initial, terminal=terminal)
    width = terminal.rows.shape[1]
    trial = Trial(problem, sde, simulator, Expectations(), key)
    measured = measure_arrival(trial, width)
    symptoms = len(arrival_symptoms(trial, measured, [""] * width))
    if measured.geometry is None:
        return Verdict(1.0, 1.0, symptoms)
    return Verdict(*measured.geometry.separations[0][:2], symptoms)


def _loss_and_energy(
    form: ClosedForm, baseline: Baseline, x: HostPoints, y: HostPoints, key: PRNGKeyArray
) -> tuple[float, float]:
    keys = random.stream(key)
    nodes, losses, energies = np.arange(2, len(baseline.mean), 4), [], []
    for node, s in zip(nodes, table_times()[nodes], strict=True):
        noise = form.sigma * np.sqrt(s * (1 - s)) * random.normal(next(keys), x.shape)
        between = x + s * (y - x) + noise
        drift = form.drift(s, between)
        squares = np.mean((drift - (y - between) / (1 - s)) ** 2)
        losses.append(squares / np.mean(baseline.scatter[node] ** 2))
        energies.append(np.sum((drift + baseline.velocity[node]) ** 2) / (2 * len(x)))
    lengths = np.gradient(table_times())[nodes]
    return float(np.mean(losses)), float(np.average(energies, weights=lengths))


def best_mixture(problem: Problem, key: PRNGKeyArray) -> ClosedForm:
    def centred(side: Marginal) -> ValidationSplit:
        offsets = side.own_rows - side.own_rows.mean(0, np.float64)
        return ValidationSplit(offsets.astype(np.float32), side.is_validation[side.own])

    sides = centred(problem.initial), centred(problem.terminal)
    return best_closed_form(*sides, float(problem.sigma), key)


class FittedMixture(NamedTuple):
    """A closed form as an SDE, and its matching loss and energy on its own bridges."""

    sde: GuidedSDE
    verdict: Verdict
    loss: float
    energy: float

    @classmethod
    def of(
        cls,
        problem: Problem,
        form: ClosedForm,
        network: Network,
        simulator: Simulator,
        key: PRNGKeyArray,
        is_leg: bool,
    ) -> "FittedMixture":
        keys = random.stream(key)
        first, last = (s.own_rows.mean(0, np.float64) for s in (problem.initial, problem.terminal))
        x = (problem.initial.rows[problem.initial.draw(next(keys), _BRIDGES)] - first).astype(
            np.float32
        )
        y = form.draw(x, next(keys))
        baseline = dataclasses.replace(
            measure_baseline(GaussianBridge.brownian(x, y), float(form.sigma), trim=False),
            mean=np.float32(first + table_times()[:, None] * (last - first)),
            velocity=np.float32(np.tile(last - first, (len(table_times()), 1))),
        )
        kept = in_usual_shape(form, is_leg)
        drift = Drift(
            network, np.array(False), baseline=baseline, anchoring=Markov(), closed_form=kept
        )
        sde = problem.sde(drift, problem.control.prior)
        verdict = _judge(problem, sde, simulator, next(keys))
        return cls(sde, verdict, *_loss_and_energy(form, baseline, x, y, next(keys)))


class MixtureFirst(AbstractMethod):
    """Keeps the mixture if it suffices, or if the `fallback` trains nothing better."""

    mixture: FittedMixture
    fallback: AbstractMethod
    simulator: Simulator

    def __call__(
        self,
        problem: Problem,
        previous: GuidedSDE | None,
        opposite: GuidedSDE | None,
        key: PRNGKeyArray,
    ) -> Trained:
        keys = random.stream(key)
        sde, verdict, loss, energy = self.mixture
        energy = energy if problem.direction == "forward" else None
        if verdict.suffices:
            return Trained(sde, 0, np.full((1, 2), loss, np.float32), None, energy, None, {})
        trained = self.fallback(problem, previous, opposite, next(keys))
        if _judge(problem, trained.sde, self.simulator, next(keys)).beats(verdict):
            return trained
        # A later round goes on from the beaten network.
        drift = dataclasses.replace(sde.learned, network=trained.sde.learned.network)
        sde = dataclasses.replace(sde, learned=drift)
        return trained._replace(sde=sde, lagrangian=None, energy=energy, pairs=None)
