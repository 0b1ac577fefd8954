"""The linear family: a least-squares fit of each column, or of its ranks, on y."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from skfwer._data.blocks import map_column_blocks
from skfwer._data.matrix import Matrix, columns_known_as, gather_columns
from skfwer._data.target import Classes, Numbers, Target
from skfwer._design.design import Design
from skfwer._design.shuffles import AllRelabellings
from skfwer._families.adjusted_kinds import AdjustedAnova, AdjustedCorrelation
from skfwer._families.base import HypothesisTest, Observed
from skfwer._families.builtin import BuiltIn, Outcome
from skfwer._families.levels import EachLevel
from skfwer._families.paths import Path, Sieve
from skfwer._families.projection import Projector, RSquaredTail
from skfwer._families.summed import (
    CANCELLED,
    Cells,
    Formula,
    count_products,
    first_axis_sum,
)
from skfwer._families.tables import LevelsByClass, LevelsByNumber
from skfwer._kernel.estimates import difference_of_means, from_correlation
from skfwer._kernel.indicators import gaps_and_rows
from skfwer._kernel.measure import Scores, measure, score_moments
from skfwer._kernel.moments import Moments, ratio, unit_vector
from skfwer._kernel.partial import correlate
from skfwer._kernel.ranks import ranked
from skfwer._kernel.scaling import column_totals, standardised, zero_filled
from skfwer._kernel.shape import concentration
from skfwer._tails.balance import Balancer
from skfwer._tails.contrasts import (
    Binned,
    Contrasts,
    amounts_by_class,
    amounts_by_number,
)
from skfwer._tails.f_test import correlation_test, f_tail, f_test, one_sided
from skfwer._tails.shuffled import NominalTail, Null, ShuffledNull


class Linear(BuiltIn):
    """A subclass says what kind of y it takes."""

    merges_batches = True
    assumes_normality = True
    is_a_correlation = True  # whether its statistic is the F of a plain correlation
    can_be_linear = True  # whether what it fits can be linear in a covariate
    tail = staticmethod(f_tail)

    @abstractmethod
    def from_moments(self, moments: Moments) -> Scores: ...

    @property
    @abstractmethod
    def basis(self) -> np.ndarray:
        """Orthonormal, centred lines that span y."""

    @abstractmethod
    def formula(self, block: Matrix) -> Formula | None:
        """Return R² of columns with gaps, from sums."""

    @abstractmethod
    def contrasts_of_values(self, block: Matrix) -> Contrasts: ...

    def prepared(self, block: Matrix) -> Matrix:
        """Return what of the columns is fitted."""
        return block

    def two_sided(self, X: Matrix) -> Observed:
        moments = measure(X, self.target)
        return Observed(*self.scores(moments), moments)

    def estimates(self, X: Matrix, observed: Observed) -> tuple[np.ndarray, np.ndarray]:
        if not self.estimand:
            return super().estimates(X, observed)
        if observed.moments:
            return self.estimates_of(observed.moments)
        assert observed.effects
        n, r, _ = observed.effects
        y_spread = unit_vector(self.target.values.astype(float))[0][3]
        values, errors = from_correlation(r, self.unit(observed.fit, y_spread), n - 2)
        if len(again := np.flatnonzero(np.isnan(observed.fit))):
            values[again], errors[again] = self.estimates_of(
                measure(X[:, again], self.target)
            )
        return values, errors

    @abstractmethod
    def estimates_of(self, moments: Moments) -> tuple[np.ndarray, np.ndarray]: ...

    @abstractmethod
    def unit(self, x_spread: np.ndarray, y_spread: np.ndarray) -> np.ndarray:
        """Return the estimate for a correlation of 1."""

    def paired(self, n_pairs: int) -> HypothesisTest:
        """Return the paired t test, for rows that come in pairs."""
        pairs, second = np.divmod(np.arange(2 * n_pairs), 2)
        return Anova(self.name).given(
            replace(Design.read(second, pairs, None, 2 * n_pairs), side=self.side)
        )

    def observe_beside(self, X: Matrix, tests: Sequence[Any]) -> list[Observed]:
        """Read X once for all the targets, if each has one degree of freedom."""
        if not self.is_a_correlation or any(test.target.df > 1 for test in tests):
            return super().observe_beside(X, tests)
        bases = np.vstack([test.basis for test in tests])
        correlations, spreads = map_column_blocks(correlate, X, bases, blas=True)
        again = np.flatnonzero(np.isnan(spreads))
        observed = []
        for test, r in zip(tests, np.ascontiguousarray(correlations.T), strict=True):
            n = np.full(len(r), X.shape[0])
            outcome = [*correlation_test(r, n[:1]), n, r, np.full(len(r), -1)]
            if test.side:
                outcome[1] = one_sided(outcome[1], test.side * r)
            if len(again):
                with columns_known_as(again):
                    redone = test.observe(X[:, again])
                for values, new in zip(
                    outcome, [*redone[:2], *redone.all_effects()], strict=True
                ):
                    values[again] = new
            observed.append(Observed.of(outcome)._replace(fit=spreads))
        return observed

    def scores(self, moments: Moments) -> Scores:
        return score_moments(self.from_moments, moments)

    def contrasts(self, block: Matrix) -> Contrasts:
        return self.contrasts_of_values(self.prepared(block))

    @cached_property
    def balancer(self) -> Balancer:
        return self.balancer_for(self.tail)

    def balancer_for(self, tail: NominalTail) -> Balancer:
        assert isinstance(self.null, ShuffledNull)
        null = replace(self.null, tail=tail, contrasts=self.contrasts_of_values)
        return Balancer(null, self._filled)

    def thinned_null(self, step: int) -> Null | None:
        target, n_rows = self.target, len(self.target.values)
        # The pairing is of no account, so any y with the same shape will do.
        if target.labels is None:
            few: Target
            few = Numbers(np.sort(target.values)[step // 2 :: step])
            sizes = np.array([n_rows])
        else:
            few = Classes(np.arange(2), np.arange(n_rows // step) % 2)
            sizes = target.sizes
        null = replace(self, target=few[: n_rows // step]).null
        return null.scaled_up(sizes) if isinstance(null, ShuffledNull) else None

    def concentration(self, block: Matrix) -> np.ndarray:
        return concentration(self.prepared(block))

    def paths(self, X: Matrix, panel: slice, sieve: Sieve) -> Iterator[Path]:
        if not self.n_products:
            return super().paths(X, panel, sieve)
        basis = self.basis
        tail = RSquaredTail(self.tail, basis.shape[1], len(basis), self.side)
        projector = Projector(self._standardised, partial(basis.take, axis=1), tail)
        return projector.paths(X, panel, sieve, self._summed_paths)

    def _filled(self, block: Matrix) -> Matrix:
        return zero_filled(self._standardised(block))

    def _standardised(self, block: Matrix) -> Matrix:
        return standardised(self.prepared(block))

    def _summed_paths(
        self, X: Matrix, columns: np.ndarray, sieve: Sieve
    ) -> Iterator[Path]:
        columns = columns[sieve.arrange(columns)]
        block = gather_columns(X, columns)
        if formula := self.formula(block):
            yield formula.path(self, X, columns, sieve)
        else:
            yield Path(columns, partial(self.called, block))


class Anova(Linear):
    """y is classes."""

    titles = "t test", "F test (ANOVA)"
    target_type = Classes

    def check_classes(self, labels: np.ndarray, sizes: np.ndarray) -> None:
        super().check_classes(labels, sizes)
        if sizes.max() < 2:
            raise ValueError(
                f"Class {labels.tolist()[0]!r} has one row, as has every other, so there is "
                "no variance within classes. If y is a quantity, use f_regression."
            )

    def _within(self, design: Design) -> HypothesisTest:
        return AdjustedAnova.of(self, design) if design.adjusts else self

    def for_categories(self, design: Design) -> HypothesisTest:
        if design.is_plain:
            return LevelsByClass(self.name, self.target, self.units)
        return EachLevel.of(Anova(self.name, self.target, self.units), design)

    def from_moments(self, moments: Moments) -> Scores:
        n_classes = np.count_nonzero(moments.n, axis=0)
        between, within = moments.between_and_within()
        return f_test(between, within, n_classes - 1, moments.n.sum(axis=0) - n_classes)

    @property
    def estimand(self) -> str:
        return "difference in means" if self.target.df == 1 else ""

    def unit(self, x_spread: np.ndarray, y_spread: np.ndarray) -> np.ndarray:
        return ratio(x_spread, y_spread)

    def estimates_of(self, moments: Moments) -> tuple[np.ndarray, np.ndarray]:
        difference, spreads, unit = difference_of_means(moments)
        with np.errstate(all="ignore"):
            errors = np.sqrt(self._variance_of_difference(moments.n, spreads**2))
        return difference * unit, np.where(
            np.isfinite(errors + difference), errors * unit, np.nan
        )

    def _variance_of_difference(self, n: np.ndarray, squares: np.ndarray) -> np.ndarray:
        return squares.sum(axis=0) / (n.sum(axis=0) - 2) * (1 / n).sum(axis=0)

    def contrasts_of_values(self, block: Matrix) -> Contrasts:
        return amounts_by_class(block, self.target)

    @cached_property
    def basis(self) -> np.ndarray:
        basis = np.ascontiguousarray(self.target.basis().T)
        # It points towards the later class.
        return basis * np.copysign(1, basis[0] @ self.target.codes)

    def formula(self, block: Matrix) -> Formula | None:
        (gaps, n), x = gaps_and_rows(block), self._filled(block)
        others = self.target.indicators()[1:].astype(float)
        products = [(others, x), *count_products(self.target, gaps)]
        cells = partial(_anova, self.target.sizes, column_totals(x), n)
        return Formula(products, cells, self.tail, self.target.df)


class Correlation(Linear):
    """y is a number."""

    titles = "Pearson's correlation", "Pearson's correlation"
    target_type: ClassVar[type[Numbers]] = Numbers

    def _within(self, design: Design) -> HypothesisTest:
        return AdjustedCorrelation.of(self, design) if design.adjusts else self

    def for_categories(self, design: Design) -> HypothesisTest:
        if design.is_plain:
            return LevelsByNumber(self.name, self.target, self.units)
        return EachLevel.of(Correlation(self.name, self.target, self.units), design)

    def from_moments(self, moments: Moments) -> Scores:
        assert moments.correlation is not None
        return correlation_test(moments.correlation, moments.n[0])

    @property
    def estimand(self) -> str:
        return "slope of y on the feature"

    def unit(self, x_spread: np.ndarray, y_spread: np.ndarray) -> np.ndarray:
        return ratio(y_spread * (x_spread > 0), x_spread)

    def estimates_of(self, moments: Moments) -> tuple[np.ndarray, np.ndarray]:
        assert moments.correlation is not None
        return from_correlation(
            moments.correlation, self.unit(*moments.spread), moments.n[0] - 2
        )

    def contrasts_of_values(self, block: Matrix) -> Contrasts:
        return amounts_by_number(block, self._binned)

    @cached_property
    def _binned(self) -> Binned:
        return Binned.of(self.target.values)

    def n_renamings(self, shuffles: AllRelabellings) -> int:
        return super().n_renamings(shuffles) if shuffles.codes.max() == 1 else 1

    @cached_property
    def basis(self) -> np.ndarray:
        return standardised(self.target.values[:, None]).T

    def formula(self, block: Matrix) -> Formula | None:
        (gaps, n), x = gaps_and_rows(block), self._filled(block)
        y = unit_vector(self.target.values)[1]
        products = [(y[None], x), (np.array([y, y * y]), gaps.astype(float))]
        return Formula(products, partial(_correlation, column_totals(x), n), self.tail)


class Ranked(Linear):
    """Comes before `Anova` or `Correlation` among the bases, to fit ranks."""

    merges_batches = False
    assumes_normality = False
    can_be_linear = is_a_correlation = False

    @abstractmethod
    def outcome(self, block: Matrix) -> Outcome: ...

    @property
    def estimand(self) -> str:
        """Ranks have no units."""
        return ""

    def prepared(self, block: Matrix) -> Matrix:
        return ranked(block)

    def two_sided(self, X: Matrix) -> Observed:
        return Observed.of(map_column_blocks(self.outcome, X))


def _anova(
    sizes: np.ndarray, total: np.ndarray, n: np.ndarray, x: np.ndarray, gaps: np.ndarray
) -> Cells:
    others = sizes[1:, None, None].astype(float) - gaps
    first = n - first_axis_sum(others)
    x -= others * ratio(total, n)
    # An empty class is divided by 0, which leaves NaN or inf.
    return Cells.of_share(
        first_axis_sum(x) ** 2 / first + first_axis_sum(x * x / others), n, False, x[0]
    )


def _correlation(
    total: np.ndarray, n: np.ndarray, xy: np.ndarray, gaps: np.ndarray
) -> Cells:
    # y sums to 0 and has length 1, less what the missing rows hold of each.
    y_squares = 1 - gaps[1] - gaps[0] ** 2 / np.maximum(n, 1)
    product = xy[0] + ratio(total, n) * gaps[0]
    return Cells.of_share(product**2 / y_squares, n, y_squares < CANCELLED, product)
