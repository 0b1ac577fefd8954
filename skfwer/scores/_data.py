"""The data of a fit, with X in the form that its score takes."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from skfwer._compute.inputs import Inputs
from skfwer._design.design import Design
from skfwer._input.columns import Column
from skfwer._input.features import Features, MixedColumns
from skfwer._input.matrix import column_totals, columns_known_as, with_data
from skfwer._score import ScoreFunction, ScoreInfo
from skfwer.scores._binned import binned
from skfwer.scores._registry import info_of

# These change only speed or memory.

# Stored values for each column, from which looking for empty ones would not pay.
_DENSELY_FILLED = 20


@dataclass(frozen=True)
class Data:
    """What a fit was given, read and checked."""

    score_func: ScoreFunction
    X: Features  # as the score takes it
    y: Column | None
    design: Design | None = None  # if there are groups or covariates
    side: int = 0
    per_class: bool = False
    weights: NDArray | None = None  # of the features
    tests_missing: bool = False  # whether a column's NaN get a test of their own
    permutes: bool = False  # whether those tests are for a permutation test
    # In a small study, missing values that match y by luck would set the threshold for all.
    prepivots_absence: bool = False
    # If empty columns were left out of X: the column of X that stands for each feature.
    source: NDArray | None = None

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


def read_matrix(info: ScoreInfo, inputs: Inputs) -> Features:
    takes_text = not info.user_defined
    return inputs.features(takes_text=takes_text, binary_as_numeric=info.two_valued)


def prepared(info: ScoreInfo, X: Features, design: Design | None) -> Features:
    """Bin the numeric columns, or average their rows within groups. Labels stay."""
    if isinstance(X, MixedColumns):
        with columns_known_as(np.flatnonzero(~X.categorical)):
            if X.numeric.shape[1]:
                return replace(X, numeric=prepared(info, X.numeric, design))
            return X
    if info.bins_columns:
        return binned(X)
    if design is None or info.takes_labels:
        return X
    return design.averaged(X)


def without_empty_columns(data: Data) -> Data:
    """Test just one of the empty columns of a sparse X, if they are most, as after hashing."""
    X = data.X
    info = info_of(data.score_func)
    if isinstance(X, np.ndarray | MixedColumns) or not sparse.issparse(X):
        return data
    sees_all_columns = info.pools_columns or info.user_defined
    if sees_all_columns or X.nnz > _DENSELY_FILLED * X.shape[1]:
        return data
    kept = column_totals(with_data(X, np.ones(X.nnz, np.float32))) > 0
    if kept.mean() >= 0.5:
        return data
    is_empty = ~kept
    first_empty = kept.argmin()
    kept[first_empty] = True
    source = np.where(is_empty, first_empty, kept.cumsum() - 1)
    return replace(data, X=X[:, kept], source=source)
