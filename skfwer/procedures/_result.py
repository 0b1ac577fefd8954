"""What every procedure returns."""

from dataclasses import dataclass, field

import numpy as np


# Users' pickles name this class by this module, so neither may move.
@dataclass(frozen=True, eq=False)
class ControlResult:
    """The outcome of a procedure. Printing it states the guarantee."""

    rejected: np.ndarray
    adjusted_pvalues: np.ndarray
    critical_values: np.ndarray
    _promise: str = field(repr=False)

    @classmethod
    def _from_ranks(
        cls,
        order: np.ndarray,
        sorted_adjusted: np.ndarray,
        critical_values: np.ndarray,
        alpha: float,
        promise: str,
    ) -> "ControlResult":
        adjusted = np.empty_like(sorted_adjusted)
        adjusted[order] = sorted_adjusted
        return cls(adjusted <= alpha, adjusted, critical_values, promise)

    def __str__(self) -> str:
        return (
            f"{self.rejected.sum()} of {self.rejected.size} rejected. {self._promise}."
        )
