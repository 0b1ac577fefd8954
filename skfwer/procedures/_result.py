"""What `kfwer_control` and `fdp_control` return."""

from dataclasses import dataclass, field

from numpy.typing import NDArray


# Users' pickles name this class by this module, so neither may move.
@dataclass(frozen=True, eq=False)
class ControlResult:
    """The outcome of a procedure. Printing it states the guarantee."""

    rejected: NDArray
    adjusted_pvalues: NDArray
    critical_values: NDArray
    _promise: str = field(repr=False)  # the guarantee in words, under its pickled name

    def __str__(self) -> str:
        n_rejected = self.rejected.sum()
        return f"{n_rejected} of {self.rejected.size} rejected. {self._promise}."
