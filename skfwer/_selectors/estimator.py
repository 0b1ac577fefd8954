"""The one pipeline of every estimator: read, observe, calibrate, decide."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from skfwer._cache.store import Cache
from skfwer._data.features import MixedColumns
from skfwer._data.frames import column_names, warn_if_reordered
from skfwer._data.matrix import columns_known_as
from skfwer._design.design import Design, Use
from skfwer._design.shuffles import draw_seed
from skfwer._families.base import Options
from skfwer._families.builtin import hypothesis_test
from skfwer._scoring.batches import stored_form
from skfwer._scoring.check import Cached, Check
from skfwer._scoring.demand import Demand
from skfwer._scoring.several_targets import least_of_targets
from skfwer._scoring.study import Study, averaged
from skfwer._scoring.words import describe, doubts_of
from skfwer._selectors.evidence import Evidence
from skfwer._selectors.migration import migrated
from skfwer._selectors.names import NamedColumns
from skfwer._selectors.notebook import ShowsGuarantee
from skfwer._selectors.weights import log_variances_of, read_weights, weighs_by_variance
from skfwer._utils.modules import Exported
from skfwer._utils.parameters import (
    check_choice,
    check_flag,
    check_n_jobs,
    check_n_permutations,
    check_random_state,
)
from skfwer._utils.processes import import_tqdm
from skfwer._utils.warnings import warn, warnings_held
from skfwer.permutation._control import PermutationTest
from skfwer.permutation._null import Shuffled

SIDES = {"two-sided": 0, "greater": 1, "less": -1}
_BALANCED = (
    "The shuffles are balanced: each column's p-value is mapped to about its chance under "
    "shuffles, on y and on every shuffle alike."
)
# Gives the permutation test of the features or, if told to, of their pairs with the targets.
Shuffler = Callable[[bool], PermutationTest]


class ScoringEstimator(NamedColumns, ShowsGuarantee, metaclass=Exported):
    """A subclass has the parameters that `_check_scoring` checks, and makes the decision."""

    @abstractmethod
    def _check_parameters(self) -> Any: ...

    @abstractmethod
    def _demand(self, nominal: np.ndarray, weights: np.ndarray | None) -> Demand: ...

    @abstractmethod
    def _decide(self, evidence: Evidence, shuffler: Shuffler | None) -> Any: ...

    @abstractmethod
    def _found(self, decision: Any) -> np.ndarray:
        """Mark the features that the decision vouches for."""

    @abstractmethod
    def _record(self, evidence: Evidence, decision: Any) -> None:
        """Set the fitted state. Pickles hold it, so it is plain, and its names stay."""

    def fit(
        self, X: Any, y: Any = None, *, groups: Any = None, covariates: Any = None
    ) -> Any:
        """Score the features, check their p-values, and decide.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
            The features. With a built-in score, a frame may hold text and categories.
            X is never changed.
        y : array-like of shape (n_samples,), default=None
            Class labels, numbers or (event, time), as `score_func` needs. With a built-in
            score it may have a column for each of several targets.
        groups : array-like of shape (n_samples,), default=None
            The independent unit of each row, such as its patient. Rows that share a group
            and a value of y are averaged. If y varies within groups, as in pairs, the test
            compares within them.
        covariates : array-like or frame of shape (n_samples,) or (n_samples, n), default=None
            Confounders, such as age or batch. A feature is then useless if it tells
            nothing about y beyond them. Text and categorical columns are factors. Like a
            comparison within groups, it does not work with Welch's test or Fisher's.

        Returns
        -------
        self : object
            The fitted estimator. After an error it is as it was before the call.
        """
        self._check_parameters()
        with self._all_or_nothing(X):
            self._record(*self._analyse(self._study(X, y, groups, covariates)))
        return self

    def _study(self, given: Any, y: Any, groups: Any, covariates: Any) -> Study:
        X = self._read(given, reset=True, y=y, groups=groups, covariates=covariates)
        use: Use = "textbook" if self.pvalue_method == "nominal" else "checked"
        use = "shuffles" if self.method == "permutation" else use
        design = Design.read(y, groups, covariates, X.shape[0], use)
        design = replace(
            design, side=SIDES[self.alternative], per_class=bool(self.per_class)
        )
        X = averaged(self.score_func, X, design)
        weights = read_weights(self, given, partial(log_variances_of, X))
        return Study.of(self.score_func, X, design, weights)

    def _analyse(
        self, study: Study, cached: Cached | None = None
    ) -> tuple[Evidence, Any]:
        """Observe, calibrate and decide. It changes nothing, so the audit repeats it."""
        evidence, decision = self._analyse_once(study, cached)
        if better := study.reconsidered(evidence.tests_behind(self._found(decision))):
            return self._analyse_once(better, None)
        return evidence, decision

    def _analyse_once(
        self, study: Study, cached: Cached | None
    ) -> tuple[Evidence, Any]:
        cache = Cache(getattr(self, "memory", None), study)
        shuffler = self._shuffler(study, cache)
        with warnings_held() as doubts:
            observed = cache.cached("scores", study.observe)

        method = self.pvalue_method
        if shuffler:
            method = "balanced" if method == "corrected" else "nominal"
        check = Check(study, observed, cached or cache.cached)
        pvalues = check.pvalues(
            method, partial(self._demand, weights=study.test_weights)
        )
        use = "corrected" if pvalues.method == "corrected" else method
        if not study.test.heeds_own_doubts("permutation" if shuffler else use):
            doubts = []
        unsound = doubts_of(study, observed, shuffles=bool(shuffler))
        doubts += [pvalues.doubt, *unsound] if pvalues.doubt else unsound
        basis = describe(study, None if shuffler else pvalues) + unsound

        evidence = Evidence(
            study.test,
            study.targets,
            observed,
            pvalues,
            study.weights,
            [_BALANCED] * (method == "balanced") + basis,
            partial(study.varies, observed.moments),
            stored_form(observed.moments, study),
            partial(study.estimates, observed),
            doubts,
            study.class_sizes,
        )
        return evidence, self._decide(evidence, shuffler)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        requires_y = hypothesis_test(self.score_func).requires_y
        tags.target_tags.required = requires_y or self.method == "permutation"
        tags.target_tags.multi_output = True
        return tags

    def _check_scoring(self, methods: Sequence[str]) -> None:
        if not callable(self.score_func):
            raise TypeError(
                "score_func must be a function of (X, y), such as "
                f"skfwer.scores.f_classif; got {self.score_func!r}."
            )
        check_choice("method", self.method, [*methods, "permutation"])
        check_choice(
            "pvalue_method", self.pvalue_method, ["auto", "nominal", "corrected"]
        )
        options = Options(
            self.method,
            self.pvalue_method,
            check_choice("alternative", self.alternative, SIDES),
            check_flag("per_class", self.per_class),
            weighs_by_variance(getattr(self, "feature_weights", None)),
        )
        hypothesis_test(self.score_func).check_options(options)
        check_n_permutations(self.n_permutations)
        check_random_state(self.random_state)
        check_n_jobs(self.n_jobs)
        if check_flag("verbose", self.verbose) and self.method == "permutation":
            import_tqdm()

    @contextmanager
    def _all_or_nothing(self, X: Any) -> Iterator[None]:
        before = dict(vars(self))
        try:
            with columns_known_as(column_names(X)), np.errstate(under="ignore"):
                yield
        except BaseException:
            self.__dict__ = before
            raise

    def _read(self, X: Any, *, reset: bool, **by_row: Any) -> Any:
        warn_if_reordered(X, **by_row)
        columns = hypothesis_test(self.score_func).read_features(X)
        self._check_columns(X if hasattr(X, "columns") else columns, reset=reset)
        self._saw_categories = isinstance(columns, MixedColumns)
        return columns

    def _shuffler(self, study: Study, cache: Cache) -> Shuffler | None:
        if self.method != "permutation":
            return None
        lead = study.by_feature[0].test
        shuffles = lead.shuffles(int(self.n_permutations), draw_seed(self.random_state))
        level = study.level if self.pvalue_method == "corrected" else None
        # Only an integer gives the same shuffles again.
        cached = cache.cached if isinstance(self.random_state, Integral) else None

        def permutation_test(of_pairs: bool) -> PermutationTest:
            parts = study.parts if of_pairs else study.by_feature
            shuffled = Shuffled(
                parts, level, study.test_weights if of_pairs else study.weights
            )
            return PermutationTest(
                shuffled,
                lead.n_renamings,
                shuffles,
                cached,
                self.n_jobs,
                bool(self.verbose),
            )

        return permutation_test

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrated(state))

    def _record_pvalues(self, evidence: Evidence) -> None:
        # Copied, since a cache may map them read-only.
        observed, pvalues = evidence.observed, evidence.pvalues
        s = evidence.n_features
        self.scores_ = np.array(observed.statistics[evidence.best])
        self.pvalues_ = np.array(evidence.feature_pvalues)
        self.nominal_pvalues_ = np.array(least_of_targets(observed.pvalues, s))
        self.targets_ = evidence.targets
        self.target_pvalues_ = np.array(pvalues.values).reshape(-1, s)
        self.pvalue_method_, self.inflation_ = pvalues.method, float(pvalues.inflation)
        for doubt in evidence.doubts:
            warn(doubt)
        if n_missing := np.isnan(self.pvalues_).sum():
            warn(
                f"{evidence.test.name} returned NaN for {n_missing} of "
                f"{len(self.pvalues_)} p-values. Those features are not selected."
            )
