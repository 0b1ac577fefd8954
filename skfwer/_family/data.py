"""The data of a fit, with X in the form that its score takes."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from skfwer._design.design import Design
from skfwer._design.series.timeline import Timeline
from skfwer._input.columns import Column
from skfwer._input.features import Features, MixedColumns
from skfwer._input.matrix import Matrix, column_totals, is_in_memory, with_data
from skfwer._score import ScoreFunction
from skfwer.scores._maker import ScoreMaker
from skfwer.scores._registry import maker_of

# These change only speed or memory.

# Stored values for each column, from which looking for empty ones would not pay.
_DENSELY_FILLED = 20


class Absence(NamedTuple):
    """What `missing="test"` needs of an X that has NaN."""

    X: Matrix  # its numeric columns before any averaging, which hides what was missing
    n_missing: NDArray  # by column
    # No tests of absence are made unless one could pass this, over the number of tests.
    level: float


@dataclass(frozen=True)
class Data:
    """What a fit was given, read and checked."""

    score_func: ScoreFunction
    X: Features  # as the score takes it: coded, or else averaged within groups
    y: Column | None
    design: Design | None = None  # if the rows are not plainly independent and alike
    side: int = 0
    per_class: bool = False
    weights: NDArray | None = None  # of the features
    absence: Absence | None = None
    # If empty columns were left out of X: the column of X that stands for each feature.
    source: NDArray | None = None

    @cached_property
    def maker(self) -> ScoreMaker:
        return maker_of(self.score_func)

    @property
    def timeline(self) -> Timeline | None:
        return self.design.timeline if self.design else None

    @cached_property
    def weights_key(self) -> bytes | None:
        if self.weights is None:
            return None
        return hashlib.sha256(self.weights.tobytes()).digest()

    @property
    def n_features(self) -> int:
        return self.X.shape[1] if self.source is None else len(self.source)

    @cached_property
    def features(self) -> NDArray:
        """The first feature that each column of X stands for."""
        if self.source is None:
            return np.arange(self.X.shape[1])
        return np.unique(self.source, return_index=True)[1]

    def for_all_features(self, stored: NDArray) -> NDArray:
        """Given an entry for each target and column of X, repeat that of the empty columns."""
        if self.source is None:
            return stored
        by_target = stored.reshape(-1, len(self.features))
        return by_target.take(self.source, axis=1).ravel()

    def for_stored_columns(self, by_test: NDArray) -> NDArray:
        """Undo `for_all_features`."""
        if self.source is None:
            return by_test
        by_target = by_test.reshape(-1, self.n_features)
        return by_target.take(self.features, axis=1).ravel()

    def without_empty_columns(self) -> "Data":
        """Test just one of a sparse X's empty columns, if they are most, as after hashing."""
        X = self.absence.X if self.absence else self.X
        if isinstance(X, np.ndarray | MixedColumns) or not is_in_memory(X):
            return self
        if isinstance(self.X, MixedColumns) or self.maker.info.sees_all_columns:
            return self
        if X.nnz > _DENSELY_FILLED * X.shape[1]:
            return self
        kept = column_totals(with_data(X, np.ones(X.nnz, np.float32))) > 0
        if kept.mean() >= 0.5:
            return self
        is_empty = ~kept
        first_empty = kept.argmin()
        kept[first_empty] = True
        source = np.where(is_empty, first_empty, kept.cumsum() - 1)
        return self._with_columns(kept, source)

    def with_empty_columns(self) -> "Data":
        """Give every feature a column of its own again."""
        return self if self.source is None else self._with_columns(self.source, None)

    def _with_columns(self, columns: NDArray, source: NDArray | None) -> "Data":
        absence = self.absence
        if absence:
            n_missing = absence.n_missing[columns]
            absence = Absence(absence.X[:, columns], n_missing, absence.level)
        X = cast(Matrix, self.X)[:, columns]
        return replace(self, X=X, absence=absence, source=source)
