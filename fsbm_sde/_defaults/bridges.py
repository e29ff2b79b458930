"""Whether bridges stay Gaussian, or are drawn from their exact law."""

from typing import Any

from .._objective.problem import PathProblem
from .._paths.hold import Hold
from .._sde.linearity import Linearity
from .choices import Choice


def exact_bridges(
    given: dict[str, Any], problem: PathProblem, prior: Linearity, hold: Hold | None
) -> Choice:
    asked = given.get("exact_bridges", False)
    if asked not in (True, False):
        raise ValueError(f"`exact_bridges` is {asked!r}. Pass True or False.")
    if not problem.has_exact_bridges:
        if asked:
            raise ValueError(
                "`exact_bridges=True` cannot serve feedback or an objective of your own, which "
                'score a Gaussian bridge. Leave it out, or pass `guidance="none"`.'
            )
        return Choice(False, "feedback, or your own objective, scores a Gaussian bridge")
    if hold is not None:
        return Choice(False, "the hold sets the bridges' shape")
    if problem.is_kinetic and prior.linear and prior.diagonal:
        return Choice(False, "the Gaussian bridge is already exact")
    return Choice(True, "one Gaussian cannot follow this prior or these costs")
