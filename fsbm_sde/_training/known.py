"""Learns from the known pairs before any training, and sets the wrong ones aside."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._arrays.threads import one_blas_thread
from .._defaults.pair_trial import PairTrial
from .._defaults.pairs import drops_all, teaches_nothing, useless_pairs
from .._pairing.lesson import learn
from .inputs import Inputs


class Known(NamedTuple):
    """The inputs without their wrong pairs, and what the pairs showed.

    Attributes:
        are_dropped: Whether the fit should start again, with no pairs.
        problems: Sentences for the report.
    """

    inputs: Inputs
    trial: PairTrial | None = None
    suspects: tuple[int, ...] = ()
    are_dropped: bool = False
    problems: tuple[str, ...] = ()


def study_pairs(
    inputs: Inputs, given: dict[str, Any], defaults: int, rng: np.random.Generator
) -> Known:
    """`given` holds the user's options, and `defaults` is a version of the file format."""
    samples, pairs = inputs.centred, inputs.keypoints
    if pairs is None or pairs.are_routes:
        if "trust_pairs" in given:
            raise ValueError("`trust_pairs` needs pairs. Pass some, or leave it out.")
        return Known(inputs)
    complete = [len(np.unique(rows)) for rows in inputs.known] == list(map(len, samples))
    trusts_all = bool(given.get("trust_pairs", False))
    with one_blas_thread():
        lesson = learn(samples, inputs.known, trusts_all, rng) if defaults >= 6 else None
    if lesson is None:
        if inputs.scales is not None:
            raise ValueError(
                "Sides of different width are joined by their pairs alone, and these are too few. "
                "Pass at least 4 pairs that differ at both ends."
            )
        return Known(inputs, PairTrial.make(*samples, pairs, complete, rng))
    if drops_all(lesson, given, complete or inputs.scales is not None):
        return Known(inputs, are_dropped=True, problems=(useless_pairs(dropped=True),))
    if not trusts_all:
        paths, i, j = (np.delete(a, lesson.suspects, axis=0) for a in (pairs.paths, *inputs.known))
        pairs = dataclasses.replace(pairs, paths=paths)
        inputs = inputs._replace(known=(i, j), keypoints=pairs)
    trial = PairTrial.of(*samples, lesson, complete, rng)
    problems = (useless_pairs(dropped=False),) * teaches_nothing(lesson)
    return Known(inputs, trial, tuple(lesson.suspects.tolist()), problems=problems)
