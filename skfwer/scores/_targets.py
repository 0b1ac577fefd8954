"""y as the built-in scores need it: class codes, or real numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skfwer._data.target import as_target
from skfwer._warnings import warn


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
