"""A digest of the values in X, read in tiles and never copied whole."""

import hashlib
import operator
from typing import Any

import joblib
import numpy as np
from scipy import sparse

from skfwer._data.chunks import reduce_chunks
from skfwer._data.matrix import BLOCK_ELEMENTS, Matrix, spans
from skfwer._utils.threads import thread_map


def data_digest(X: Matrix) -> str:
    # By content: a Dask array that reads a file keeps its name when that changes.
    return joblib.hash(reduce_chunks(_chunk_digest, operator.add, X))


def _chunk_digest(X: Matrix, rows: slice) -> str:
    parts: Any
    if sparse.issparse(X):
        parts = (
            X.format,
            [_array_digests(a[:, None]) for a in (X.data, X.indices, X.indptr)],
        )
    else:
        parts = X.flags.f_contiguous, _array_digests(X.T if X.flags.f_contiguous else X)
    return joblib.hash((parts, X.shape, X.dtype.str))


def _array_digests(X: np.ndarray) -> list[bytes]:
    def digest(span: slice) -> bytes:
        return hashlib.sha256(
            np.ascontiguousarray(X[span]).view(np.uint8).data
        ).digest()

    tiles = spans(len(X), BLOCK_ELEMENTS // X.shape[1])
    return list(thread_map(digest, tiles, work=X.size))
