"""What a case gives back."""

from typing import Any, NamedTuple

import numpy as np


class Figure(NamedTuple):
    """A result that the scorecard judges.

    Attributes:
        values: One number, or several of which the worst counts, such as one for each direction.
        ideal: The best value. Without one, lower is better.
        is_exact: Whether it is an error against an exact answer, as a share of the variance.
    """

    values: Any
    ideal: float | None = None
    is_exact: bool = False

    def shortfall(self, value: Any) -> Any:
        """Lower is better."""
        return value if self.ideal is None else np.abs(value - self.ideal)

    @property
    def worst(self) -> float:
        """It is NaN if any value is."""
        values = np.ravel(self.values)
        return float(values[np.argmax(self.shortfall(values))])


def exact(values: Any) -> Figure:
    return Figure(values, is_exact=True)


# Plain numbers, such as floors and rivals' scores, appear in the tables and are not judged.
Figures = dict[str, Figure | Any]


class MissingDataError(Exception):
    """Its message is the name of the file."""
