"""The sufficient statistics of the F tests, gathered batch by batch."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skfwer._data.matrix import Matrix
from skfwer._data.target import Classes, Numbers, Target, check_numbers, declared_order
from skfwer._families.linear import Linear
from skfwer._kernel.effects import Effects
from skfwer._kernel.estimates import Estimates
from skfwer._kernel.measure import Scores
from skfwer._kernel.moments import Moments, merge
from skfwer._scoring.inflation import USUAL_ALPHA, inflation, sample_of
from skfwer._scoring.study import Study
from skfwer._tails.f_test import one_sided
from skfwer._tails.shuffled import ShuffledNull
from skfwer._utils.warnings import warn

# A batch stands in for all the rows, which is rough: only a gross excess counts.
_SMALLEST_BATCH, _GROSS_INFLATION = 20, 5


@dataclass(frozen=True)
class SufficientStatistics:
    """All that is kept of the rows so far.

    A numeric target has no `labels`. Its `sizes` hold the number of rows, and `y_range`
    its least and greatest value.
    """

    moments: Moments
    sizes: np.ndarray
    labels: np.ndarray | None = None
    y_range: np.ndarray | None = None
    declared: np.ndarray | None = None  # the only labels allowed, if the user gave them

    @classmethod
    def of(cls, moments: Moments, target: Target) -> "SufficientStatistics":
        if isinstance(target, Classes):
            return cls(moments, target.sizes, labels=target.labels)
        y = target.values
        return cls(moments, np.array([len(y)]), y_range=np.array([y.min(), y.max()]))

    def to_arrays(self) -> dict[str, np.ndarray | None]:
        """Return the form that fitted selectors store, which must stay readable."""
        rest = {name: value for name, value in vars(self).items() if name != "moments"}
        return self.moments._asdict() | rest

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> "SufficientStatistics":
        rest = dict(arrays)
        return cls(Moments(*map(rest.pop, Moments._fields)), **rest)

    def then(self, batch: "SufficientStatistics") -> "SufficientStatistics":
        if self.labels is not None and batch.labels is not None:
            return self._then_classes(self.labels, batch, batch.labels)
        if self.y_range is None or batch.y_range is None:
            raise ValueError(
                "score_func has changed between classification and regression since the "
                "earlier rows. Start again with a clone of the selector."
            )
        y_range = np.sort(np.r_[self.y_range, batch.y_range])[[0, -1]]
        moments = merge(self.moments, batch.moments)
        return SufficientStatistics(moments, self.sizes + batch.sizes, y_range=y_range)

    def _then_classes(
        self, old: np.ndarray, batch: "SufficientStatistics", new: np.ndarray
    ) -> "SufficientStatistics":
        if _is_text(old) != _is_text(new):
            raise ValueError(
                f"y has labels such as {new.tolist()[0]!r}, but the earlier rows had "
                f"labels such as {old.tolist()[0]!r}."
            )
        labels = np.union1d(old, new)
        sizes = np.zeros(len(labels), dtype=np.int64)
        parts = []
        for part, own_labels in ((self, old), (batch, new)):
            positions = np.searchsorted(labels, own_labels)
            sizes[positions] += part.sizes
            parts.append(part.moments.regrouped(positions, len(labels)))
        return SufficientStatistics(
            merge(*parts), sizes, labels, declared=self.declared
        )

    def in_order(self, order: list[Any] | None) -> "SufficientStatistics":
        """Put the classes in the order that y declares, which merging has sorted."""
        if self.labels is None or order is None:
            return self
        first = declared_order(self.labels, order)
        moments = self.moments.regrouped(first.argsort(), len(first))
        return replace(
            self, moments=moments, sizes=self.sizes[first], labels=self.labels[first]
        )

    def restricted_to(self, classes: Any) -> "SufficientStatistics":
        """Check the labels against `classes`, or against those given before."""
        if self.labels is None:
            if classes is not None:
                raise ValueError("classes was given, but the score takes a numeric y.")
            return self
        declared = self.declared if classes is None else np.unique(np.asarray(classes))
        if declared is None:
            return self
        allowed = declared.tolist()
        if self.declared is not None and self.declared.tolist() != allowed:
            raise ValueError(
                f"classes={allowed} is not the same as on the earlier call to "
                f"partial_fit, {self.declared.tolist()}."
            )
        if strangers := set(self.labels.tolist()) - set(allowed):
            raise ValueError(
                f"y has the label {min(strangers)!r}, which is not in classes={allowed}."
            )
        return replace(self, declared=declared)

    def why_untestable(self, test: Linear) -> str | None:
        """Return the error that `fit` would raise on these rows. More may mend it."""
        try:
            if self.labels is not None:
                test.check_classes(self.labels, self.sizes)
            elif self.y_range is not None:
                check_numbers(self.sizes[0], self.y_range[0] < self.y_range[1])
        except ValueError as error:
            return str(error)
        return None

    def estimates(self, test: Linear) -> Estimates:
        if self.labels is not None:  # the last batch may lack some
            test = replace(
                test, target=Classes(self.labels, np.arange(len(self.labels)))
            )
        s = self.moments.offset.shape[1]
        values, errors = (
            test.estimates_of(self.moments)
            if test.estimand
            else np.full((2, s), np.nan)
        )
        return Estimates(
            [test.title], np.zeros(s, np.uint16), values, errors, test.estimand
        )

    def scores(self, test: Linear) -> Scores:
        if self.why_untestable(test):
            n_columns = self.moments.offset.shape[1]
            return np.zeros(n_columns), np.ones(n_columns)
        statistics, pvalues = test.scores(self.moments)
        if not test.side:
            return statistics, pvalues
        effects = Effects.of_moments(self.moments).effect
        tested = (effects != 0) | self.moments.varies()
        return statistics, np.where(tested, one_sided(pvalues, test.side * effects), 1)


def stored_form(moments: Moments | None, study: Study) -> dict[str, Any] | None:
    """Return what a selector keeps so that `partial_fit` can go on from `fit`."""
    is_one_test = (
        study.design.y is not None
        and study.design.y.values.ndim == 1
        and not study.design.per_class
    )
    if (
        moments is None
        or study.design.n_groups
        or not (is_one_test and study.test.merges_batches)
    ):
        return None
    return SufficientStatistics.of(moments, study.test.target).to_arrays()


def _is_text(labels: np.ndarray) -> bool:
    return isinstance(labels[0], str | bytes)


def batch_is_in_doubt(
    X: Matrix, target: Target, rows: SufficientStatistics, test: Linear
) -> bool:
    """Check the rows so far, supposing that they look like this batch."""
    if X.shape[0] < _SMALLEST_BATCH:
        return False
    if isinstance(target, Numbers) and np.ptp(target.values) == 0:
        return False
    if isinstance(target, Classes):
        # The batch may hold one class, and its y is not used.
        target = Classes(np.arange(2), np.arange(X.shape[0]) % 2)
    null = replace(test, target=target).null
    assert isinstance(null, ShuffledNull)
    null, level = null.scaled_up(rows.sizes), USUAL_ALPHA / X.shape[1]
    return inflation(X, null, level, sample_of(X, null, level)) > _GROSS_INFLATION


def warn_of_nominal_batches() -> None:
    warn(
        "The promise is in doubt: partial_fit cannot correct p-values, and on rows like "
        "these the nominal ones are far too small. Call fit on all the rows, with a sparse "
        "matrix, a memmap or a Dask array if X is large. pvalue_method='nominal' silences "
        "this warning."
    )
