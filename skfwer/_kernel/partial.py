"""The share that y explains of what the confounders leave of each column."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from skfwer._data.columns import number_rows
from skfwer._data.matrix import (
    BLOCK_ELEMENTS,
    Matrix,
    columns_known_as,
    dense,
    spans,
    with_data,
)
from skfwer._kernel.bases import COLLINEAR, MANY_TERMS, orthonormal
from skfwer._kernel.confounders import Confounders
from skfwer._kernel.measure import shift_for
from skfwer._kernel.moments import ratio, two_pass_moments
from skfwer._utils.threads import buffer


class PartialFit(NamedTuple):
    """For each column, on the rows where it is not NaN."""

    n: np.ndarray
    n_alone: np.ndarray  # in their strata, so that they add nothing
    df: np.ndarray  # of y
    df_residual: np.ndarray
    explained: np.ndarray  # by y, as a share of the column's variance
    unexplained: np.ndarray  # likewise; both are 0 if the confounders fit all
    coefficients: np.ndarray  # (n_columns, basis vectors of y), in any unit
    spread: np.ndarray  # the root of the column's sum of squares about its mean
    y_share: np.ndarray  # of the first basis vector's square, what its rows keep


def partial_regression(
    block: Matrix, confounders: Confounders, y_basis: np.ndarray
) -> PartialFit:
    """Work from raw sums, and redo the columns that cancel or have NaN."""
    (n_rows, n_columns), df = block.shape, y_basis.shape[1]
    with np.errstate(all="ignore"):
        x, squares = _shifted(block)
        sums = confounders.members @ x
        between = (1 / confounders.sizes) @ (
            sums.power(2) if sparse.issparse(sums) else sums**2
        )
        total = squares - (np.ones(sums.shape[0]) @ sums) ** 2 / n_rows
        products = np.vstack([y_basis.T @ x, confounders.basis.coordinates(x)])
        unexplained = squares - between - np.einsum("kj,kj->j", products, products)
        explained = np.einsum("kj,kj->j", products[:df], products[:df])
        trusted = (unexplained > 1e-3 * squares) & (unexplained > 1e-250)
        trusted |= (squares == 0) & ~products.any(axis=0)
        fit = PartialFit(
            np.full(n_columns, n_rows),
            np.full(n_columns, np.count_nonzero(confounders.sizes == 1)),
            np.full(n_columns, df),
            np.full(n_columns, confounders.free_rows - df),
            ratio(explained, total),
            ratio(unexplained, total),
            products[:df].T,
            np.sqrt(np.maximum(total, 0)),
            np.ones(n_columns),
        )
    doubtful = np.flatnonzero(~trusted)
    for span in spans(len(doubtful), BLOCK_ELEMENTS // 2 // n_rows):
        some = doubtful[span]
        with columns_known_as(some):
            redone = stable_fit(dense(block[:, some]), confounders, y_basis)[0]
        for field, values in zip(fit, redone, strict=True):
            field[some] = values
    return fit


def stable_fit(
    block: np.ndarray, confounders: Confounders, y_basis: np.ndarray
) -> tuple[PartialFit, np.ndarray]:
    """Also return what the confounders leave of each column, scaled, with 0 for NaN."""
    (n, anchor, offset, spread), x = two_pass_moments(block)
    if (n == len(x)).all():
        n_alone = np.full(len(n), np.count_nonzero(confounders.sizes == 1))
        residuals, df = confounders.remove(x), np.full(len(n), y_basis.shape[1])
        coefficients = residuals.T @ y_basis
        free = np.full(len(n), confounders.free_rows)
        explained = np.einsum("jk,jk->j", coefficients, coefficients)
        y_share = np.ones(len(n))
    else:
        present = (~np.isnan(block)).astype(float)
        n_alone = np.count_nonzero(confounders.members @ present == 1, axis=0)
        rank = confounders.basis.rank
        few_gaps = rank > MANY_TERMS and len(x) - n.min() < rank
        remove = _remove_with_few_gaps if few_gaps else _remove_with_gaps
        residuals, free, information = remove(x, present, confounders, y_basis)
        products = y_basis.T @ residuals
        y_share = information[0, 0].copy() if len(information) else np.zeros(len(n))
        solved, df = _solve(information, products[:, None])
        coefficients = solved[:, 0].T
        explained = np.einsum("kj,kj->j", solved[:, 0], products)
    left = np.einsum("ij,ij->j", residuals, residuals)
    # What is left of a column that the confounders determine is its rounding.
    rounding = np.finfo(block.dtype if block.dtype.kind == "f" else float).eps
    noise = rounding * (1 + ratio(np.abs(anchor + offset) * np.sqrt(n), spread))
    real = np.sqrt(left) > np.maximum(noise, COLLINEAR)
    unexplained = np.where(left - explained > 1e-14 * left, left - explained, 0)
    fit = PartialFit(
        n,
        n_alone,
        df,
        free - df,
        explained * real,
        unexplained * real,
        coefficients,
        spread,
        y_share,
    )
    return fit, residuals * real


def _remove_with_gaps(
    x: np.ndarray, present: np.ndarray, confounders: Confounders, y_basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the residuals, their degrees of freedom, and y's information beyond them."""
    n_terms = confounders.basis.rank + y_basis.shape[1]
    size = n_terms * max(n_terms, len(confounders.sizes))  # of each column's own system
    pieces = [
        _solve_with_gaps(x[:, at], present[:, at], confounders, y_basis)
        for at in spans(x.shape[1], 2 * BLOCK_ELEMENTS // max(size, 1))
    ]
    residuals, free, information = (
        np.concatenate(each, axis=-1) for each in zip(*pieces, strict=True)
    )
    return residuals, free, information


def _solve_with_gaps(
    x: np.ndarray, present: np.ndarray, confounders: Confounders, y_basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    members, rank = confounders.members, confounders.basis.rank
    sizes = members @ present

    def within(a: np.ndarray) -> np.ndarray:
        return (a - ratio(members @ (a * present), sizes)[confounders.strata]) * present

    design = np.hstack([confounders.basis.vectors, y_basis]).T
    sums = np.array([members @ (vector[:, None] * present) for vector in design])
    gram = np.array([(design * vector) @ present for vector in design])
    gram -= np.einsum("ksj,lsj->klj", ratio(sums, sizes), sums)
    x = within(x)
    sides = np.concatenate([(design[:rank] @ x)[:, None], gram[:rank, rank:]], axis=1)
    solved, ranks = _solve(gram[:rank, :rank], sides)
    information = gram[rank:, rank:] - np.einsum(
        "kaj,kbj->abj", sides[:, 1:], solved[:, 1:]
    )
    free = sizes.sum(axis=0) - np.count_nonzero(sizes, axis=0) - ranks
    return x - within(confounders.basis.combined(solved[:, 0])), free, information


def _remove_with_few_gaps(
    x: np.ndarray, present: np.ndarray, confounders: Confounders, y_basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Do likewise by giving each missing row a term of its own, which fits it exactly."""
    residuals, df = confounders.remove(x), y_basis.shape[1]
    free, information = np.empty(x.shape[1], int), np.empty((df, df, x.shape[1]))
    patterns = number_rows(np.packbits(present.T > 0, axis=1))
    for pattern in range(patterns.max() + 1):
        columns = np.flatnonzero(patterns == pattern)
        gaps = np.flatnonzero(present[:, columns[0]] == 0)
        terms = orthonormal(
            confounders.remove((np.arange(len(x))[:, None] == gaps) * 1.0)
        )
        residuals[:, columns] -= terms @ (terms.T @ residuals[:, columns])
        shared = terms.T @ y_basis
        free[columns] = confounders.free_rows - terms.shape[1]
        information[..., columns] = (np.eye(df) - shared.T @ shared)[..., None]
    return residuals * present, free, information


def _solve(gram: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve one system for each last index, leaving out collinear terms; give the ranks."""
    table, ranks = np.concatenate([gram, sides], axis=1), np.zeros(gram.shape[-1], int)
    for k in range(len(gram)):
        usable = table[k, k] > 1e-10
        line = table[k] * ratio(usable, table[k, k])
        table -= table[:, k, None] * line
        table[k] = line
        ranks += usable
    return table[:, len(gram) :], ranks


def variance_trend(confounders: Confounders, squares: np.ndarray) -> np.ndarray:
    """Fit squared residuals by a line in logs, in half steps of a gamma regression."""
    used = confounders.sizes[confounders.strata] > 1
    trend, basis = np.ones(len(used)), confounders.basis
    for _ in range(20):
        step = basis.combined(basis.coordinates(squares / trend - 1))
        trend *= np.exp((step / 2).clip(-1, 1))
        trend *= np.mean((squares / trend)[used])
    return trend / trend[used].mean()


def correlate(block: Matrix, lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Correlate each column with centred lines of length 1, from raw sums.

    Also give their spreads, which are NaN where that fails: if they cancel, or have NaN.
    """
    n_rows = block.shape[0]
    with np.errstate(all="ignore"):
        x, squares = _shifted(block)
        products = np.vstack([np.ones(n_rows), lines]) @ x
        deviations = squares - products[0] ** 2 / n_rows
        correlations = (products[1:] / np.sqrt(deviations)).T
        sure = (deviations > 1e-3 * squares) & (deviations > 1e-250)
        sure &= np.abs(correlations).max(axis=1) < 0.999
        spreads = np.where(sure, np.sqrt(deviations), np.nan)
    correlations[~sure] = 0
    return correlations, spreads


def _shifted(block: Matrix) -> tuple[Matrix, np.ndarray]:
    """Return the columns as floats, nearer to 0 if they are dense, and their squares' sums."""
    if sparse.issparse(block):
        x = with_data(block, block.data.astype(float))
        return x, np.ones(block.shape[0]) @ with_data(x, x.data**2)
    x = block.astype(float, copy=False)
    if shift_for(block) is not None:
        x = np.subtract(x, x[0], out=buffer("values", block.shape))
    return x, np.einsum("ij,ij->j", x, x)
