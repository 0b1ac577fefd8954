"""The partial F test of y for each column, given the confounders.

Let r be what the confounders leave of a column, and U an orthonormal basis of what they leave
of y, with q vectors. Then y explains |U' r|² of |r|², and

    F = (|U' r|² / q) / ((|r|² - |U' r|²) / residual degrees of freedom),

which is R's anova(lm(x ~ z), lm(x ~ z + y)). A column with NaN is fitted on its observed rows.

References
----------
Lovell, M. C. (1963). Seasonal adjustment of economic time series and multiple regression
analysis. Journal of the American Statistical Association 58, 993-1010.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.confounders import COLLINEAR, MANY_TERMS, Confounders, orthonormal
from skfwer._compute.moments import ROUNDED, ratio, two_pass_moments
from skfwer._compute.sums import is_accurate, shift_for
from skfwer._compute.tails import f_test
from skfwer._input.columns import number_rows
from skfwer._input.matrix import (
    BLOCK_ELEMENTS,
    Block,
    Pair,
    column_totals,
    columns_known_as,
    dense,
    in_pieces,
    slices,
    with_data,
)

# These change results.

ROUNDING = 1e-14  # a residual sum of squares below this share is a perfect fit
# Of an orthonormal term on a column's observed rows; less is collinear.
_MIN_PIVOT = 1e-10
_TREND_STEPS = 20  # each about halves the error


class PartialFit(NamedTuple):
    """The regression of each column, on its observed rows."""

    n: NDArray
    n_alone: NDArray  # rows that are alone in their strata, and so add nothing
    df: NDArray  # of y
    df_residual: NDArray
    explained: NDArray  # by y, as a share of the column's sum of squares
    unexplained: NDArray  # likewise; both are 0 if the confounders fit all
    coefficients: NDArray  # (n_columns, basis vectors of y), in any unit
    root_ss: NDArray  # the root of the column's sum of squares about its mean
    y_share: NDArray  # of the first basis vector's square, what the observed rows keep

    @property
    def total(self) -> NDArray:
        """The share of each column that the confounders leave."""
        return self.explained + self.unexplained

    @property
    def root_ss_left(self) -> NDArray:
        return self.root_ss * np.sqrt(self.total)

    @property
    def is_testable(self) -> NDArray:
        return (self.total > 0) & (self.df > 0) & (self.df_residual > 0)

    def f_test(self) -> Pair:
        return f_test(self.explained, self.unexplained, self.df, self.df_residual)


def partial_regression(
    block: Block, confounders: Confounders, y_basis: NDArray
) -> PartialFit:
    """Work from raw sums, and fit again the columns that cancel or have NaN."""
    (n_rows, n_columns) = block.shape
    df = y_basis.shape[1]
    with np.errstate(all="ignore"):
        x, squares = shifted_with_squares(block)
        sums = confounders.members @ x
        sums_squared = sums**2 if isinstance(sums, np.ndarray) else sums.power(2)
        between = (1 / confounders.sizes) @ sums_squared
        total = squares - column_totals(sums) ** 2 / n_rows
        products = np.vstack([y_basis.T @ x, confounders.basis.coordinates(x)])
        unexplained = squares - between - np.einsum("kj,kj->j", products, products)
        explained = np.einsum("kj,kj->j", products[:df], products[:df])
        accurate = is_accurate(unexplained, squares)
        # The stable fit knows what to do with mere rounding.
        if isinstance(block, np.ndarray):
            accurate &= np.sqrt(total / n_rows) > 2 * ROUNDED * np.abs(block[0])
        accurate |= (squares == 0) & ~products.any(axis=0)
        fit = PartialFit(
            n=np.full(n_columns, n_rows),
            n_alone=np.full(n_columns, np.count_nonzero(confounders.sizes == 1)),
            df=np.full(n_columns, df),
            df_residual=np.full(n_columns, confounders.df_residual - df),
            explained=ratio(explained, total),
            unexplained=ratio(unexplained, total),
            coefficients=products[:df].T,
            root_ss=np.sqrt(np.maximum(total, 0)),
            y_share=np.ones(n_columns),
        )
    again = np.flatnonzero(~accurate)
    for at in in_pieces(again, BLOCK_ELEMENTS // 2 // n_rows):
        with columns_known_as(at):
            redone = stable_fit(dense(block[:, at]), confounders, y_basis)[0]
        for field, values in zip(fit, redone, strict=True):
            field[at] = values
    return fit


def shifted_with_squares(block: Block) -> tuple[Block, NDArray]:
    """Return the columns as floats, nearer to 0 if they are dense, and their squares' sums."""
    if not isinstance(block, np.ndarray):
        values = block.data.astype(float)
        squares = np.ones(block.shape[0]) @ with_data(block, values**2)
        return with_data(block, values), squares
    x = block.astype(float, copy=False)
    if shift_for(block) is not None:
        x = x - x[0]
    return x, np.einsum("ij,ij->j", x, x)


