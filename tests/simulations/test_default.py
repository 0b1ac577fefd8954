"""The default keeps its guarantee on the data that break each score's own p-values."""

import numpy as np
import pandas as pd
import pytest

from skfwer import SelectFDP, SelectKFWER, audit_error_rate, scores
from tests.monte_carlo import exceeds, holds

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning"),
]
RUNS, ALPHA, S, N_TRUE = 250, 0.05, 600, 3


def classes(*sizes):
    return lambda rng: np.repeat(range(len(sizes)), sizes)


def normal(rng, n):
    return rng.normal(size=(n, S))


def lognormal(rng, n):
    return rng.lognormal(size=(n, S))


def ones(share):
    return lambda rng, n: (rng.random((n, S)) < share) * 1.0


def codes(rng, n):
    return rng.choice(5, (n, S), p=[0.85, 0.1, 0.03, 0.01, 0.01]) * 1.0


def a_few_rare(rng, n):
    X = rng.normal(size=(n, 2000))
    X[:, -10:] = rng.random((n, 10)) < 0.005
    return X


DESIGNS = {
    "lognormal": (scores.f_classif, lognormal, classes(20, 180)),
    "rare": (scores.f_classif, ones(0.01), classes(20, 180)),
    "0/1, few rows": (scores.f_classif, ones(0.5), classes(10, 10)),
    "ten classes": (scores.f_classif, ones(0.05), classes(*[20] * 10)),
    "three skewed classes": (scores.f_classif, lognormal, classes(15, 60, 75)),
    "a few rare": (scores.f_classif, a_few_rare, classes(5, 995)),
    "regression": (scores.f_regression, lognormal, lambda rng: rng.lognormal(size=200)),
    "Welch, small class": (scores.welch_classif, normal, classes(5, 50)),
    "Welch, skewed": (scores.welch_classif, lognormal, classes(20, 180)),
    "Welch, mildly unbalanced": (scores.welch_classif, lognormal, classes(60, 140)),
    "Welch, ten classes": (scores.welch_classif, lognormal, classes(*[12] * 10)),
    "Kruskal": (scores.kruskal_classif, ones(0.01), classes(20, 180)),
    "Spearman": (
        scores.spearman_regression,
        ones(0.02),
        lambda rng: np.r_[np.zeros(180), rng.random(20)],
    ),
    "2 x 2 tables": (scores.contingency_classif, ones(0.01), classes(20, 180)),
    "larger tables": (scores.contingency_classif, codes, classes(20, 60, 120)),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_simulated_data(design, rng):
    score, draw_x, draw_y = DESIGNS[design]
    failures, nominal_failures, found, kept = [], [], [], []
    for _ in range(RUNS):
        y = draw_y(rng)
        X = draw_x(rng, len(y))
        signal = y if "regression" in score.__name__ else y == 0
        if score is scores.contingency_classif:
            X[:, :N_TRUE] = signal[:, None]
        else:
            X[:, :N_TRUE] = 30 * signal[:, None] + rng.normal(size=(len(y), N_TRUE))
        selector = SelectKFWER(score).fit(X, y)
        failures.append(selector.rejected_[N_TRUE:].any())
        found.append(selector.rejected_[:N_TRUE].mean())
        kept.append(selector.pvalue_method_ == "nominal")
        nominal_failures.append(
            selector.nominal_pvalues_[N_TRUE:].min() < ALPHA / X.shape[1]
        )
    assert holds(failures, ALPHA * (1 + np.mean(kept) / 2))
    assert np.mean(found) > 0.7
    assert exceeds(nominal_failures, ALPHA)


@pytest.mark.parametrize("selector", [SelectKFWER(), SelectKFWER(k=10), SelectFDP()])
def test_word_counts(selector, words):
    audit = audit_error_rate(selector, *words, n_permutations=RUNS, random_state=0)
    assert holds(audit.n_selected >= getattr(selector, "k", 1), ALPHA)


def test_house_prices(ames):
    X, y = pd.get_dummies(ames[0]), ames[1]
    for method, fails in [("auto", False), ("nominal", True)]:
        selector = SelectKFWER(scores.f_regression, pvalue_method=method)
        audit = audit_error_rate(selector, X, y, random_state=0)
        assert exceeds(audit.n_selected > 0, ALPHA) == fails
