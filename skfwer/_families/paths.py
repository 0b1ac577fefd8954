"""How a test scores many shuffles of y at once."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

Tail = Callable[[np.ndarray], np.ndarray]  # from statistics to p-values


class Path(NamedTuple):
    """A way to score some columns under many shuffles at once.

    A statistic is any number that rises as the p-value falls: as a rule, minus the p-value.
    """

    columns: np.ndarray
    statistics: Callable[[np.ndarray], np.ndarray]  # a line for each shuffle
    tail: Tail = np.negative  # equal ones put statistics on one scale


class Sieve(Protocol):
    """What the user of shuffled statistics needs of them, so that the rest is spared."""

    def arrange(self, columns: np.ndarray) -> np.ndarray:
        """Return the order in which it wants these columns."""

    def may_matter(
        self, columns: np.ndarray, low: np.ndarray, high: np.ndarray, alone: bool = True
    ) -> np.ndarray:
        """Mark the cells that it could need, from bounds on -log p. May spoil `low`.

        Unless `alone`, a column takes the best of these cells and of others.
        """


class Everything:
    """The sieve that spares nothing."""

    def arrange(self, columns: np.ndarray) -> np.ndarray:
        return np.arange(len(columns))

    def may_matter(
        self, columns: np.ndarray, low: np.ndarray, high: np.ndarray, alone: bool = True
    ) -> np.ndarray:
        return np.ones(high.shape, dtype=bool)
