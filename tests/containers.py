"""The same numbers in every container that users bring."""

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
from scipy import sparse


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


def with_duplicates(X):
    """A CSR matrix that stores each value as two halves, and its zeros too."""
    n_rows, n_columns = X.shape
    data = np.tile(X / 2, 2).ravel()
    indices = np.tile(np.arange(n_columns), 2 * n_rows)
    return sparse.csr_matrix((data, indices, np.arange(n_rows + 1) * 2 * n_columns))


# One for each walk of the kernel.
LAYOUTS = [np.array, np.asfortranarray, sparse.csr_array, sparse.csc_array]

CONTAINERS = {
    "list": lambda X: X.tolist(),
    "fortran": np.asfortranarray,
    "strided": lambda X: np.repeat(np.repeat(X, 2, axis=0), 3, axis=1)[::2, ::3],
    "reversed": lambda X: X[::-1, ::-1].copy()[::-1, ::-1],
    "read-only": read_only,
    "big-endian": lambda X: X.astype(">f8"),
    "objects": lambda X: X.astype(object),
    "masked": lambda X: np.ma.array(np.nan_to_num(X, nan=5), mask=np.isnan(X)),
    "csr": sparse.csr_matrix,
    "csc": sparse.csc_array,
    "coo": sparse.coo_array,
    "duplicates": with_duplicates,
    "pandas": pd.DataFrame,
    "nullable": lambda X: pd.DataFrame(X).astype("Float64"),
    "arrow": lambda X: pd.DataFrame(X).astype("float64[pyarrow]"),
    "polars": lambda X: pl.DataFrame(X, orient="row").fill_nan(None),
    "dask": lambda X: da.from_array(X, chunks=(len(X) // 3, 5)),
}
