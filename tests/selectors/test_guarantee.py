"""`guarantee_` states the assumptions of the fit that was made."""

import numpy as np
import pytest

from skfwer import PostHocBound, SelectKFWER, scores
from tests.data import user_f_test

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
ROWS = np.arange(90)
TWO, THREE = ROWS % 2, ROWS % 3
X = np.random.default_rng(0).normal(size=(90, 8))
PERMUTING = {"method": "permutation", "n_permutations": 39, "random_state": 0}


def own_score(X, y, covariates):
    return scores.f_classif(X, y)


def said(X=X, y=TWO, design=None, **options):
    return SelectKFWER(**options).fit(X, y, **(design or {})).guarantee_


PAIRS = {"design": {"groups": ROWS // 2}}
OWN = {"score_func": own_score, "design": {"covariates": ROWS < 40}}
STATEMENTS = {
    "are prepivoted": {"pvalue_method": "corrected", **PERMUTING},
    "p-values are exact": {"X": X > 0, "score_func": scores.fisher_classif},
    "one common prior": {
        "score_func": scores.moderated_classif,
        "pvalue_method": "nominal",
    },
    "higher in a class than in the rest": {
        "y": THREE,
        "per_class": True,
        "alternative": "greater",
    },
    "lower in the later class of a target": {
        "y": np.c_[TWO, THREE == 0],
        "alternative": "less",
    },
    "independent of y within groups": PAIRS,
    "rows of a group must be exchangeable": PAIRS,
    "own_score to allow for them": OWN,
    "permuted within factor levels": OWN | PERMUTING,
    "must pass that method too": {
        "X": X[:16],
        "y": ROWS[:16] < 5,
        "score_func": scores.welch_classif,
    },
    "does not apply to the test of missingness": {
        "X": np.where(X > 1, np.nan, X),
        "missing": "test",
        "min_estimate": 0.1,
    },
    "unrelated to y beyond the covariates": {
        "X": X[:, 2:],
        "y": X[:, 0],
        "score_func": scores.timeseries_regression,
        "design": {"covariates": X[:, 1]},
    },
    "Westfall-Young (1993)": PERMUTING,
    "Korn et al. (2004)": {"k": 2, **PERMUTING},
    "on the user-defined score own_score:": OWN,
    "nearly normal features": {"pvalue_method": "nominal"},
    "tested for each of 2 targets": {"y": np.c_[TWO, THREE == 0]},
    "associated with a higher hazard": {
        "y": np.c_[TWO, ROWS + 1],
        "score_func": scores.logrank_survival,
        "alternative": "greater",
    },
    "independent units are the rows": OWN,
    "independent of y given the covariates": OWN,
    "nominal, and failed on": {
        "X": X + TWO[:, None],
        "score_func": user_f_test,
    },
}


@pytest.mark.parametrize("statement", STATEMENTS)
def test_is_stated_where_it_applies(statement):
    assert statement in said(**STATEMENTS[statement])
    assert statement not in said()


@pytest.mark.parametrize(
    "options", [{}, {"pvalue_method": "corrected"}, {"score_func": user_f_test}]
)
def test_normality_is_not_asked_of_pvalues_that_do_not_rest_on_it(options):
    assert "normal" not in said(**options)
    assert "large sample" not in said(**options)


def test_a_bound_states_the_assumption_of_its_own_method():
    assert "provided the p-values" in PostHocBound().fit(X, TWO).guarantee_
    assert (
        "provided the p-values" not in PostHocBound(**PERMUTING).fit(X, TWO).guarantee_
    )
