"""Model y given the confounders: what they leave of it, and how that may be permuted.

Numeric covariates act linearly, unless a spline explains y better. X has no say in that choice,
so it spends nothing of the guarantee.

If the confounders are constant within blocks, as factors are, permuting y within those is
exact. Otherwise the residuals of y are permuted among rows with a similar predicted y, and
the confounders are fitted again. That is the scheme of Freedman and Lane with the roles of x
and y exchanged, and it is approximate.

References
----------
Freedman, D. and Lane, D. (1983). A nonstochastic interpretation of reported significance
levels. Journal of Business and Economic Statistics 1, 292-298.

Winkler, A. M., Ridgway, G. R., Webster, M. A., Smith, S. M. and Nichols, T. E. (2014).
Permutation inference for the general linear model. NeuroImage 92, 381-397.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from skfwer._compute.confounders import Confounders
from skfwer._compute.moments import unit_columns
from skfwer._compute.regression import variance_trend
from skfwer._compute.tails import f_test
from skfwer._design.covariates import Covariates, normal_scores
from skfwer._design.cox import fit_cox
from skfwer._design.design import Design
from skfwer._design.models import Fitted, fit_classes
from skfwer._input.columns import number_rows, varies_within
from skfwer._input.target import Classes, Numbers, Survival, Target

Shape = Literal["linear", "spline", "interactions"]


# These change results.

CURVED = 0.01  # the p-value below which a spline explains y better than a line
_HETEROSCEDASTIC = 1e-3  # stricter, since standardising y gives up the estimates' units
# Blocks of similar rows: smaller ones would cost power, and more of them have mended nothing.
_MIN_BLOCK = 15
_MAX_BLOCKS = 32
TINY_CLASS = 4  # effective rows; with fewer, permuted residuals erred in simulations
_MAX_JOINT_CLASSES = 12  # in one multinomial model, whose cost grows with their square
# Smaller ones, such as pairs, make a likelihood ratio up to twice too large.
_MIN_STRATUM = 10
# For each term: on fewer, covariates can separate the classes by luck.
_ROWS_TO_SEPARATE = 5


class ClassModel(NamedTuple):
    inside: NDArray  # whether each row is in the class
    probability: NDArray
    converged: bool


@dataclass(frozen=True)
class CovariateModel:
    y: Target  # as it was given
    target: Target  # as it is tested: for a Cox model, its martingale residuals
    shape: Shape
    confounders: Confounders
    y_basis: NDArray  # orthonormal, for what the confounders leave of the target
    blocks: NDArray  # y is permuted within these
    exact: bool  # whether the confounders are constant in each block
    cox: Fitted | None = None
    variance_standardised: bool = False
    whole_y: NDArray | None = None  # a basis to permute in place of the residuals

    @classmethod
    def of(
        cls, y: Target, design: Design, shape: Shape, covariates: Covariates
    ) -> "CovariateModel":
        confounders = covariates.confounders(design.n_rows)
        target = y
        cox = None
        if isinstance(y, Survival) and design.has_covariates:
            cox = fit_cox(confounders, y)
            target = replace(y, values=y.event - cox.expected)
        columns = target.columns()
        y_basis = confounders.basis_beyond(columns)
        # It points as y does, or as the second of two classes.
        if y_basis.shape[1] == 1:
            y_basis = _pointing(y_basis, confounders.remove(columns[:, -1:]))
        # The variance of a martingale residual is the expected events, so those tell rows
        # apart.
        guide = cox.expected[:, None] if cox else columns
        blocks, exact = _blocks(covariates, confounders, guide)
        return cls(y, target, shape, confounders, y_basis, blocks, exact, cox)

    @cached_property
    def classes(self) -> Classes | None:
        """Two values are two classes, whatever the score."""
        if isinstance(self.target, Classes):
            return self.target
        values, codes = np.unique(self.target.values, return_inverse=True)
        return Classes(values, codes) if len(values) == 2 and not self.cox else None

    @cached_property
    def fitted(self) -> Fitted | None:
        """The model of y, if that is not least squares."""
        most = 2 if self.exact else _MAX_JOINT_CLASSES
        if self.classes and len(self.classes.labels) <= most:
            return fit_classes(self.confounders, self.classes.columns())
        return self.cox

    @cached_property
    def class_models(self) -> list[ClassModel]:
        """A model of each class, but for the first of two."""
        if self.classes is None:
            return []
        models = []
        for code, inside in enumerate(self.classes.indicators()):
            if self.fitted:
                fit = self.fitted
                column = code
            else:
                against_rest = np.c_[~inside, inside].astype(float)
                fit = fit_classes(self.confounders, against_rest)
                column = 1
            models.append(ClassModel(inside, fit.expected[:, column], fit.converged))
        return models[1:] if len(models) == 2 else models

    def permuted_bases(self, permutations: NDArray) -> NDArray:
        """Permute the residuals of y, and refit: an array of (df, permutations, rows)."""
        source = self.y_basis if self.whole_y is None else self.whole_y
        bases = source.T.take(permutations, axis=1)
        if self.exact:
            return bases
        left = self.confounders.remove(bases.reshape(-1, bases.shape[-1]).T)
        left = left.T.reshape(bases.shape).transpose(1, 2, 0)
        refitted, triangles = np.linalg.qr(left)
        # QR may flip a vector, whose sign a one-sided test needs.
        refitted *= np.copysign(1, np.einsum("bkk->bk", triangles))[:, None]
        return refitted.transpose(2, 0, 1)

    def extends(self, simpler: "CovariateModel") -> bool:
        """Whether it has more terms than that, and still leaves a test of all of y."""
        df = simpler.y_basis.shape[1]
        has_more = df < self.confounders.df_residual < simpler.confounders.df_residual
        return has_more and self.y_basis.shape[1] == df


def choose_model(y: Target, design: Design, *, for_ranks: bool) -> CovariateModel:
    """Ranks are never linear in a covariate, so they always get the spline."""
    model = CovariateModel.of(y, design, "linear", design.covariates)
    _refuse_if_untestable(model)
    if design.interactions:
        model = richest_model(y, design)
    elif design.purpose != "nominal" and not model.exact:
        covariates = design.covariates.with_splines(model.confounders.df_residual)
        spline = CovariateModel.of(y, design, "spline", covariates)
        if spline.extends(model) and (for_ranks or _is_better(spline, model)):
            model = spline
    permutes_residuals = design.purpose == "permutation" and not model.exact
    if permutes_residuals and not design.repeated_measures:
        return _permutable(model, design)
    return model


def richest_model(y: Target, design: Design) -> CovariateModel:
    df_residual = design.covariates.confounders(design.n_rows).df_residual
    covariates = design.covariates.with_interactions(df_residual)
    return CovariateModel.of(y, design, "interactions", covariates)


def blocks_for(design: Design, y: NDArray) -> NDArray:
    """Return the blocks within which to permute these columns, if no one score models them."""
    linear = design.covariates.confounders(len(y))
    spline = design.covariates.with_splines(linear.df_residual).confounders(len(y))
    is_curved = nested_f_test(y, linear, spline) < CURVED
    return _blocks(design.covariates, spline if is_curved else linear, y)[0]


def nested_f_test(y: NDArray, small: Confounders, large: Confounders) -> float:
    """Test whether the larger model fits any column of y better, by Bonferroni's rule."""
    units = unit_columns(y)
    df = small.df_residual - large.df_residual
    before, after = ((model.remove(units) ** 2).sum(axis=0) for model in (small, large))
    gained = np.where(before > 1e-18, before - after, 0)
    n_tests = 1 if y.shape[1] == 2 else y.shape[1]
    return n_tests * f_test(gained, after, df, large.df_residual)[1].min()


