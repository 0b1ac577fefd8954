"""Model y given the confounders: what they leave of it, and of its permutations.

Numeric covariates act linearly, unless a spline explains y better. X has no say in that choice,
so it spends nothing of the guarantee.

y is permuted within the cells of the factors. If the numeric covariates are constant in each,
that is exact. If not, `likelihood.py` says how likely each arrangement is, and the confounders
are taken out of each permuted y as they are out of the true one.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from skfwer._compute.confounders import Confounders
from skfwer._compute.moments import ratio, unit_columns
from skfwer._compute.tails import f_test
from skfwer._design.covariates import Covariates
from skfwer._design.cox import CoxFit, fit_cox
from skfwer._design.design import CHANGE_SCORES, Design
from skfwer._design.models import Fitted, fit_classes
from skfwer._input.columns import number_rows, varies_within
from skfwer._input.target import Classes, Survival, Target

Shape = Literal["linear", "spline", "interactions"]


# These change results.

CURVED = 0.01  # the p-value below which a spline explains y better than a line
_DETERMINED = (
    1e-7  # of its length: what the confounders leave of a permuted y that they fit
)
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
    cells: NDArray  # of the factors
    exact: bool  # whether the confounders are constant in each cell
    cox: CoxFit | None = None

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
        cells = number_rows(
            np.column_stack([np.zeros(design.n_rows, int), *covariates.factors])
        )
        varies = any(varies_within(values, cells) for values in covariates.numeric)
        exact = not (confounders.basis.rank and varies)
        return cls(y, target, shape, confounders, y_basis, cells, exact, cox)

    @cached_property
    def classes(self) -> Classes | None:
        """Two values are two classes, whatever the score."""
        if isinstance(self.target, Classes):
            return self.target
        values, codes = np.unique(self.target.values, return_inverse=True)
        return Classes(values, codes) if len(values) == 2 and not self.cox else None

    @cached_property
    def fitted(self) -> Fitted | CoxFit | None:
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
            if isinstance(self.fitted, Fitted):
                fit = self.fitted
                column = code
            else:
                against_rest = np.c_[~inside, inside].astype(float)
                fit = fit_classes(self.confounders, against_rest)
                column = 1
            models.append(ClassModel(inside, fit.expected[:, column], fit.converged))
        return models[1:] if len(models) == 2 else models

    def permuted_bases(self, permutations: NDArray) -> NDArray:
        """Return `y_basis` for each permuted y, as an array of (df, permutations, rows)."""
        if self.exact:
            return self.y_basis.T.take(permutations, axis=1)
        if self.cox:
            permuted = self.cox.permuted_residuals(permutations)[None]
            permuted /= np.linalg.norm(self.target.values)
        else:
            permuted = self._contrasts.T.take(permutations, axis=1)
        left = self.confounders.remove(permuted.reshape(-1, permuted.shape[-1]).T)
        bases = np.ascontiguousarray(left.T).reshape(permuted.shape)
        # Gram and Schmidt's method keeps the sign of the first vector, which one side needs.
        for number, vectors in enumerate(bases):
            for earlier in bases[:number]:
                vectors -= earlier * np.einsum("pi,pi->p", earlier, vectors)[:, None]
            lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
            vectors *= ratio(lengths > _DETERMINED, lengths)
        return bases

    @cached_property
    def _contrasts(self) -> NDArray:
        """The combinations of the columns of y, of which the confounders leave `y_basis`."""
        columns = unit_columns(self.target.columns())
        contrasts = columns @ np.linalg.pinv(self.y_basis.T @ columns)
        return contrasts / np.linalg.norm(contrasts, axis=0)

    def extends(self, simpler: "CovariateModel") -> bool:
        """Whether it has more terms than that, and still leaves a test of all of y."""
        df = simpler.y_basis.shape[1]
        has_more = df < self.confounders.df_residual < simpler.confounders.df_residual
        return has_more and self.y_basis.shape[1] == df


def choose_model(y: Target, design: Design, *, for_ranks: bool) -> CovariateModel:
    """Do as `best_model`, and raise if the confounders leave nothing to test."""
    linear = CovariateModel.of(y, design, "linear", design.covariates)
    _refuse_if_untestable(linear, design)
    return _best_beside(linear, design, for_ranks)


def best_model(y: Target, design: Design) -> CovariateModel:
    linear = CovariateModel.of(y, design, "linear", design.covariates)
    return _best_beside(linear, design, for_ranks=False)


def _best_beside(
    linear: CovariateModel, design: Design, for_ranks: bool
) -> CovariateModel:
    """Ranks are never linear in a covariate, so they always get the spline."""
    if design.interactions:
        return richest_model(linear.y, design)
    if design.as_written or linear.exact:
        return linear
    covariates = design.covariates.with_splines(linear.confounders.df_residual)
    spline = CovariateModel.of(linear.y, design, "spline", covariates)
    is_wanted = spline.extends(linear) and (for_ranks or _is_better(spline, linear))
    return spline if is_wanted else linear


def richest_model(y: Target, design: Design) -> CovariateModel:
    df_residual = design.covariates.confounders(design.n_rows).df_residual
    covariates = design.covariates.with_interactions(df_residual)
    return CovariateModel.of(y, design, "interactions", covariates)


def nested_f_test(y: NDArray, small: Confounders, large: Confounders) -> float:
    """Test whether the larger model fits any column of y better, by Bonferroni's rule."""
    units = unit_columns(y)
    df = small.df_residual - large.df_residual
    before, after = ((model.remove(units) ** 2).sum(axis=0) for model in (small, large))
    gained = np.where(before > 1e-18, before - after, 0)
    n_tests = 1 if y.shape[1] == 2 else y.shape[1]
    return n_tests * f_test(gained, after, df, large.df_residual)[1].min()


def _pointing(basis: NDArray, y: NDArray) -> NDArray:
    """Give the basis the sign with which its first vector points as the first column of y."""
    return basis * np.copysign(1, basis[:, 0] @ y[:, 0])


def _refuse_if_untestable(model: CovariateModel, design: Design) -> None:
    df_residual = model.confounders.df_residual
    (n_rows, df) = model.y_basis.shape
    if df_residual > 0 and (df == 0 or _is_separated(model)):
        remedy = "Leave out the covariate that stands for y."
        # Leaving time out of a trial would test time itself, in the treated arm alone.
        if design.within_groups:
            remedy = f"Only the groups within which y varies count. {CHANGE_SCORES}"
        raise ValueError(
            f"The covariates determine y, so no feature can tell anything beyond them. {remedy}"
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
