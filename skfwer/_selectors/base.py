"""Fitting, which is the same for every error rate."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skfwer._cache.store import Cache, as_memory
from skfwer._data.errors import columns_known_as
from skfwer._data.frames import column_names, warn_if_reordered
from skfwer._data.matrix import Matrix
from skfwer._kernel.measure import measure_columns
from skfwer._scoring.batches import stored_form
from skfwer._scoring.builtin import builtin_test
from skfwer._scoring.correction import check_pvalue_method
from skfwer._scoring.doubts import warn_if_not_normal
from skfwer._scoring.output import function_name
from skfwer._scoring.scorer import Scorer
from skfwer._scoring.study import Study
from skfwer._selectors.basis import describe_design, with_basis
from skfwer._selectors.columns import ColumnSelector
from skfwer._selectors.evidence import Evidence, gather_evidence
from skfwer._selectors.migration import migrated
from skfwer._selectors.outcome import best_first, guarantee, topped_up, warn_if_empty
from skfwer._selectors.partial_fit import IfMergeable, partial_fit
from skfwer._utils.extras import import_extra
from skfwer._utils.parameters import (
    check_choice,
    check_flag,
    check_integer,
    check_n_jobs,
)
from skfwer._utils.progress import import_tqdm
from skfwer._utils.warnings import warn
from skfwer.permutation._control import PermutationTest
from skfwer.permutation._shuffles import (
    check_n_permutations,
    check_random_state,
)
from skfwer.procedures._control import step_down
from skfwer.procedures._rates import KFWER, ErrorRate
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
            The features. X is never changed.
        y : array-like of shape (n_samples,), default=None
            Class labels or numbers, as `score_func` needs.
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
        warn_if_reordered(X, y=y, groups=groups, covariates=covariates)
        with self._all_or_nothing(X):
            X = self._read(X, rate, reset=True)
            study = Study.read(self.score_func, X, y, groups, covariates)
            evidence, result, impossible = self._decide(study, rate)
            self._record(study.X, evidence, result, rate)
            self.guarantee_ += describe_design(study, self.method, evidence.pvalues)
            self._sufficient = stored_form(evidence.moments, study)
            warn_if_empty(self, result, rate, impossible)
            if evidence.pvalues.too_few_rows:
                warn_if_not_normal(study.X, study.scorer, result.rejected)
        return self

    partial_fit = IfMergeable(partial_fit)

    def summary(self) -> Any:
        """Return a pandas DataFrame with a row for each feature, best first.

        Returns
        -------
        summary : DataFrame
            Indexed by the feature's position in X, with the columns `name`,
            `statistic`, `pvalue`, `adjusted_pvalue`, `critical_value`, `rejected` and
            `selected`.
        """
        check_is_fitted(self)
        pandas = import_extra("pandas", extra="pandas", needed_by="summary()")
        order = best_first(self.scores_, self.pvalues_)
        columns = {
            "name": self._names_of(order),
            "statistic": self.scores_[order],
            "pvalue": self.pvalues_[order],
            "adjusted_pvalue": self.adjusted_pvalues_[order],
            "critical_value": self.critical_values_,
            "rejected": self.rejected_[order],
            "selected": self._support[order],
        }
        return pandas.DataFrame(columns, index=order)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        built_in = builtin_test(self.score_func) is not None
        tags.target_tags.required = built_in or self.method == "permutation"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrated(state))

    def _check_parameters(self) -> ErrorRate:
        rate = self._error_rate()
        if not callable(self.score_func):
            raise TypeError(
                "score_func must be a function of (X, y), such as "
                f"skfwer.scores.f_classif; got {self.score_func!r}."
            )
        check_choice("method", self.method, [*rate.methods, "permutation"])
        check_pvalue_method(self.pvalue_method, self.score_func, self.method)
        check_integer("min_features", self.min_features, minimum=0)
        check_n_permutations(self.n_permutations)
        check_random_state(self.random_state)
        check_n_jobs(self.n_jobs)
        as_memory(self.memory)
        if check_flag("verbose", self.verbose) and self.method == "permutation":
            import_tqdm()
        return rate

    @contextmanager
    def _all_or_nothing(self, X: Any) -> Iterator[None]:
        before = dict(vars(self))
        try:
            with columns_known_as(column_names(X)), np.errstate(under="ignore"):
                yield
        except BaseException:
            self.__dict__ = before
            raise

    def _read(self, X: Any, rate: ErrorRate, *, reset: bool) -> Matrix:
        matrix = self._as_matrix(X, reset=reset)
        s = matrix.shape[1]
        if reset and isinstance(rate, KFWER) and rate.k > s:
            warn(f"k={rate.k} is above the number of features, so it acts as k={s}.")
        return matrix

    def _decide(
        self, study: Study, rate: ErrorRate
    ) -> tuple[Evidence, ControlResult, str | None]:
        """Also say why no data could have given a selection, if that is so."""
        X, scorer = study.X, study.scorer
        shuffler = self._permutation_test(scorer)
        cache = Cache(
            self.memory, self.score_func, X, (scorer.target, study.design.covariates)
        )
        evidence = gather_evidence(self, X, scorer, cache)
        if shuffler is None:
            return evidence, step_down(evidence.pvalues.values, rate, self.method), None
        result = shuffler.control(X, evidence.nominal, rate, cache.cached)
        return evidence, result, shuffler.why_unattainable(rate.alpha)

    def _permutation_test(self, scorer: Scorer) -> PermutationTest | None:
        if self.method != "permutation":
            return None
        return PermutationTest.checked(
            scorer,
            int(self.n_permutations),
            self.random_state,
            self.n_jobs,
            self.verbose,
        )

    def _record(
        self,
        X: Matrix,
        evidence: Evidence,
        result: ControlResult,
        rate: ErrorRate,
    ) -> None:
        """Set the fitted state. Pickles hold it, so it is plain, and its names stay."""
        # Copied, since a cache may map them read-only.
        pvalues = evidence.pvalues
        self.scores_, self.pvalues_ = (
            np.array(evidence.statistics),
            np.array(pvalues.values),
        )
        self.nominal_pvalues_ = np.array(evidence.nominal)
        self.pvalue_method_, self.inflation_ = pvalues.method, float(pvalues.inflation)
        if n_missing := np.isnan(self.pvalues_).sum():
            warn(
                f"{function_name(self.score_func)} returned NaN for {n_missing} of "
                f"{len(self.pvalues_)} p-values. Those features are not selected."
            )
        self.adjusted_pvalues_ = result.adjusted_pvalues
        self.critical_values_ = result.critical_values
        self.rejected_ = result.rejected
        self._support = topped_up(
            result.rejected,
            self.scores_,
            self.pvalues_,
            self.min_features,
            lambda: (evidence.moments or measure_columns(X)).varies(),
        )
        self.guarantee_ = with_basis(
            guarantee(result, self._support, rate),
            self.score_func,
            self.method,
            pvalues,
        )
        self._warned_of_batches = False
        self._fitted_with: dict[str, Any] = {
            "alpha": rate.alpha,
            "formula": rate.formula,
            "method": str(self.method),
        }
