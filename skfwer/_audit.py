"""Measure a selector's error rate on the user's own X, by fitting it on permutations of y."""

from collections import ChainMap
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.stats import binomtest
from sklearn import config_context
from sklearn.base import BaseEstimator, clone
from sklearn.feature_selection import SelectFdr, SelectFwe
from sklearn.pipeline import Pipeline

from skfwer._analysis.record import PValues
from skfwer._analysis.routes import analyse, choose_family
from skfwer._compute.inputs import Inputs, opened
from skfwer._compute.processes import Progress, for_workers, process_map
from skfwer._design.adjustment import best_model
from skfwer._design.design import read_design
from skfwer._family.choice import make_family
from skfwer._input.columns import column_names, is_dask_frame, native
from skfwer._input.features import MixedColumns, as_matrix
from skfwer._input.frames import take_rows
from skfwer._input.matrix import columns_known_as
from skfwer._input.misread.index import warn_if_reordered
from skfwer._input.target import RawTarget, read_complete
from skfwer._permutation.schemes import PermutationScheme, draw_seed, permutations_from
from skfwer._selectors.selectors import BaseSelector
from skfwer._validation import (
    RandomStateLike,
    check_alpha,
    check_flag,
    check_n_jobs,
    check_n_permutations,
    check_random_state,
)
from skfwer._warnings import warnings_ignored
from skfwer.scores._maker import Options
from skfwer.scores._registry import maker_of

_SELECTORS = BaseSelector, SelectFwe, SelectFdr

# These change results.

# Keeps these permutations apart from those of a selector with the same seed.
_SPAWN_KEY = 2006


# Users' pickles name this class by this module, so neither may move.
@dataclass(frozen=True, eq=False)
class AuditResult:
    """How often the guarantee failed on permuted y. Printing it gives the verdict."""

    rate: float
    confidence_interval: tuple[float, float]
    alpha: float
    n_selected: NDArray = field(repr=False)
    _verdict: str = field(repr=False)

    def __str__(self) -> str:
        return self._verdict


