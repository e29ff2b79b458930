"""Defaults for a fit that is one leg of a series, or that is split by conditions or clusters."""

from typing import NamedTuple

from .choices import Choice
from .settings import Settings


class Split(NamedTuple):
    """`series_rows` is the most rows of any snapshot, and None unless this is a leg."""

    series_rows: int | None = None
    has_groups: bool = False

    @property
    def is_leg(self) -> bool:
        return self.series_rows is not None

    @property
    def has_many_sets(self) -> bool:
        """Whether sets of many sizes are coupled, and so should not each compile a solver."""
        return self.is_leg or self.has_groups


WHOLE = Split()


def leg_sigma(usual: Choice) -> Choice:
    """A bridge's noise blurs the times between snapshots, which are what a series is for."""
    return Choice(usual.value / 2, "about a quarter of the snapshots' spread, in each leg")


LEG_ROUNDS = Choice(2, "the first pairs are the bridge's own, so one round each way is enough")


def smoothness(asked: bool | None, legs: list[Settings]) -> Choice:
    """Whether paths bend. A bend knows nothing of costs, and would lead through obstacles."""
    if asked not in (None, True, False):
        raise ValueError(f"`smooth` is {asked!r}. Pass True or False.")
    is_shaped = any(leg.problem.costs or leg.hold for leg in legs)
    if asked and is_shaped:
        raise ValueError(
            "`smooth=True` would bend the paths off the way that the costs, or the hold on a "
            "population, chose for them. Leave it out."
        )
    if asked is not None:
        return Choice(bool(asked), "")
    if is_shaped:
        return Choice(False, "the costs, or a hold, shape the paths")
    return Choice(True, "an unseen time is then predicted from more than its two neighbours")
