"""Feedback Schrödinger Bridge Matching: learn an SDE between two sets of samples."""

from . import cells, latent, metrics, plot, tasks
from ._arrays.checks import DivergenceError, ExtrapolationWarning
from ._bridges.planning import plan_routes
from ._coupling.base import AbstractCoupling, IndependentCoupling
from ._coupling.entropic import EntropicCoupling, GuidedCoupling, transport_pairs
from ._coupling.learned import LearnedCoupling
from ._data.coverage import choose_keypoints, uncovered_share
from ._data.keypoints import Anchor, Keypoints
from ._defaults.options import Options
from ._diagnostics.history import Arrival, History, Round
from ._fit.fit import CheckpointError, FitInterrupted, FitWarning, fit
from ._fit.rounds import State, check, init, step
from ._matching.descent import matching_loss
from ._mixture.lightsb import LightSB
from ._model.loading import load
from ._model.model import Model
from ._model.partners import LabelShares, Partners
from ._model.snapshots import SnapshotModel
from ._objective.costs import AbstractStateCost, CongestionCost, Crowd, EntropyCost, ObstacleCost
from ._objective.guidance import (
    AbstractGuidance,
    CustomGuidance,
    DistanceGuidance,
    GuidanceDerivatives,
    RelationGuidance,
)
from ._objective.lagrangian import AbstractObjective, Lagrangian, PathPoint
from ._objective.obstacles import AbstractObstacle, Disc, Ellipse, VNeck
from ._reference.bridge import GaussianBridge
from ._reference.diffusion_priors import (
    GeometricBrownian,
    OverdampedLangevin,
    UnderdampedLangevin,
    VariancePreserving,
)
from ._reference.population import AbstractPopulationPrior, Polarize
from ._reference.priors import AbstractPrior, Brownian, OrnsteinUhlenbeck, PotentialGradient
from ._sde.guided import GuidedSDE
from ._sde.networks import ResidualMLP
from ._sde.uncontrolled import simulate
from ._series.fit import fit_snapshots
from ._series.growth import LearnedGrowth
from ._series.learn import LearnedPrior, learn_prior

__all__ = [
    "AbstractCoupling",
    "AbstractGuidance",
    "AbstractObjective",
    "AbstractObstacle",
    "AbstractPopulationPrior",
    "AbstractPrior",
    "AbstractStateCost",
    "Anchor",
    "Arrival",
    "Brownian",
    "CheckpointError",
    "CongestionCost",
    "Crowd",
    "CustomGuidance",
    "Disc",
    "DistanceGuidance",
    "DivergenceError",
    "Ellipse",
    "EntropicCoupling",
    "EntropyCost",
    "ExtrapolationWarning",
    "FitInterrupted",
    "FitWarning",
    "GaussianBridge",
    "GeometricBrownian",
    "GuidanceDerivatives",
    "GuidedCoupling",
    "GuidedSDE",
    "History",
    "IndependentCoupling",
    "Keypoints",
    "LabelShares",
    "Lagrangian",
    "LearnedCoupling",
    "LearnedGrowth",
    "LearnedPrior",
    "LightSB",
    "Model",
    "ObstacleCost",
    "Options",
    "OrnsteinUhlenbeck",
    "OverdampedLangevin",
    "Partners",
    "PathPoint",
    "Polarize",
    "PotentialGradient",
    "RelationGuidance",
    "ResidualMLP",
    "Round",
    "SnapshotModel",
    "State",
    "UnderdampedLangevin",
    "VNeck",
    "VariancePreserving",
    "cells",
    "check",
    "choose_keypoints",
    "fit",
    "fit_snapshots",
    "init",
    "latent",
    "learn_prior",
    "load",
    "matching_loss",
    "metrics",
    "plan_routes",
    "plot",
    "simulate",
    "step",
    "tasks",
    "transport_pairs",
    "uncovered_share",
]
