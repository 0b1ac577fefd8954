"""How likely each row's y would be in any other row, given the covariates.

In an exponential family the log likelihood of the y of row j in row i is, up to terms that no
permutation changes,

    L(i, j) = parameters[i] . statistics[j].

- Classes: the log odds of the multinomial model, against the indicators of the classes.
- A number: a normal model of an increasing function of it, which starts as its normal scores.
  The variance follows the covariates too. The rival model of `_design/noise.py` is taken where
  it makes y likelier: skewed noise that is added to a mean is normal on no scale.
- Survival: a Cox model of the events, and another of the censoring.
- Several targets: their joint classes if those are few, or else a multivariate normal model.

References
----------
Berrett, T. B., Wang, Y., Barber, R. F. and Samworth, R. J. (2020). The conditional permutation
test for independence while controlling for confounders. Journal of the Royal Statistical
Society, Series B 82, 175-197.
"""

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import special

from skfwer._compute.confounders import Confounders, WeightedFit
from skfwer._compute.regression import variance_trend
from skfwer._design.adjustment import CovariateModel, best_model, nested_f_test
from skfwer._design.covariates import normal_scores
from skfwer._design.cox import CoxFit, fit_cox
from skfwer._design.design import Design
from skfwer._design.noise import AddedNoise
from skfwer._input.columns import number_rows
from skfwer._input.target import Classes, Numbers

# These change results.

# The p-value below which a curve is modelled. It is lenient, since a needless term costs a
# little power, and a missing one costs the guarantee. A changing variance is always modelled:
# a test missed one that more than doubled the error rate.
_LIKELY = 0.05
_MAX_JOINT_CLASSES = 8
_MIN_VARIANCE = 1e-6  # of that of y, which keeps the odds finite
_MIN_FREE_SHARE = 0.05  # of a row that the terms fit almost exactly
_EVENTS_PER_TERM = 4  # in each period of a Cox model; fewer would mostly fit noise
_MAX_PERIODS = 4
_N_ROUNDS = 4  # of fitting the mean and the variance in turn
_N_QUANTILES = 8  # that stand for each row's normal distribution
_N_PAIRINGS = 16  # of the rows, on which two models are compared


class Likelihood(Protocol):
    @property
    def positions(self) -> NDArray:
        """(n_rows, any). Rows that are about 1 apart in these exchange their y easily."""

    def gain(
        self, first: NDArray, second: NDArray, of_first: NDArray, of_second: NDArray
    ) -> NDArray:
        """Return the rise in L if each first row swaps its y with the second.

        `of_first` and `of_second` say whose y they hold, with a column for each draw.
        """


class ExponentialFamily(NamedTuple):
    parameters: NDArray  # (n_rows, n_terms), as are the statistics
    statistics: NDArray
    positions: NDArray

    def gain(
        self, first: NDArray, second: NDArray, of_first: NDArray, of_second: NDArray
    ) -> NDArray:
        differences = self.parameters[first] - self.parameters[second]
        gained = self.statistics.take(of_second, axis=0)
        gained -= self.statistics.take(of_first, axis=0)
        return (gained @ differences[..., None])[..., 0]


def likelihood_of(models: list[CovariateModel], design: Design) -> Likelihood:
    """The models are those of the targets, whose rows are permuted together."""
    model = models[0]
    if len(models) > 1:
        codes = np.column_stack([number_rows(each.y.values) for each in models])
        joint = number_rows(codes)
        # Classes that are each set against the rest are no more than their targets.
        if joint.max() >= max(_MAX_JOINT_CLASSES, len(models)):
            return _of_numbers(models, design)
        model = best_model(Classes(np.arange(joint.max() + 1), joint), design)
    if model.cox:
        return _of_survival(model.cox, model.confounders)
    return _of_classes(model) if model.classes else _of_numbers(models, design)


def _of_classes(model: CovariateModel) -> Likelihood:
    probabilities = np.column_stack([each.probability for each in model.class_models])
    indicators = np.column_stack([each.inside for each in model.class_models])
    if len(model.class_models) == 1:
        first = 1 - probabilities
    else:
        first = probabilities[:, :1]
        probabilities = probabilities[:, 1:]
        indicators = indicators[:, 1:]
    tiny = np.finfo(float).tiny  # for a class that a stratum lacks
    log_odds = np.log(np.maximum(probabilities, tiny)) - np.log(np.maximum(first, tiny))
    # The odds of many classes move together, in no more ways than there are covariates.
    log_odds = _strata_alone(model.confounders).remove(log_odds)
    _, lengths, directions = np.linalg.svd(log_odds, full_matrices=False)
    directions = directions[lengths >= 1e-6 * lengths[0]].T
    parameters = log_odds @ directions
    return ExponentialFamily(parameters, indicators @ directions, parameters)


def _of_numbers(models: list[CovariateModel], design: Design) -> Likelihood:
    terms = _terms_for(models, design)
    normal = _normal_model(models, terms)
    if any(isinstance(each.y, Classes) for each in models):
        return normal
    values = np.hstack([each.y.columns() for each in models])
    added = AddedNoise.of(_uncorrelated(values, terms), terms)
    return max(normal, added, key=lambda each: _fit_by_pairs(each, terms.strata))