def audit_error_rate(
    selector: BaseEstimator,
    X: Any,
    y: Any,
    *,
    groups: Any = None,
    covariates: Any = None,
    n_permutations: int = 200,
    random_state: RandomStateLike = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> AuditResult:
    """Check whether a selector keeps its guarantee on these data.

    A clone is fitted on permutations of y. Every feature is then null, so each selection
    is a false positive, while X keeps its own distributions and dependence.

    Parameters
    ----------
    selector : SelectKFWER, SelectFDP, SelectFwe, SelectFdr or Pipeline
        It is not changed. `SelectKFWER` fails when it rejects k or more features, and
        the others when they reject any. A top-up to `min_features` is not counted. Of a
        Pipeline, every step up to its last such selector is fitted again, which exposes
        a step that leaks y into X, such as `TargetEncoder`.
    X : {array-like, sparse matrix, Dask array or frame} of shape (n_samples, n_features)
        The features.
    y : array-like of shape (n_samples,)
        The target.
    groups, covariates : array-like, default=None
        As in `SelectKFWER.fit`. y is then permuted between or within groups, among rows
        that share their factors, and by its model given the numeric covariates.
        scikit-learn's selectors get those permutations, but not the arguments.
    n_permutations : int, default=200
        The number of permutations, each of which costs up to one `fit`.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the permutations, and those inside a permutation selector.
    n_jobs : int, default=None
        The number of fits to run at once. Those on a Dask frame run one by one, on its
        scheduler.
    verbose : bool, default=False
        Show a progress bar. Needs tqdm.

    Returns
    -------
    result : object
        Frozen, with `rate` (the share of permutations that failed), its exact binomial 95%
        `confidence_interval`, the selector's `alpha`, and `n_selected` for each
        permutation. Printing it says whether the rate is compatible with alpha.

    Notes
    -----
    A pass is no proof. The audit sees only the case where all features are null.
    Permuting also erases two causes of false positives: a variance that differs between
    classes, and any dependence between rows that `groups` does not name.

    References
    ----------
    Westfall, P. H. and Young, S. S. (1993). Resampling-Based Multiple Testing. Wiley.

    Examples
    --------
    >>> import numpy as np
    >>> from skfwer import SelectKFWER, audit_error_rate
    >>> X = np.random.default_rng(0).lognormal(size=(200, 500))
    >>> y = np.arange(200) < 20
    >>> unchecked = SelectKFWER(pvalue_method="nominal")
    >>> audit = audit_error_rate(unchecked, X, y, random_state=0)
    >>> audit.confidence_interval[0] > audit.alpha
    True
    """
    steps = _steps_up_to_selector(selector)
    last = steps[-1] if isinstance(steps, Pipeline) else steps
    if isinstance(last, BaseSelector):
        maker_of(last.score_func).check_auditable()
        smallest_failure = last._error_rate().smallest_failure
        alpha = last._settings().rate.alpha
    else:
        smallest_failure = 1
        alpha = check_alpha(last.alpha)
    count = check_n_permutations(n_permutations)
    shown = check_flag("verbose", verbose)
    check_random_state(random_state)
    check_n_jobs(n_jobs)
    if y is None:
        raise ValueError("The audit permutes y, so y cannot be None.")

    X = native(X)
    if is_dask_frame(X):
        if not isinstance(steps, BaseSelector):  # other steps would gather it each time
            raise TypeError(
                "The audit takes a Dask DataFrame only for a selector of skfwer's alone."
            )
        n_jobs = None  # Dask runs each fit in parallel
    n_selected = np.zeros(count, dtype=int)
    n_failures = 0
    always_corrected = True
    progress = Progress(count, shown=shown)
    seed = draw_seed(random_state)
    with (
        columns_known_as(column_names(X)),
        np.errstate(under="ignore"),
        closing(progress),
        opened(X, y=y, groups=groups, covariates=covariates) as inputs,
    ):
        refit_class = _Reanalysis if isinstance(steps, BaseSelector) else _Refit
        refit = refit_class(steps, inputs, seed)
        refits = process_map(refit, range(count), n_jobs)
        for number, (rejected, corrected) in enumerate(refits):
            always_corrected &= corrected
            n_selected[number] = rejected.sum()
            n_failures += int(rejected.sum() >= min(smallest_failure, len(rejected)))
            progress.advance(1)

    low, high = binomtest(n_failures, count).proportion_ci(0.95, "exact")
    judgement = f"compatible with alpha={alpha:g}"
    if low > alpha:
        judgement = f"not {judgement}: {_advice(last, always_corrected)}"
        if last is not steps:
            judgement += (
                "; and first make sure that no earlier step uses y, as TargetEncoder or a"
                " sampler does"
            )
    rate = n_failures / count
    verdict = (
        f"The guarantee failed in {n_failures} of {count} permutations, a rate of "
        f"{rate:.3g} (95% interval {low:.2g} to {high:.2g}), which is {judgement}."
    )
    return AuditResult(rate, (float(low), float(high)), alpha, n_selected, verdict)


def _steps_up_to_selector(estimator: BaseEstimator) -> BaseEstimator:
    """Return the selector, or a flat Pipeline that ends in it."""
    if isinstance(estimator, _SELECTORS):
        return estimator
    steps = list(estimator.steps) if isinstance(estimator, Pipeline) else []
    while steps and not isinstance(steps[-1][1], _SELECTORS):
        name, step = steps.pop()
        if isinstance(step, Pipeline):
            steps += [(f"{name}-{inner}", each) for inner, each in step.steps]
    if not steps:
        raise TypeError(
            "selector must be a SelectKFWER, SelectFDP, SelectFwe or SelectFdr, which control "
            f"an error rate, or a Pipeline that has one; got {estimator!r}."
        )
    return type(estimator)(steps) if steps[1:] else steps[0][1]


def _permutation(
    scheme: PermutationScheme, seed: int, number: int
) -> tuple[NDArray, np.random.Generator]:
    """Also return the generator, from which a permutation selector draws its own."""
    sequence = np.random.SeedSequence(seed, spawn_key=(_SPAWN_KEY, number))
    rng = np.random.default_rng(sequence)
    n_rows = len(scheme.target.values)
    if scheme.blocks is None:
        return rng.permutation(n_rows), rng
    if scheme.exact:
        return permutations_from(rng.random(n_rows), scheme.blocks), rng
    return scheme.at_random(1, draw_seed(rng)).rows(slice(0, 1))[0], rng


class _Reanalysis:
    """Runs the analysis of one of our selectors on permuted y, with X read and checked once."""

    def __init__(self, selector: BaseSelector, inputs: Inputs, seed: int) -> None:
        self.settings = replace(selector._settings(), memory=None, verbose=False)
        data = clone(selector)._read(inputs, self.settings).data
        # Permutations within groups leave no order of the repeated measures.
        design = data.design and replace(data.design, repeated_measures=False)
        matrix = data.X if isinstance(data.X, MixedColumns) else for_workers(data.X)
        if isinstance(matrix, MixedColumns):
            matrix = replace(matrix, numeric=for_workers(matrix.numeric))
        absence = data.absence and data.absence._replace(X=for_workers(data.absence.X))
        self.data = replace(data, X=matrix, design=design, absence=absence)
        self.seed = seed
        self.known: dict = {}
        with warnings_ignored():
            family = make_family(self.data)
            self.scheme = family.scheme
            # The check gives the same for every permutation, unless X has NaN or a trend is
            # fitted. Running it once makes the audit 4.5 times faster.
            checks = (
                selector.pvalue_method == "auto" and selector.method != "permutation"
            )
            if checks and family.scheme.exact:
                analysis = analyse(family, self.settings, self.known)
                if analysis.nominal.n_observed.min() < family.n_rows:
                    self.known = {}

    def __call__(self, number: int) -> tuple[NDArray, bool]:
        """Return what this permutation rejects, and whether the p-values were corrected."""
        rows, rng = _permutation(self.scheme, self.seed, number)
        with warnings_ignored(), np.errstate(under="ignore"):
            y = self.data.y and self.data.y.take(rows)
            family = choose_family(replace(self.data, y=y))
            design = family.data.design
            known = None if design and design.repeated_measures else self.known
            settings = replace(self.settings, random_state=rng)
            analysis = analyse(family, settings, ChainMap({}, known) if known else None)
        return analysis.decision.rejected, analysis.kind is PValues.CORRECTED


class _Refit:
    """Fits a clone of a Pipeline, or of one of scikit-learn's selectors, on permuted y."""

    def __init__(self, estimator: BaseEstimator, inputs: Inputs, seed: int) -> None:
        X, y, groups, covariates, _ = inputs
        warn_if_reordered(inputs.indexes)
        self.estimator = estimator
        self.seed = seed
        self.X = for_workers(X if isinstance(estimator, Pipeline) else as_matrix(X))
        n_rows = self.X.shape[0] if hasattr(self.X, "shape") else len(self.X)
        column = read_complete(y, n_rows)
        design, averaged = read_design(
            column, groups, covariates, n_rows, as_written=False
        )
        self.y = (averaged or column).values
        # Only the user's own container holds the order of categories.
        self.categories = None
        if column.categorical:
            rows = (
                np.arange(n_rows)
                if design.averaged_into is None
                else design.averaged_into
            )
            first_rows = np.unique(rows, return_index=True)[1]
            self.categories = take_rows(getattr(y, "array", y), first_rows)
        self.averaged_into = design.averaged_into
        target = RawTarget(self.y)
        self.scheme = PermutationScheme(target)
        if design.adjusts:
            model = best_model(target.as_guessed(), design)
            self.scheme = PermutationScheme.given(target, [model], design)
        self.arguments = {"groups": groups, "covariates": covariates}

    def __call__(self, number: int) -> tuple[NDArray, bool]:
        rows, rng = _permutation(self.scheme, self.seed, number)
        if self.averaged_into is not None:
            rows = rows[self.averaged_into]
        y = (
            self.y[rows]
            if self.categories is None
            else take_rows(self.categories, rows)
        )
        estimator = clone(self.estimator)
        is_pipeline = isinstance(estimator, Pipeline)
        name, selector = estimator.steps[-1] if is_pipeline else ("", estimator)
        routed = {}
        if isinstance(selector, BaseSelector):
            selector.set_params(random_state=rng, memory=None, verbose=False)
            routed = {f"{name}__{key}": each for key, each in self.arguments.items()}
        with warnings_ignored(), config_context(enable_metadata_routing=False):
            try:
                estimator.fit(self.X, y, **routed)
            except ValueError as error:
                if not (is_pipeline and _ran_out_of_columns(estimator, error)):
                    raise
                return np.zeros(1, dtype=bool), False
        if isinstance(selector, BaseSelector):
            return selector.rejected_, selector.pvalue_method_ == "corrected"
        return selector.get_support(), False


def _ran_out_of_columns(pipeline: Pipeline, error: ValueError) -> bool:
    """Whether an earlier step has kept nothing, which counts as no selection."""
    for _, step in pipeline.steps[:-1]:
        with suppress(AttributeError):  # it is no selector, or is not fitted
            if not step.get_support().any():
                return True
    return "0 feature(s)" in str(error)


def _advice(selector: BaseEstimator, always_corrected: bool) -> str:
    if not isinstance(selector, BaseSelector):
        return f"use skfwer.{'SelectFDP' if isinstance(selector, SelectFdr) else 'SelectKFWER'}"
    if selector.method == "permutation":
        return "it is exact if score_func keeps no state, so raise n_permutations here"
    maker = maker_of(selector.score_func)
    remedies = ["method='stepdown'"] if selector.method == "guo-romano" else []
    if not maker.why_refused(Options(method="permutation")):
        remedies.append("method='permutation'")
    if not always_corrected and not maker.info.user_defined:
        remedies.append("pvalue_method='corrected'")
    if len(remedies) < 2:
        remedies.append("a score_func that suits these data")
    return f"use {', or '.join(remedies)}"