def has_few_effective_rows(columns: NDArray, df: int, fewest: int) -> bool:
    """Whether fewer rows than that, and a small share of all, carry a column's variation."""
    squares = columns[:, np.linalg.norm(columns, axis=0) > 1e-9] ** 2
    # Kish's effective sample size: a column that m rows share equally gives m.
    n_effective = squares.sum(axis=0) ** 2 / (squares**2).sum(axis=0)
    return bool((n_effective < min(fewest, len(columns) / 8 / df)).any())


def _pointing(basis: NDArray, y: NDArray) -> NDArray:
    """Give the basis the sign with which its first vector points as the first column of y."""
    return basis * np.copysign(1, basis[:, 0] @ y[:, 0])


def _refuse_if_untestable(model: CovariateModel) -> None:
    df_residual = model.confounders.df_residual
    (n_rows, df) = model.y_basis.shape
    if df_residual > 0 and (df == 0 or _is_separated(model)):
        raise ValueError(
            "The covariates determine y, so no feature can tell anything beyond them. "
            "Leave out the covariate that stands for y."
        )
    if df_residual <= df:
        raise ValueError(
            f"There are too few rows or groups for a test: of {n_rows} degrees of "
            f"freedom, groups and covariates take {n_rows - df_residual} and so determine "
            "y, or leave nothing once it is fitted."
        )


