"""Selecting, which is the same for every error rate."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skfwer._cache.store import as_memory
from skfwer._scoring.demand import Demand
from skfwer._selectors.columns import ColumnSelector
from skfwer._selectors.estimator import Shuffler
from skfwer._selectors.evidence import Evidence
from skfwer._selectors.outcome import (
    Selection,
    guarantee,
    topped_up,
    warn_if_empty,
    warn_if_k_is_large,
)
from skfwer._selectors.partial_fit import IfMergeable, partial_fit
from skfwer._selectors.table import (
    stored_effects,
    stored_estimates,
    stored_pairs,
    summary_table,
)
from skfwer._utils.parameters import check_flag, check_integer
from skfwer.procedures._control import step_down
from skfwer.procedures._rates import ErrorRate, assumption_of


class BaseSelector(ColumnSelector):
    """A subclass takes the parameters, and says which error rate they describe."""

    def __init__(
        self,
        score_func: Callable[..., Any],
        alpha: float,
        method: str,
        pvalue_method: str,
        min_features: int,
        n_permutations: int,
        random_state: Any,
        n_jobs: int | None,
        memory: Any,
        verbose: bool,
        alternative: str,
        per_class: bool,
        feature_weights: Any,
    ) -> None:
        self.score_func = score_func
        self.alpha = alpha
        self.method = method
        self.pvalue_method = pvalue_method
        self.min_features = min_features
        self.n_permutations = n_permutations
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.memory = memory
        self.verbose = verbose
        self.alternative = alternative
        self.per_class = per_class
        self.feature_weights = feature_weights

    @abstractmethod
    def _error_rate(self) -> ErrorRate: ...

    partial_fit = IfMergeable(partial_fit)

    def summary(
        self,
        *,
        feature_names: Any = None,
        effects: bool = False,
        estimates: bool = False,
        per_target: bool = False,
    ) -> Any:
        """Return a pandas DataFrame with a row for each feature, best first.

        Parameters
        ----------
        feature_names : sequence of str of shape (n_features,), default=None
            The names of the columns, for an X that had none.
        effects : bool, default=False
            Add `n_rows` (those tested, after averaging groups), `effect` and, for classes,
            `highest_class`. `effect` is the correlation behind the test, on ranks for a
            rank score and partial with covariates. It is signed for a numeric y, for
            survival (positive for higher risk) and for two classes (positive when the later
            label is higher). Otherwise it is the root of R², or Cramér's V for a table. It
            is NaN for a score function from elsewhere. The effects of selected features
            overstate the truth, because large estimates are what gets selected.
        estimates : bool, default=False
            Add `test`, in words, and `estimate` and `std_error`, in the units of the data and
            allowing for the design. For two classes that is the later one's mean less the
            other's; for a numeric y its slope on the feature; for survival the log hazard
            ratio, by one Newton step. It is NaN for ranks, tables, ordered visits and more
            than two classes. The errors are nominal.
        per_target : bool, default=False
            Give a row for each feature and target, with a `target` column. `adjusted_pvalue`
            and `rejected` then keep the selector's promise for those pairs as one family.

        Returns
        -------
        summary : DataFrame
            Indexed by the feature's position in X, with the columns `name`,
            `statistic`, `pvalue`, `adjusted_pvalue`, `critical_value`, `rejected` and
            `selected`. With weights it has `weight` too, and the order and the critical
            values are those of `pvalue / weight`.
        """
        check_is_fitted(self)
        return summary_table(
            self,
            feature_names,
            check_flag("effects", effects),
            check_flag("estimates", estimates),
            check_flag("per_target", per_target),
        )

    def _headline(self) -> str:
        return f"Selected {self._support.sum():,} of {self.n_features_in_:,} features."

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _check_parameters(self) -> ErrorRate:
        rate = self._error_rate()
        self._check_scoring(list(rate.methods))
        check_integer("min_features", self.min_features, minimum=0)
        as_memory(self.memory)
        if self.method != "permutation":
            assumption_of(
                rate, self.method, has_weights=self.feature_weights is not None
            )
        return rate

    def _decide(self, evidence: Evidence, shuffler: Shuffler | None) -> Selection:
        rate, pvalues = self._error_rate(), evidence.feature_pvalues
        if shuffler is None:
            subject = evidence.test.subject
            return Selection(
                step_down(pvalues, rate, self.method, evidence.weights, subject)
            )
        test = shuffler(False)
        of_pairs = partial(shuffler(True).control, evidence.pvalues.values, rate)
        return Selection(
            test.control(pvalues, rate), test.why_unattainable(rate.alpha), of_pairs
        )

    def _demand(self, nominal: np.ndarray, weights: np.ndarray | None) -> Demand:
        rate = self._error_rate()
        n_rejected = int(step_down(nominal, rate, "stepdown", weights).rejected.sum())
        last = rate.failure_among(n_rejected + 1)
        return Demand(
            rate.alpha, rate.smallest_failure, last, n_rejected / len(nominal)
        )

    def _found(self, decision: Selection) -> np.ndarray:
        return decision.result.rejected

    def _record(self, evidence: Evidence, decision: Selection) -> None:
        warn_if_k_is_large(self._error_rate(), evidence.n_features)
        self._record_selection(evidence, decision)
        self._warned_of_batches = False
        warn_if_empty(self, decision, evidence.pvalues)

    def _record_selection(self, evidence: Evidence, selection: Selection) -> None:
        result, weights = selection.result, evidence.weights
        self._record_pvalues(evidence)
        rate = self._error_rate()
        self.adjusted_pvalues_ = result.adjusted_pvalues
        self.critical_values_ = result.critical_values
        self.rejected_ = result.rejected
        self.feature_weights_ = (
            np.ones(evidence.n_features) if weights is None else weights
        )
        self._support = topped_up(self, evidence.varies)
        self._estimates = stored_estimates(evidence)
        self._pairs = stored_pairs(evidence, selection, rate)
        self.guarantee_ = " ".join(
            [guarantee(result, self._support, rate), *evidence.basis]
        )
        self._sufficient, self._effects = evidence.sufficient, stored_effects(evidence)
        self._fitted_with: dict[str, Any] = {
            "alpha": rate.alpha,
            "formula": rate.formula,
            "method": str(self.method),
            "setting": rate.setting,
        }
