"""A digest of the values in X, read in tiles and never copied whole."""

import hashlib
from typing import Any

import joblib
import numpy as np
from scipy import sparse

from skfwer._data.blocks import BLOCK_ELEMENTS, spans
from skfwer._data.matrix import Matrix, as_matrix, is_dask
from skfwer._threads import as_worker, thread_map


def data_digest(X: Matrix) -> str:
    parts: Any
    if is_dask(X):
        import dask

        # By content: an array that reads a file keeps its name when that changes.
        parts = (
            dask.compute(*map(dask.delayed(_chunk_digest), X.to_delayed().flat)),
            X.chunks,
        )
    elif sparse.issparse(X):
        parts = (
            X.format,
            [_array_digests(a[:, None]) for a in (X.data, X.indices, X.indptr)],
        )
    else:
        parts = X.flags.f_contiguous, _array_digests(X.T if X.flags.f_contiguous else X)
    return joblib.hash((parts, X.shape, X.dtype.str))


def _chunk_digest(chunk: Any) -> str:
    with as_worker():
        return data_digest(as_matrix(chunk))


def _array_digests(X: np.ndarray) -> list[bytes]:
    def digest(span: slice) -> bytes:
        return hashlib.sha256(
            np.ascontiguousarray(X[span]).view(np.uint8).data
        ).digest()

    tiles = spans(len(X), BLOCK_ELEMENTS // X.shape[1])
    return list(thread_map(digest, tiles, work=X.size))
