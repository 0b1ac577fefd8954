"""Fitting, which is the same for every error rate."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skfwer._cache.store import Cache, as_memory
from skfwer._scoring.batches import stored_form
from skfwer._scoring.doubts import warn_if_not_normal
from skfwer._scoring.study import Study
from skfwer._selectors.basis import describe_design, with_basis
from skfwer._selectors.columns import ColumnSelector
from skfwer._selectors.evidence import Evidence, gather_evidence
from skfwer._selectors.migration import migrated
from skfwer._selectors.outcome import (
    guarantee,
    topped_up,
    warn_if_empty,
    warn_if_k_is_large,
)
from skfwer._selectors.partial_fit import IfMergeable, partial_fit
from skfwer._selectors.table import stored_effects, summary_table
from skfwer._utils.parameters import (
    check_flag,
    check_integer,
)
from skfwer.procedures._control import step_down
from skfwer.procedures._rates import ErrorRate
from skfwer.procedures._result import ControlResult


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

    @abstractmethod
    def _error_rate(self) -> ErrorRate: ...

    def fit(
        self, X: Any, y: Any = None, *, groups: Any = None, covariates: Any = None
    ) -> Any:
        """Score the features, and decide which are selected.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
            The features. With a built-in score, a frame may hold text and categories.
            X is never changed.
        y : array-like of shape (n_samples,), default=None
            Class labels, numbers or (event, time), as `score_func` needs.
        groups : array-like of shape (n_samples,), default=None
            The independent unit of each row, such as its patient. Rows that share a group
            and a value of y are averaged. If y varies within groups, as in pairs, the test
            compares within them.
        covariates : array-like or frame of shape (n_samples,) or (n_samples, n), default=None
            Confounders, such as age or batch. A feature is then useless if it tells
            nothing about y beyond them. Text and categorical columns are factors. Like a
            comparison within groups, this needs an F, rank or survival score.

        Returns
        -------
        self : object
            The fitted selector. After an error it is as it was before the call.
        """
        rate = self._check_parameters()
        with self._all_or_nothing(X):
            study = self._study(X, y, groups, covariates)
            warn_if_k_is_large(rate, study.n_features)
            evidence, result, impossible = self._decide(study, rate)
            moments = evidence.observed.moments
            self._record(evidence, result, rate, lambda: study.varies(moments))
            self.guarantee_ += describe_design(study, self.method, evidence.pvalues)
            self._sufficient = stored_form(moments, study)
            self._effects = stored_effects(
                evidence.observed,
                study.scorer.target,
                keeps_moments=bool(self._sufficient),
            )
            warn_if_empty(self, result, rate, impossible)
            if evidence.pvalues.too_few_rows:
                warn_if_not_normal(study, result.rejected)
        return self

    partial_fit = IfMergeable(partial_fit)

    def summary(self, *, feature_names: Any = None, effects: bool = False) -> Any:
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

        Returns
        -------
        summary : DataFrame
            Indexed by the feature's position in X, with the columns `name`,
            `statistic`, `pvalue`, `adjusted_pvalue`, `critical_value`, `rejected` and
            `selected`.
        """
        check_is_fitted(self)
        return summary_table(self, feature_names, check_flag("effects", effects))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrated(state))

    def _check_parameters(self) -> ErrorRate:
        rate = self._error_rate()
        self._check_scoring(list(rate.methods))
        check_integer("min_features", self.min_features, minimum=0)
        as_memory(self.memory)
        return rate

    def _decide(
        self, study: Study, rate: ErrorRate, known_inflation: float | None = None
    ) -> tuple[Evidence, ControlResult, str | None]:
        """Also say why no data could have given a selection, if that is so."""
        shuffler, cache = self._permutation_test(study), Cache(self.memory, study)
        evidence = gather_evidence(self, study, cache, known_inflation)
        pvalues = evidence.pvalues.values
        if shuffler is None:
            return evidence, step_down(pvalues, rate, self.method), None
        result = shuffler.control(pvalues, rate, cache.cached)
        return evidence, result, shuffler.why_unattainable(rate.alpha)

    def _record(
        self,
        evidence: Evidence,
        result: ControlResult,
        rate: ErrorRate,
        varies: Callable[[], np.ndarray],
    ) -> None:
        """Set the fitted state. Pickles hold it, so it is plain, and its names stay."""
        self._record_pvalues(evidence)
        self.adjusted_pvalues_ = result.adjusted_pvalues
        self.critical_values_ = result.critical_values
        self.rejected_ = result.rejected
        self._support = topped_up(
            result.rejected, self.scores_, self.pvalues_, self.min_features, varies
        )
        self.guarantee_ = with_basis(
            guarantee(result, self._support, rate),
            self.score_func,
            self.method,
            evidence.pvalues,
        )
        self._warned_of_batches = False
        self._fitted_with: dict[str, Any] = {
            "alpha": rate.alpha,
            "formula": rate.formula,
            "method": str(self.method),
        }
