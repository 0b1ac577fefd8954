"""Split a frame into its amounts and its columns of text or categories."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from skfwer._data.errors import columns_known_as
from skfwer._data.frames import (
    frame_library,
    is_categorical,
    refuse_dates,
    take_columns,
)
from skfwer._data.matrix import Matrix, as_matrix

_RAREST_LEVEL = 5


@dataclass(frozen=True)
class MixedColumns:
    categorical: np.ndarray  # a mask
    amounts: Matrix | None
    codes: np.ndarray  # 0, 1, ... in each column, with the rare levels pooled
    first_name: Any  # of a categorical column

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.codes), len(self.categorical)

    def refuse(self, what: str) -> None:
        raise ValueError(
            f"Column {self.first_name!r} of X holds text or categories, which do not work "
            f"with {what}. Encode it as numbers, or drop it."
        )


def as_columns(X: Any) -> Matrix | MixedColumns:
    """Do as `as_matrix`, but take the text and categories of a frame too."""
    if not frame_library(X) or 0 in X.shape:
        return as_matrix(X)
    codes = _pandas_codes(X) if frame_library(X) == "pandas" else _polars_codes(X)
    if not codes:
        return as_matrix(X)
    refuse_dates(X)
    categorical, amounts = np.isin(np.arange(X.shape[1]), list(codes)), None
    if not categorical.all():
        with columns_known_as(np.flatnonzero(~categorical)):
            amounts = as_matrix(take_columns(X, ~categorical))
    pooled = np.array([_pooled(column) for column in codes.values()], dtype=np.int32).T
    return MixedColumns(categorical, amounts, pooled, X.columns[min(codes)])


def _pandas_codes(frame: Any) -> dict[int, np.ndarray]:
    pandas, dtypes, codes = sys.modules["pandas"], frame.dtypes.to_numpy(), {}
    others = {dtype for dtype in set(dtypes) if dtype.kind not in "biuf"}
    for position in (
        [j for j, dtype in enumerate(dtypes) if dtype in others] if others else []
    ):
        column = frame.iloc[:, position]
        values = column.astype(object)
        held = pandas.api.types.infer_dtype(values.dropna())
        # Ordered categories of numbers are amounts.
        ordered = getattr(column.dtype, "ordered", False)
        ordered &= held in {"integer", "floating", "mixed-integer-float", "boolean"}
        if held in {"string", "bytes", "mixed-integer"} or (
            is_categorical(column) and not ordered
        ):
            codes[position] = pandas.factorize(values)[0] + 1  # missing becomes 0
    return codes


def _polars_codes(frame: Any) -> dict[int, np.ndarray]:
    polars, dtypes = sys.modules["polars"], frame.dtypes
    kinds = polars.String, polars.Categorical, polars.Enum
    textual = {dtype for dtype in set(dtypes) if isinstance(dtype, kinds)}
    return {
        j: frame[:, j].cast(polars.String).rank("dense").fill_null(0).to_numpy()
        for j, dtype in enumerate(dtypes if textual else [])
        if dtype in textual
    }


def _pooled(codes: np.ndarray) -> np.ndarray:
    """Merge the rare levels into one. y has no say in it, so no test is biased."""
    rare = np.bincount(codes) < np.clip(len(codes) // 10, 2, _RAREST_LEVEL)
    merged = np.where(rare[codes], -1, codes.astype(int))
    return np.unique(merged, return_inverse=True)[1]