def _fit_by_pairs(likelihood: Likelihood, strata: NDArray) -> float:
    """Sum the log probabilities that pairs of rows hold their y in the order seen.

    Unlike a density of y, that does not depend on the scale on which a model takes y.
    """
    rng = np.random.default_rng(0)
    total = 0.0
    for _ in range(_N_PAIRINGS):
        order = np.lexsort([rng.random(len(strata)), strata])
        at = np.flatnonzero(np.diff(strata[order]) == 0)
        first = order[at]
        second = order[at + 1]
        gain = likelihood.gain(first, second, first[:, None], second[:, None])
        total += special.log_expit(-gain).sum()
    return total


def _uncorrelated(values: NDArray, terms: Confounders) -> NDArray:
    """Turn several targets to the axes along which their residuals are uncorrelated."""
    residuals = terms.remove(values)
    return values @ np.linalg.eigh(residuals.T @ residuals)[1]


def _normal_model(models: list[CovariateModel], confounders: Confounders) -> Likelihood:
    columns = [
        each.y.columns()[:, 1:]
        if isinstance(each.y, Classes)
        else _latent(each.y, confounders)
        for each in models
    ]
    values = _uncorrelated(np.column_stack(columns), confounders)
    fits = [_Normal.of(column, confounders, _N_ROUNDS) for column in values.T]
    means, precisions = map(np.column_stack, zip(*fits, strict=True))
    parameters = np.hstack([means * precisions, -precisions / 2])
    positions = means * np.sqrt(np.median(precisions, axis=0))
    return ExponentialFamily(parameters, np.hstack([values, values**2]), positions)


def _terms_for(models: list[CovariateModel], design: Design) -> Confounders:
    """Take those of the test, or splines if the normal scores of y are likely to need them."""
    own = min(
        (model.confounders for model in models), key=lambda each: each.df_residual
    )
    linear = design.covariates.confounders(design.n_rows)
    curved = design.covariates.with_splines(linear.df_residual).confounders(
        design.n_rows
    )
    if not 1 < curved.df_residual < own.df_residual:
        return own
    scores = np.column_stack([normal_scores(model.y.values) for model in models])
    return curved if nested_f_test(scores, own, curved) < _LIKELY else own


class _Normal(NamedTuple):
    """A normal distribution for each row."""

    mean: NDArray
    precision: NDArray

    @classmethod
    def of(cls, values: NDArray, terms: Confounders, n_rounds: int) -> "_Normal":
        fit = cls(values, np.ones(len(values)))
        for _ in range(n_rounds):
            fit = fit.refitted(values, terms)
        return fit

    def refitted(self, values: NDArray, terms: Confounders) -> "_Normal":
        """Fit the mean by weighted least squares, and the log variance to what that leaves."""
        weighted = WeightedFit(terms, self.precision / self.precision.mean())
        residuals = weighted.residuals(values[:, None])[:, 0]
        squares = residuals**2 / np.maximum(1 - weighted.leverages, _MIN_FREE_SHARE)
        squares = np.maximum(
            squares, _MIN_VARIANCE * values.var() + np.finfo(float).tiny
        )
        trend = variance_trend(terms, squares / squares.mean())
        is_used = terms.sizes[terms.strata] > 1
        variances = trend * np.mean((squares / trend)[is_used])
        return _Normal(values - residuals, 1 / variances)


def _latent(y: Numbers, terms: Confounders) -> NDArray:
    """Return the increasing function of y on which the covariates act by adding up.

    Its values are the quantiles of the fitted model's own mixture of normal distributions.
    """
    values = normal_scores(y.values)
    shares = special.ndtr(values)
    grid = normal_scores(np.arange(_N_QUANTILES))
    fit = _Normal(values, np.ones(len(values)))
    for _ in range(_N_ROUNDS):
        fit = fit.refitted(values, terms)
        mixture = (
            fit.mean[:, None] + grid / grid.std() / np.sqrt(fit.precision)[:, None]
        )
        ordered = np.sort(mixture, axis=None)
        values = np.interp(
            shares * len(ordered) - 0.5, np.arange(len(ordered)), ordered
        )
    return values - values.mean()


def _of_survival(of_events: CoxFit, confounders: Confounders) -> Likelihood:
    """A hazard h = exp(eta) h0 gives the log likelihood event eta - exp(eta) H0(time).

    Each period of time has an eta of its own, if there are events enough. With one for all,
    the draws vary too little where a covariate widens the spread of the times.
    """
    y = of_events.target
    fits = [of_events]
    n_terms = max(confounders.basis.rank, 1)
    n_periods = min(int(y.event.sum()) // (_EVENTS_PER_TERM * n_terms), _MAX_PERIODS)
    if n_periods > 1:
        ranks = np.unique(y.time, return_inverse=True)[1]
        ends = np.quantile(ranks[y.event > 0], np.arange(1, n_periods) / n_periods)
        period = np.searchsorted(ends, ranks)
        events = (
            y.event * (period == number) for number in np.unique(period[y.event > 0])
        )
        fits = [fit_cox(confounders, replace(y, event=each)) for each in events]
    if not y.event.all():
        fits.append(fit_cox(confounders, replace(y, event=1 - y.event)))
    parameters = [each for fit in fits for each in (fit.log_risk, -fit.risk)]
    statistics = [
        each for fit in fits for each in (fit.target.event, fit.expected / fit.risk)
    ]
    positions = [fit.log_risk for fit in fits]
    return ExponentialFamily(*map(np.column_stack, (parameters, statistics, positions)))


def _strata_alone(confounders: Confounders) -> Confounders:
    return Confounders.of(confounders.strata, np.empty((len(confounders.strata), 0)))
