"""The partial F test for classes and for a number, each with its model of y."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from skfwer._data.columns import number_rows
from skfwer._data.target import Classes, Numbers
from skfwer._design.adjustment import confounders_of
from skfwer._design.models import Fitted, fit_classes
from skfwer._design.splines import normal_scores, with_splines
from skfwer._families.adjusted import Adjusted
from skfwer._kernel.effects import Effects
from skfwer._tails.adjusted import ClassesNull, NumbersNull
from skfwer._tails.bernoulli import ClassModel
from skfwer._tails.shuffled import Null

_MOST_CLASSES_IN_ONE_MODEL = 12  # its cost grows with their square


class AdjustedAnova(Adjusted):
    def _effects(
        self, n: np.ndarray, r_squared: np.ndarray, slopes: np.ndarray
    ) -> Effects:
        return Effects.of_classes(n, r_squared, slopes)

    @cached_property
    def _fitted(self) -> Fitted | None:
        n_classes = len(self.target.labels)
        if n_classes > (2 if self.shuffles_exactly else _MOST_CLASSES_IN_ONE_MODEL):
            return None
        return fit_classes(self.adjustment.confounders, self.target.columns())

    @cached_property
    def null(self) -> ClassesNull:
        return ClassesNull(*self._for_null(), *_class_models(self, self.target))

    def _fit_for_shuffles(self) -> Adjusted:
        return self._keeping_tiny(self.target)

    def _is_separated(self) -> bool:
        """Whether a cut on the covariates gives the classes, on too many rows for chance."""
        confounders = self.adjustment.confounders
        n_terms = confounders.basis.rank + len(confounders.sizes)
        if self.shuffles_exactly or self.target.sizes.min() < 5 * n_terms:
            return False
        return all(model.separates() for model in self.null.models)


class AdjustedCorrelation(Adjusted):
    def _effects(
        self, n: np.ndarray, r_squared: np.ndarray, slopes: np.ndarray
    ) -> Effects:
        return Effects.of_numbers(n, np.sqrt(r_squared) * np.sign(slopes[0]))

    @cached_property
    def _fitted(self) -> Fitted | None:
        classes = self._as_classes
        return (
            fit_classes(self.adjustment.confounders, classes.columns())
            if classes
            else None
        )

    @cached_property
    def _as_classes(self) -> Classes | None:
        """Two values are two classes, whatever the score."""
        codes = number_rows(self.target.values)
        return Classes(np.arange(2), codes) if codes.max() == 1 else None

    @cached_property
    def null(self) -> Null:
        if classes := self._as_classes:
            second_is_higher = self.target.values[0] == self.target.values.min()
            return ClassesNull(
                *self._for_null(1 if second_is_higher else -1),
                *_class_models(self, classes),
            )
        return NumbersNull(
            *self._for_null(), number_rows(self.target.values), self.blocks
        )

    def _fit_for_shuffles(self) -> Adjusted:
        """Residuals whose spread changes cannot be shuffled, least of all with long tails."""
        if self.shuffles_exactly:
            return self
        if classes := self._as_classes:
            return self._keeping_tiny(classes)
        design, free_rows = self.design, self.adjustment.confounders.free_rows
        covariates = with_splines(design.covariates, free_rows)
        rich = confounders_of(covariates, design.n_rows)
        if not self.adjustment.is_uneven(rich):
            return self
        plain = replace(self.plain, target=Numbers(normal_scores(self.target.values)))
        test = self._shaped(plain, design, "spline", covariates)
        test = test._richest() if design.interacting else test
        if not test.adjustment.y_basis.size:
            return self
        return replace(test, adjustment=test.adjustment.evened(rich))


def _class_models(
    test: Adjusted, target: Classes
) -> tuple[np.ndarray, list[ClassModel]]:
    """Return the codes, and a model of each class but the first of two."""
    confounders = test.adjustment.confounders
    codes = target.codes.astype(np.intp)
    models = []
    for code in range(1 if target.df == 1 else 0, len(target.labels)):
        inside, fitted, at = codes == code, test._fitted, code
        if fitted is None:  # then each class is set against the rest
            fitted, at = fit_classes(confounders, np.c_[~inside, inside] * 1.0), 1
        models.append(
            ClassModel(confounders, inside, fitted.expected[:, at], fitted.converged)
        )
    return codes, models
