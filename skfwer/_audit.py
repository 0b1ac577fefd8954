"""Measure a selector's error rate on the user's own X."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.stats import binomtest
from sklearn.feature_selection import SelectFdr, SelectFwe

from skfwer._data.frames import column_names
from skfwer._data.matrix import columns_known_as
from skfwer._design.shuffles import draw_seed
from skfwer._selectors.base import BaseSelector
from skfwer._selectors.outcome import is_open_to
from skfwer._selectors.refit import Refit
from skfwer._utils.modules import exported_from
from skfwer._utils.parameters import (
    check_alpha,
    check_flag,
    check_n_jobs,
    check_n_permutations,
    check_random_state,
)
from skfwer._utils.processes import process_map, progress


# Users' pickles name this class by this module, so neither may move.
@dataclass(frozen=True, eq=False)
class AuditResult:
    """How often the promise failed on shuffled y. Printing it gives the verdict."""

    rate: float
    confidence_interval: tuple[float, float]
    alpha: float
    n_selected: np.ndarray = field(repr=False)
    _verdict: str = field(repr=False)

    def __str__(self) -> str:
        return self._verdict


@exported_from("skfwer")
def audit_error_rate(
    selector: Any,
    X: Any,
    y: Any,
    *,
    groups: Any = None,
    covariates: Any = None,
    n_permutations: int = 200,
    random_state: Any = None,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> AuditResult:
    """Check whether a selector keeps its promise on these data.

    A clone is fitted on shuffles of y. Every feature is then useless, so each selection
    is false, while X keeps its own distributions and dependence.

    Parameters
    ----------
    selector : SelectKFWER, SelectFDP, SelectFwe or SelectFdr
        It is not changed. `SelectKFWER` fails when it rejects k or more features, and
        the others when they reject any. A top-up to `min_features` is not counted.
    X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
        The features.
    y : array-like of shape (n_samples,)
        The target.
    groups, covariates : array-like, default=None
        As in `SelectKFWER.fit`. y is then shuffled between or within groups, and among
        rows that share their factors or, with a numeric covariate, have a similar
        predicted y. scikit-learn's selectors get those shuffles, but not the arguments.
    n_permutations : int, default=200
        The number of shuffles, each of which costs up to one `fit`.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the shuffles, and those inside a permutation selector.
    n_jobs : int, default=None
        The number of fits to run at once.
    verbose : bool, default=False
        Show a progress bar. Needs tqdm.

    Returns
    -------
    result : object
        Frozen, with `rate` (the share of shuffles that failed), its exact binomial 95%
        `confidence_interval`, the selector's `alpha`, and `n_selected` for each
        shuffle. Printing it says whether the rate is compatible with alpha.

    Notes
    -----
    A pass is no proof. The audit sees only the case where all features are useless.
    Shuffling also erases two causes of false selections: a spread that differs between
    classes, and any dependence between rows that `groups` does not name.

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
    smallest_failure, alpha = _promise_of(selector)
    n_shuffles = check_n_permutations(n_permutations)
    check_random_state(random_state)
    check_n_jobs(n_jobs)
    if y is None:
        raise ValueError("The audit shuffles y, so y cannot be None.")
    names = column_names(X)
    with columns_known_as(names), np.errstate(under="ignore"):
        refit = Refit.prepared(
            selector, X, y, groups, covariates, draw_seed(random_state)
        )

    n_selected = np.zeros(n_shuffles, dtype=int)
    n_failures, corrects = 0, True
    shown = check_flag("verbose", verbose)
    with progress(n_shuffles, shown=shown) as advance, columns_known_as(names):
        refits = process_map(refit, range(n_shuffles), n_jobs)
        for b, (rejected, corrected) in enumerate(refits):
            corrects &= corrected
            n_selected[b] = rejected.sum()
            n_failures += int(n_selected[b] >= min(smallest_failure, len(rejected)))
            advance(1)

    low, high = binomtest(n_failures, n_shuffles).proportion_ci(0.95, "exact")
    rate = n_failures / n_shuffles
    judgement = f"compatible with alpha={alpha:g}"
    if low > alpha:
        judgement = f"not {judgement}: {_advice(selector, corrects)}"
    verdict = (
        f"The promise failed in {n_failures} of {n_shuffles} shuffles, a rate of "
        f"{rate:.3g} (95% interval {low:.2g} to {high:.2g}), which is {judgement}."
    )
    return AuditResult(rate, (float(low), float(high)), alpha, n_selected, verdict)


def _promise_of(selector: Any) -> tuple[int, float]:
    """Return how many selections make a failure when all are false, and alpha."""
    if isinstance(selector, BaseSelector):
        rate = selector._check_parameters()
        return rate.smallest_failure, rate.alpha
    if isinstance(selector, SelectFwe | SelectFdr):
        return 1, check_alpha(selector.alpha)
    raise TypeError(
        "selector must be a SelectKFWER, SelectFDP, SelectFwe or SelectFdr, which promise "
        f"an error rate; got {selector!r}."
    )


def _advice(selector: Any, corrects: bool) -> str:
    """`corrects` says whether every refit corrected its p-values already."""
    if not isinstance(selector, BaseSelector):
        return f"use skfwer.{'SelectFDP' if isinstance(selector, SelectFdr) else 'SelectKFWER'}"
    if selector.method == "permutation":
        return (
            "permutations are exact here unless score_func is random or keeps state, so "
            "repeat the audit with a larger n_permutations"
        )
    remedies = ["method='stepdown'"] if selector.method == "guo-romano" else []
    if is_open_to(selector, method="permutation"):
        remedies.append("method='permutation'")
    if not corrects and is_open_to(selector, pvalue_method="corrected"):
        remedies.append("pvalue_method='corrected'")
    if len(remedies) < 2:
        remedies.append("a score_func that suits these data")
    return f"use {', or '.join(remedies)}"
