"""Read y: as a plain array, as class codes, or as real numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from skfwer._utils.warnings import warn


def as_target(y: Any, n_rows: int) -> np.ndarray:
    """Return y with nothing missing. One column becomes 1-D; several stay 2-D."""
    values = y.toarray() if sparse.issparse(y) else np.asarray(y)
    if values.ndim == 0 or len(values) != n_rows:
        raise ValueError(
            f"X and y have inconsistent lengths: X has {n_rows} rows, and y has shape "
            f"{values.shape}."
        )
    if values.dtype.kind == "c":
        raise ValueError("Complex data not supported in y.")
    # In a list of strings NumPy would turn NaN into the label "nan".
    listed_text = isinstance(y, list | tuple) and values.dtype.kind in "US"
    missing = _missing(np.asarray(y, dtype=object) if listed_text else values)
    if np.ma.isMaskedArray(y):
        missing |= np.ma.getmaskarray(y)
    if missing.any():
        raise ValueError(
            "y contains a missing value (NaN or None), first in row "
            f"{np.argwhere(missing)[0, 0]}. Drop the rows that have no target."
        )
    values = _unboxed(values)
    if values.dtype.kind == "f" and np.isinf(values).any():
        raise ValueError(
            f"y contains inf in row {np.argwhere(np.isinf(values))[0, 0]}."
        )
    return values[:, 0] if values.shape[1:] == (1,) else values


def _missing(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "O":
        return np.frompyfunc(_is_missing, 1, 1)(values).astype(bool)
    return values != values


def _is_missing(value: Any) -> bool:
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas.NA has no truth value
        return True


def _unboxed(values: np.ndarray) -> np.ndarray:
    """Give Python objects that are all strings, or all numbers, their NumPy dtype."""
    if values.dtype.kind != "O":
        return values
    kinds = set(map(type, values.flat))
    for family in (str, (int, float, np.number, np.bool_)):
        if all(issubclass(kind, family) for kind in kinds):
            return np.array(values.tolist())
    return values


@dataclass(frozen=True)
class Classes:
    """A categorical y, as positions in its sorted labels."""

    labels: np.ndarray
    codes: np.ndarray

    @classmethod
    def read(cls, y: Any, n_rows: int) -> "Classes":
        values = _one_column(y, n_rows)
        if values.dtype.kind == "f" and (values != np.floor(values)).any():
            raise ValueError(
                "y is continuous, but this score needs class labels (Unknown label "
                "type). For a numeric target use f_regression or spearman_regression."
            )
        try:
            labels, codes = np.unique(values, return_inverse=True)
        except TypeError as error:
            raise ValueError(
                f"Unknown label type: y mixes labels that cannot be ordered ({error})."
            ) from error
        return cls(labels, codes.astype(np.min_scalar_type(len(labels))))

    @classmethod
    def single(cls, n_rows: int) -> "Classes":
        return cls(np.zeros(1), np.zeros(n_rows, np.uint8))

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.codes, minlength=len(self.labels))

    def __getitem__(self, rows: slice | np.ndarray) -> "Classes":
        return Classes(self.labels, self.codes[rows])

    def basis(self) -> np.ndarray:
        """Return orthonormal, centred columns that span the class indicators."""
        root_sizes = np.sqrt(self.sizes)
        contrasts = np.linalg.qr(root_sizes[:, None], mode="complete")[0][:, 1:]
        return (contrasts / root_sizes[:, None])[self.codes]


@dataclass(frozen=True)
class Numbers:
    """A numeric y."""

    values: np.ndarray

    @classmethod
    def read(cls, y: Any, n_rows: int) -> "Numbers":
        values = _one_column(y, n_rows)
        if values.dtype.kind not in "biuf":
            raise ValueError(
                f"y must be numeric for this score; got dtype {values.dtype}. For class "
                "labels use f_classif or another _classif score."
            )
        return cls(values.astype(float, copy=False))

    def __getitem__(self, rows: slice | np.ndarray) -> "Numbers":
        return Numbers(self.values[rows])


Target = Classes | Numbers


def warn_if_quantity(labels: np.ndarray, sizes: np.ndarray) -> None:
    if labels.dtype.kind in "iuf" and len(labels) > max(sizes.sum() / 2, 5):
        warn(
            f"y has {len(labels)} distinct values in {sizes.sum()} rows, and each is "
            "taken as a class. If y is a quantity, use f_regression or "
            "spearman_regression."
        )


def check_numbers(n_rows: int, varies: bool) -> None:
    if n_rows < 3:
        raise ValueError(f"A correlation test needs 3 rows; got n_samples={n_rows}.")
    if not varies:
        raise ValueError("y is constant, so no feature can be associated with it.")


def _one_column(y: Any, n_rows: int) -> np.ndarray:
    if y is None:
        raise ValueError(
            "This score requires y to be passed, but the target y is None."
        )
    values = as_target(y, n_rows)
    if values.ndim != 1:
        raise ValueError(f"y should be a 1d array; got shape {values.shape}.")
    return values
