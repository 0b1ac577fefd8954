"""The F tests of a least-squares fit between each column and y.

If y, or the indicators of its classes, explains the share R² of a column's sum of squares, then

    F = (R² / df) / ((1 - R²) / (n - df - 1)),

where df is 1 for a numeric y, and one less than the number of classes otherwise. The log-rank
test is the same correlation, with the log-rank scores as y. Under permutations, R² of all
complete columns comes from one product with a permuted orthonormal basis of y.

References
----------
Scheffé, H. (1959). The Analysis of Variance. Wiley.

Peto, R. and Peto, J. (1972). Asymptotically efficient rank invariant test procedures. Journal
of the Royal Statistical Society, Series A 135, 185-207.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Generic, Protocol, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from skfwer._compute.blocks import join_blocks, map_blocks, thread_map
from skfwer._compute.confounders import Confounders, membership
from skfwer._compute.moments import (
    ROUNDED,
    ClassMeans,
    Moments,
    ratio,
    two_pass_moments,
    unit_vector,
)
from skfwer._compute.regression import shifted_with_squares
from skfwer._compute.sums import MAX_CANCELLATION, is_accurate, measure, standardised
from skfwer._compute.tables import missing_indicators
from skfwer._compute.tails import F_TAIL, NominalTail, f_test, on_side, one_sided
from skfwer._design.covariates import Covariates
from skfwer._design.hazard_ratios import log_hazard_ratios
from skfwer._input.matrix import (
    BLOCK_ELEMENTS,
    Block,
    Matrix,
    Pair,
    column_slices,
    column_totals,
    columns_known_as,
    columns_where,
    gather_columns,
    slices,
)
from skfwer._input.target import Classes, Numbers, Survival
from skfwer._null.permutation import PermutationNull
from skfwer._permutation.statistics import (
    MAX_SUMMED_CLASSES,
    Cells,
    FromSums,
    OnOneScale,
    Product,
    Refitted,
    add_up,
    counts_by_class,
    is_ill_conditioned,
    log_bounds,
    one_sided_bounds,
)
from skfwer._score import (
    BY_COLUMN,
    LeastEffect,
    PermutedColumns,
    Score,
    ScoreInfo,
    ScoreResult,
)
from skfwer.scores._least_effect import Regression, linear_beyond

Y = TypeVar("Y", Classes, Numbers)


# These change only speed or memory.

_MAX_TESTED_AT_ONCE = 2**14  # columns, whose temporary arrays then stay in the cache


@dataclass(frozen=True)
class Linear(Score, Generic[Y]):
    """A score that is a function of the moments of each column, or of its ranks."""

    target: Y
    side: int = 0

    info = ScoreInfo("", "", Classes)
    tail: ClassVar[NominalTail] = F_TAIL
    pools_variances: ClassVar[bool] = True  # in the error of its estimate

    def compute(self, X: Matrix) -> ScoreResult:
        return self.from_moments(measure(X, self.target))

    def for_permutations(self, X: Block, columns: NDArray) -> list[PermutedColumns]:
        complete, incomplete = split_incomplete(X, columns)
        has_many_classes = self.target.df >= MAX_SUMMED_CLASSES
        prepared: list[PermutedColumns] = []
        if len(incomplete) and has_many_classes:
            prepared.append(Refitted(self, X, incomplete))
        elif len(incomplete):
            prepared.append(self.with_missing(X, incomplete))
        if len(complete):
            scale = RSquared(self.tail, X.shape[0], self.target.df, self.side)
            kind = _ClassTotals if has_many_classes else Projection
            prepared.append(kind(self, X, complete, scale))
        return prepared

    @cached_property
    def null(self) -> PermutationNull:
        return PermutationNull(
            self.target, self.side, self.tail, transformed=self.transformed
        )

    def floor(
        self, X: Matrix, result: ScoreResult, least: LeastEffect | None
    ) -> NDArray | None:
        if least is None:
            return None
        n_rows = len(self.target.values)
        no_covariates = Confounders.of(np.zeros(n_rows, np.intp), np.empty((n_rows, 0)))
        model = self.regression(no_covariates, self._basis.T)
        df = np.full(1, self.target.df)
        return linear_beyond(
            X, result, least, self.side, model, (df, result.n_tested - df - 1)
        )

    def regression(self, confounders: Confounders, y_basis: NDArray) -> Regression:
        regresses_y = isinstance(self.target, Numbers)
        return Regression(
            confounders, y_basis, self.transformed, regresses_y, self.pools_variances
        )

    def with_estimates_given(
        self, X: Matrix, result: ScoreResult, confounders: Confounders
    ) -> ScoreResult:
        return result

    def from_moments(self, moments: Moments) -> ScoreResult:
        n_classes, n_columns = moments.offset.shape
        width = min(_MAX_TESTED_AT_ONCE, BLOCK_ELEMENTS // 2 // n_classes)
        blocks = [moments.columns(at) for at in slices(n_columns, width)]
        results = thread_map(self.test, blocks, work=n_columns * (8 + n_classes))
        return join_blocks(results)._replace(moments=moments)

    def test(self, moments: Moments) -> ScoreResult:
        raise NotImplementedError

    def with_missing(self, X: Block, columns: NDArray) -> PermutedColumns:
        """Prepare columns that have NaN, on whose rows each permutation leaves another y."""
        raise NotImplementedError

    def scaled(self, block: Block) -> Block:
        """Return the columns whose product with the basis is their correlation with it."""
        return standardised(self.transformed(block))

    def permuted_bases(self, permutations: NDArray) -> NDArray:
        """Return an array of (df, permutations, rows)."""
        return self._basis.take(permutations, axis=1)

    @cached_property
    def _basis(self) -> NDArray:
        """Orthonormal, centred rows that span y. A single one points as y does."""
        if isinstance(self.target, Numbers):
            return unit_vector(self.target.values)[None]
        root_sizes = np.sqrt(self.target.sizes)
        contrasts = np.linalg.qr(root_sizes[:, None], mode="complete")[0][:, 1:]
        basis = (contrasts.T / root_sizes)[:, self.target.values]
        return basis * np.copysign(1, basis[0] @ self.target.values)


class Anova(Linear[Classes]):
    info = ScoreInfo(
        "skfwer's f_classif",
        "ANOVA F test",
        Classes,
        estimand="difference in means",
        assumes_normality=True,
        mergeable=True,
        correlates=True,
        takes_min_estimate=True,
    )

    @classmethod
    def why_untestable(cls, labels: NDArray, sizes: NDArray) -> str | None:
        if sizes.max() > 1:
            return None
        return (
            f"Class {labels.tolist()[0]!r} has one row, as has every other, so there is no"
            " variance within classes. If y is a quantity, use f_regression."
        )

    def test(self, moments: Moments) -> ScoreResult:
        classes = moments.standardised()
        n = moments.n.sum(axis=0)
        n_classes = np.count_nonzero(moments.n, axis=0)
        df = n - n_classes
        statistic, pvalue = f_test(classes.between, classes.within, n_classes - 1, df)
        result = ScoreResult(statistic, pvalue, df=df)
        with np.errstate(all="ignore"):
            variance = classes.within / df * (1 / moments.n).sum(axis=0)
        return describe_classes(result, moments.n, classes, self.side, variance)

    def with_missing(self, X: Block, columns: NDArray) -> PermutedColumns:
        return _AnovaSums(self, X, columns)


def describe_classes(
    result: ScoreResult,
    sizes: NDArray,
    classes: ClassMeans,
    side: int,
    variance: NDArray | None = None,
) -> ScoreResult:
    """Add the effects to a two-sided test, and take the side.

    `variance` is that of the difference of two means, in the unit of `classes`.
    """
    n = sizes.sum(axis=0)
    total = classes.between + classes.within
    means = classes.means if sizes.all() else np.where(sizes, classes.means, -np.inf)
    effect, highest = effect_of_classes(classes.r_squared, means)
    testable = (total > 0) & (n > 2) & sizes.all(axis=0)
    pvalue = on_side(side, result.pvalue, effect, testable)
    result = ScoreResult(result.statistic, pvalue, n, n, effect, highest, df=result.df)
    if len(means) != 2 or variance is None:
        return result
    with np.errstate(all="ignore"):
        difference = means[1] - means[0]
        error = np.sqrt(variance)
        difference[np.isinf(difference)] = np.nan
        error = np.where(np.isfinite(error + difference), error, np.nan)
    unit = classes.unit
    return result._replace(estimate=difference * unit, std_error=error * unit)


def effect_of_classes(r_squared: NDArray, means: NDArray) -> Pair:
    """Return the root of R², signed for two classes, and the class with the highest mean."""
    effect = np.sqrt(np.minimum(r_squared, 1))
    if len(means) != 2:
        return effect, np.where(r_squared > 0, means.argmax(axis=0), -1)
    is_second = means[1] > means[0]
    effect[~is_second & (effect > 0)] *= -1
    return effect, np.where(r_squared > 0, is_second, -1)


class Correlation(Linear[Numbers]):
    info = ScoreInfo(
        "skfwer's f_regression",
        "regression F test",
        Numbers,
        estimand="slope of y on the feature",
        assumes_normality=True,
        mergeable=True,
        correlates=True,
        takes_min_estimate=True,
    )

    def test(self, moments: Moments) -> ScoreResult:
        x_root_ss, y_root_ss = moments.root_ss
        n = moments.n[0]
        size = np.abs(moments.anchor[0] + moments.offset[0]) * np.sqrt(n)
        varies = x_root_ss >= ROUNDED * size
        r = np.where(varies, np.asarray(moments.correlation), 0)
        return correlation_test(self, r, n, x_root_ss * varies, y_root_ss)

    def with_missing(self, X: Block, columns: NDArray) -> PermutedColumns:
        return _CorrelationSums(self, X, columns)


class LogRank(Correlation):
    """Its estimates come from a Cox model, which is fitted only when a selector keeps them."""

    info = ScoreInfo(
        "skfwer's logrank_survival",
        "log-rank F test",
        Survival,
        estimand="log hazard ratio",
        null_hypothesis="a null feature is independent of the time and of censoring",
        assumes_normality=True,
    )

    def with_estimates(self, X: Matrix, result: ScoreResult) -> ScoreResult:
        no_covariates = Covariates([], []).confounders(X.shape[0])
        return self.with_estimates_given(X, result, no_covariates)

    def with_estimates_given(
        self, X: Matrix, result: ScoreResult, confounders: Confounders
    ) -> ScoreResult:
        estimate, std_error = log_hazard_ratios(
            X, confounders, cast(Survival, self.target)
        )
        return result._replace(
            estimate=estimate, std_error=std_error, df=np.full(1, 1e12)
        )


def correlation_test(
    score: Linear, r: NDArray, n: NDArray, x_root_ss: NDArray, y_root_ss: NDArray
) -> ScoreResult:
    # Within rounding of 1 is 1, so that a perfect fit gets the same p-value each way.
    size = np.where(np.abs(r) > 1 - 1e-15, 1, np.abs(r))
    r = r.clip(-1, 1)
    statistic, pvalue = f_test(size**2, (1 - size) * (1 + size), 1, n - 2)
    pvalue = on_side(score.side, pvalue, r, (x_root_ss > 0) & (y_root_ss > 0) & (n > 2))
    result = ScoreResult(statistic, pvalue, n, n, effect=r, df=n - 2)
    return with_slopes(result, score, x_root_ss, y_root_ss)


def with_slopes(
    result: ScoreResult, score: Linear, x_root_ss: NDArray, y_root_ss: NDArray
) -> ScoreResult:
    """Add the least-squares slope: of x on the indicator of a class, or of a numeric y on x."""
    if not score.info.estimand or score.target.df > 1:
        return result
    r = result.effect
    df = result.df
    with np.errstate(all="ignore"):
        is_difference = isinstance(score.target, Classes)
        unit = x_root_ss / y_root_ss if is_difference else y_root_ss / x_root_ss
        unit = np.where((unit > 0) & np.isfinite(unit) & (df > 0), unit, np.nan)
        error = np.sqrt(np.maximum(1 - r * r, 0) / df)
        return result._replace(estimate=r * unit, std_error=error * unit)


def compute_together(scores: list[Linear], X: Matrix) -> list[ScoreResult]:
    """Do as `compute` for F tests with one degree of freedom, and read X only once."""
    targets = np.column_stack([score.target.values for score in scores])
    moments, bases = two_pass_moments(targets)
    blocks = map_blocks(_correlations, X, bases.T, blas=True)
    x_root_ss, *correlations = np.hstack(blocks)
    again = np.flatnonzero(np.isnan(x_root_ss))
    n = np.full(1, X.shape[0])
    results = []
    hard = X[:, again]
    for score, r, y_root_ss in zip(scores, correlations, *moments.root_ss, strict=True):
        result = correlation_test(score, r, n, x_root_ss, y_root_ss)
        if len(again):
            with columns_known_as(again):
                result = join_blocks([result, score.compute(hard)])
            order = np.arange(len(r))
            order[again] = len(r) + np.arange(len(again))
            result = take_results(result, order)
        results.append(result)
    return results


def take_results(result: ScoreResult, columns: NDArray) -> ScoreResult:
    fields = {name: getattr(result, name) for name in BY_COLUMN}
    by_column = {name: each[columns] for name, each in fields.items() if len(each) > 1}
    return result._replace(**by_column, moments=None)


def _correlations(block: Block, bases: NDArray) -> NDArray:
    """Return a row of root sums of squares, NaN where they fail, and the correlations."""
    with np.errstate(all="ignore"):
        x, squares = shifted_with_squares(block)
        rows = np.vstack([np.ones(block.shape[0]), bases]) @ x
        deviations = squares - rows[0] ** 2 / block.shape[0]
        rows[0] = np.sqrt(deviations)
        rows[1:] /= rows[0]
        accurate = is_accurate(deviations, squares)
        if isinstance(block, np.ndarray):  # `test` knows what to do with mere rounding
            accurate &= rows[0] > 2 * ROUNDED * np.sqrt(len(block)) * np.abs(block[0])
        accurate &= 1 - (rows[1:] ** 2).max(axis=0) > MAX_CANCELLATION
    return np.where(accurate, rows, np.nan)


# Under permutations


def split_incomplete(X: Block, columns: NDArray) -> Pair:
    """Return the columns that have no NaN, and those that have."""
    first = columns.min()
    block = X[:, first : columns.max() + 1]
    has_missing = columns_where(np.isnan, block)[columns - first]
    return columns[~has_missing], columns[has_missing]


@dataclass(frozen=True)
class RSquared:
    """The scale of R² for complete columns. With a `side`, it is negative on the other side."""

    tail: NominalTail
    n_rows: int
    df: int
    side: int

    def __call__(self, statistic: NDArray) -> NDArray:
        # Rounded up, so that a perfect fit that lost a digit still ties with p = 0.
        r_squared = np.minimum(np.abs(statistic) * (1 + 1e-12), 1)
        pvalues = self.tail(r_squared, np.array(self.n_rows), self.df)
        return one_sided(pvalues, statistic) if self.side else pvalues

    def bounds(self, statistic: NDArray) -> Pair:
        r_squared = np.abs(statistic) if self.side else statistic
        size = np.full(1, float(self.n_rows))
        low, high = log_bounds(self.tail, self.df, r_squared, size)
        return one_sided_bounds(low, high, statistic) if self.side else (low, high)


class Projects(Protocol):
    def scaled(self, block: Block) -> Block: ...

    def permuted_bases(self, permutations: NDArray) -> NDArray: ...


class Projection:
    """R² of complete columns, as the squared length of their projection on the permuted y."""

    cost = 0

    def __init__(
        self, score: Projects, X: Block, columns: NDArray, scale: RSquared
    ) -> None:
        self.score = score
        self.columns = columns
        self.scale = scale
        if isinstance(X, np.ndarray):
            self.scaled = np.empty((len(X), len(columns)))

            def fill(at: slice) -> None:
                self.scaled[:, at] = score.scaled(gather_columns(X, columns[at]))

            work = 2 * self.scaled.size
            thread_map(fill, column_slices(self.scaled), work=work, blas=True)
        else:
            self.scaled = score.scaled(X[:, columns])

    def statistics(self, permutations: NDArray) -> OnOneScale:
        bases = self.score.permuted_bases(permutations)
        df, n_permutations, n_rows = bases.shape
        products = np.ascontiguousarray(bases.reshape(-1, n_rows) @ self.scaled)
        if not self.scale.side:
            squares = np.square(products, out=products).reshape(df, n_permutations, -1)
            return OnOneScale(squares[0] if df == 1 else squares.sum(0), self.scale)
        signed = self.scale.side * products * np.abs(products)
        unmoved = np.flatnonzero(signed[0] == 0)
        # No test: p = 1.
        signed[:, unmoved[column_totals(abs(self.scaled[:, unmoved])) == 0]] = -1
        return OnOneScale(signed, self.scale)


class _ClassTotals(Projection):
    """The same from the totals of the classes, whose cost does not grow with their number."""

    def statistics(self, permutations: NDArray) -> OnOneScale:
        target = cast(Anova, self.score).target
        weights = 1 / target.sizes
        # A sparse column is not centred.
        of_mean = column_totals(self.scaled) ** 2 / len(target.values)
        r_squared = np.empty((len(permutations), len(self.columns)))
        for row, rows in zip(r_squared, permutations, strict=True):
            totals = membership(target.values[rows]) @ self.scaled
            row[:] = weights @ (
                totals * totals if isinstance(totals, np.ndarray) else totals.power(2)
            )
        return OnOneScale(np.maximum(r_squared - of_mean, 0), self.scale)


class _AnovaSums(FromSums):
    def __init__(self, score: Anova, X: Block, columns: NDArray) -> None:
        super().__init__(score, X, columns)
        block = gather_columns(X, columns)
        self.tail = score.tail
        self.df = score.target.df
        (missing, self.n) = missing_indicators(block)
        x = score.scaled(block)
        self.sizes = score.target.sizes[1:, None, None].astype(float)
        self.mean = ratio(column_totals(x), self.n)
        others = score.target.indicators()[1:].astype(float)
        self.products = [(others, x), *counts_by_class(score.target, missing)]

    def formula(self, *sums: NDArray) -> Cells:
        x, missing = sums  # of each class but the first
        sizes = self.sizes - missing
        x -= sizes * self.mean
        # An empty class is divided by 0, which leaves NaN or inf.
        r_squared = add_up(x) ** 2 / (self.n - add_up(sizes)) + add_up(x * x / sizes)
        return Cells(r_squared, self.n, is_ill_conditioned(r_squared), x[0])


def missing_powers(y: NDArray, missing: Block | None) -> list[Product]:
    """Return the product that sums y and y² over the missing rows, if there are any."""
    return [] if missing is None else [(np.array([y, y * y]), missing.astype(float))]


class _CorrelationSums(FromSums):
    def __init__(self, score: Correlation, X: Block, columns: NDArray) -> None:
        super().__init__(score, X, columns)
        block = gather_columns(X, columns)
        self.tail = score.tail
        self.df = 1
        (missing, self.n) = missing_indicators(block)
        x = score.scaled(block)
        y = unit_vector(score.target.values)
        self.mean = ratio(column_totals(x), self.n)
        self.products = [(y[None], x), *missing_powers(y, missing)]

    def formula(self, *sums: NDArray) -> Cells:
        (xy,), (missing_y, missing_yy) = sums
        # y sums to 0 and has length 1, less what the missing rows hold of each.
        y_squares = 1 - missing_yy - missing_y**2 / np.maximum(self.n, 1)
        product = xy + self.mean * missing_y
        r_squared = product**2 / y_squares
        return Cells(
            r_squared, self.n, is_ill_conditioned(r_squared, y_squares), product
        )