def _is_separated(model: CovariateModel) -> bool:
    """Whether a cut on the covariates gives the classes."""
    n_terms = len(model.y_basis) - model.confounders.df_residual
    if model.exact or not isinstance(model.target, Classes):
        return False
    if model.target.sizes.min() < _ROWS_TO_SEPARATE * n_terms:
        return False
    return all(
        p[inside].min() > p[~inside].max() for inside, p, _ in model.class_models
    )


def _is_better(large: CovariateModel, small: CovariateModel) -> bool:
    """Test whether the larger model of y is the better: by likelihood ratio, or else by F."""
    has_small_strata = small.confounders.sizes.mean() < _MIN_STRATUM
    if has_small_strata or not (small.fitted and large.fitted):
        y = small.y.columns()
        return nested_f_test(y, small.confounders, large.confounders) < CURVED
    gain = large.fitted.log_likelihood - small.fitted.log_likelihood
    n_terms = small.confounders.df_residual - large.confounders.df_residual
    return special.chdtrc(n_terms * small.target.df, 2 * max(gain, 0)) < CURVED


def _permutable(model: CovariateModel, design: Design) -> CovariateModel:
    """Make the residuals of y nearly exchangeable."""
    if model.cox:  # their variance rises with the risk
        return _standardised(model, model.confounders)
    if model.classes:
        return _keeping_tiny_classes(model, model.classes.columns())
    covariates = design.covariates.with_splines(model.confounders.df_residual)
    rich = covariates.confounders(design.n_rows)
    strata_alone = Confounders.of(model.confounders.strata, model.y_basis[:, :0])
    sizes = np.sqrt(np.abs(model.y_basis))
    if not nested_f_test(sizes, strata_alone, rich) < _HETEROSCEDASTIC:
        return model
    # Long tails would undo the standardising, so y is first replaced by its normal scores.
    y = Numbers(normal_scores(model.target.values))
    scored = CovariateModel.of(y, design, "spline", covariates)
    if design.interactions:
        scored = richest_model(y, design)
    return _standardised(scored, rich) if scored.y_basis.size else model


def _standardised(model: CovariateModel, predictors: Confounders) -> CovariateModel:
    """Divide the residuals of y by their fitted standard deviation."""
    residuals = model.y_basis
    variance = variance_trend(predictors, residuals[:, 0] ** 2 * len(residuals))
    # A floor keeps noise from blowing up the rows that seem calmest.
    std = np.sqrt(np.maximum(variance, max(np.quantile(variance, 0.1), 1e-12)))
    y_basis = _pointing(
        model.confounders.basis_beyond(residuals / std[:, None]), residuals
    )
    return replace(model, y_basis=y_basis, variance_standardised=True)


def _keeping_tiny_classes(model: CovariateModel, indicators: NDArray) -> CovariateModel:
    """Permute the labels themselves if a class is tiny.

    Its permuted residuals would be smeared twice by the confounders, and its true rows only
    once, so a rare column would fit y better than it fits any permutation.
    """
    df = model.y_basis.shape[1]
    centred = unit_columns(indicators)
    if df < centred.shape[1] - 1 or not has_few_effective_rows(centred, df, TINY_CLASS):
        return model
    whole_y = np.linalg.qr(centred[:, 1:])[0]
    return replace(model, whole_y=_pointing(whole_y, model.y_basis))


def _blocks(
    covariates: Covariates, confounders: Confounders, y: NDArray
) -> tuple[NDArray, bool]:
    """Return the blocks, and whether they are exact.

    They are the factors' cells, each cut into sets of rows with much the same predicted y.
    """
    cells = number_rows(np.column_stack([np.zeros(len(y), int), *covariates.factors]))
    varies = any(varies_within(values, cells) for values in covariates.numeric)
    if not (confounders.basis.rank and varies):
        return cells, True
    slopes = confounders.basis.coordinates(y - y.mean(axis=0))
    direction = np.linalg.svd(slopes, full_matrices=False)[0][:, :1].sum(axis=1)
    predicted = confounders.basis.combined(direction)
    predicted *= np.copysign(1, (predicted**3).sum())  # whatever the labels of y
    order = np.lexsort((predicted.round(12), cells))
    sizes = np.bincount(cells)
    place = np.empty_like(order)
    place[order] = np.arange(len(order)) - (sizes.cumsum() - sizes)[cells[order]]
    n_blocks = np.clip(sizes // _MIN_BLOCK, 1, _MAX_BLOCKS)
    return number_rows(np.c_[cells, place * n_blocks[cells] // sizes[cells]]), False