def stable_fit(
    block: NDArray, confounders: Confounders, y_basis: NDArray
) -> tuple[PartialFit, NDArray]:
    """Fit in two passes. Also return the residuals of the scaled columns, with 0 for NaN."""
    moments, x = two_pass_moments(block)
    n = moments.n[0]
    root_ss = moments.root_ss[0]
    if (n == len(x)).all():
        n_alone = np.full(len(n), np.count_nonzero(confounders.sizes == 1))
        residuals = confounders.remove(x)
        df = np.full(len(n), y_basis.shape[1])
        coefficients = residuals.T @ y_basis
        free = np.full(len(n), confounders.df_residual)
        explained = np.einsum("jk,jk->j", coefficients, coefficients)
        y_share = np.ones(len(n))
    else:
        observed = (~np.isnan(block)).astype(float)
        n_alone = np.count_nonzero(confounders.members @ observed == 1, axis=0)
        rank = confounders.basis.rank
        few_missing = rank > MANY_TERMS and len(x) - n.min() < rank
        remove = _remove_with_few_missing if few_missing else _remove_with_missing
        residuals, free, information = remove(x, observed, confounders, y_basis)
        products = y_basis.T @ residuals
        y_share = information[0, 0].copy() if len(information) else np.zeros(len(n))
        solved, df = solve_each(information, products[:, None])
        coefficients = solved[:, 0].T
        explained = np.einsum("kj,kj->j", solved[:, 0], products)
    total = np.einsum("ij,ij->j", residuals, residuals)
    # What is left of a column that the confounders determine is its rounding error.
    epsilon = np.finfo(block.dtype if block.dtype.kind == "f" else float).eps
    size = np.abs(moments.anchor + moments.offset)[0] * np.sqrt(n)
    rounding = max(epsilon, ROUNDED) * (1 + ratio(size, root_ss))
    determined = np.sqrt(total) <= np.maximum(rounding, COLLINEAR)
    unexplained = np.where(total - explained > ROUNDING * total, total - explained, 0)
    explained[determined] = unexplained[determined] = residuals[:, determined] = 0
    squares = explained, unexplained
    fit = PartialFit(
        n, n_alone, df, free - df, *squares, coefficients, root_ss, y_share
    )
    return fit, residuals


def _remove_with_missing(
    x: NDArray, observed: NDArray, confounders: Confounders, y_basis: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Return the residuals, their degrees of freedom, and y's information beyond them."""
    n_terms = confounders.basis.rank + y_basis.shape[1]
    size = n_terms * max(n_terms, len(confounders.sizes))  # of each column's own system
    blocks = [
        _solve_with_missing(x[:, at], observed[:, at], confounders, y_basis)
        for at in slices(x.shape[1], 2 * BLOCK_ELEMENTS // max(size, 1))
    ]
    residuals, free, information = zip(*blocks, strict=True)
    return np.hstack(residuals), np.hstack(free), np.dstack(information)


def _solve_with_missing(
    x: NDArray, observed: NDArray, confounders: Confounders, y_basis: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    members = confounders.members
    rank = confounders.basis.rank
    sizes = members @ observed

    def within(a: NDArray) -> NDArray:
        means = ratio(members @ (a * observed), sizes)
        return (a - means[confounders.strata]) * observed

    design = np.hstack([confounders.basis.vectors, y_basis]).T
    sums = np.array([members @ (vector[:, None] * observed) for vector in design])
    gram = np.array([(design * vector) @ observed for vector in design])
    gram -= np.einsum("ksj,lsj->klj", ratio(sums, sizes), sums)
    x = within(x)
    sides = np.concatenate([(design[:rank] @ x)[:, None], gram[:rank, rank:]], axis=1)
    solved, ranks = solve_each(gram[:rank, :rank], sides)
    taken = np.einsum("kaj,kbj->abj", sides[:, 1:], solved[:, 1:])
    information = gram[rank:, rank:] - taken
    free = sizes.sum(axis=0) - np.count_nonzero(sizes, axis=0) - ranks
    return x - within(confounders.basis.combined(solved[:, 0])), free, information


def _remove_with_few_missing(
    x: NDArray, observed: NDArray, confounders: Confounders, y_basis: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Do likewise by giving each missing row a term of its own, which fits it exactly.

    With many terms and a few NaN, that is 33 times faster than a system for each column.
    """
    residuals = confounders.remove(x)
    df = y_basis.shape[1]
    free = np.empty(x.shape[1], int)
    information = np.empty((df, df, x.shape[1]))
    patterns = number_rows(np.packbits(observed.T > 0, axis=1))
    for pattern in range(patterns.max() + 1):
        columns = np.flatnonzero(patterns == pattern)
        missing = np.flatnonzero(observed[:, columns[0]] == 0)
        dummies = np.arange(len(x))[:, None] == missing
        terms = orthonormal(confounders.remove(dummies.astype(float)))
        residuals[:, columns] -= terms @ (terms.T @ residuals[:, columns])
        shared = terms.T @ y_basis
        free[columns] = confounders.df_residual - terms.shape[1]
        information[..., columns] = (np.eye(df) - shared.T @ shared)[..., None]
    return residuals * observed, free, information


def solve_each(gram: NDArray, sides: NDArray) -> Pair:
    """Solve one system for each last index, leaving out collinear terms; give the ranks."""
    table = np.concatenate([gram, sides], axis=1)
    ranks = np.zeros(gram.shape[-1], int)
    for k in range(len(gram)):
        usable = table[k, k] > _MIN_PIVOT
        pivot_row = table[k] * ratio(usable, table[k, k])
        table -= table[:, k, None] * pivot_row
        table[k] = pivot_row
        ranks += usable
    return table[:, len(gram) :], ranks


def variance_trend(confounders: Confounders, squares: NDArray) -> NDArray:
    """Fit squared residuals by a log-linear model, in half steps of a gamma regression."""
    used = confounders.sizes[confounders.strata] > 1
    trend = np.ones(len(used))
    basis = confounders.basis
    for _ in range(_TREND_STEPS):
        step = basis.combined(basis.coordinates(squares / trend - 1))
        trend *= np.exp((step / 2).clip(-1, 1))
        trend *= np.mean((squares / trend)[used])
    return trend / trend[used].mean()
