"""Each score as SciPy or statsmodels computes it, one column at a time."""

import numpy as np
from scipy import stats
from statsmodels.stats.oneway import anova_oneway

from skfwer import scores


def groups(x, y):
    return [x[y == label] for label in np.unique(y)]


def welch(x, y):
    result = anova_oneway(groups(x, y), use_var="unequal")
    return result.statistic, result.pvalue


def contingency(x, y):
    table = stats.contingency.crosstab(x, y).count
    return stats.chi2_contingency(table, correction=False)[:2]


def fisher(x, y):
    pvalue = stats.fisher_exact(stats.contingency.crosstab(x, y).count).pvalue
    return -np.log10(pvalue), pvalue


def pearson(x, y):
    r, pvalue = stats.pearsonr(x, y)
    return r**2 / (1 - r**2) * (len(x) - 2), pvalue


def spearman(x, y):
    rho, pvalue = stats.spearmanr(x, y)
    return abs(rho), pvalue


REFERENCES = {
    scores.f_classif: lambda x, y: stats.f_oneway(*groups(x, y)),
    scores.welch_classif: welch,
    scores.kruskal_classif: lambda x, y: stats.kruskal(*groups(x, y)),
    scores.contingency_classif: contingency,
    scores.fisher_classif: fisher,
    scores.f_regression: pearson,
    scores.spearman_regression: spearman,
}
ALL = list(REFERENCES)
ON_TABLES = [scores.contingency_classif, scores.fisher_classif]
ON_NUMBERS = [scores.f_regression, scores.spearman_regression]
ON_CLASSES = [score for score in ALL if score not in ON_NUMBERS]
ON_MEASUREMENTS = [score for score in ALL if score not in ON_TABLES]
ON_MOMENTS = [scores.f_classif, scores.welch_classif, scores.f_regression]


def reference(score, X, y):
    results = []
    for x in np.asarray(X, dtype=float).T:
        present = ~np.isnan(x)
        results.append(tuple(REFERENCES[score](x[present], y[present])))
    return np.array(results).T


def assert_scores(found, expected, rtol=1e-8):
    np.testing.assert_allclose(found[0], expected[0], rtol=rtol, atol=1e-10)
    np.testing.assert_allclose(found[1], expected[1], rtol=rtol, atol=1e-305)


def data_for(score, rng, n_rows=240, n_columns=12):
    """Columns with zeros and ties, from strong to null, that suit the score."""
    n_classes = 2 if score is scores.fisher_classif else 3
    y = rng.permutation(np.arange(n_rows) % 7 % n_classes)
    strength = np.clip(np.linspace(1.5, -1.5, n_columns), 0, None)
    X = rng.normal(size=(n_rows, n_columns)) + np.outer(y - y.mean(), strength)
    if score is scores.fisher_classif:
        return (X > 0.3).astype(float), y
    if score is scores.contingency_classif:
        return np.digitize(X, [-0.5, 0.5]) - 1.0, y
    X[:, ::2] = np.where(rng.random(X[:, ::2].shape) < 0.4, 0, X[:, ::2].round(1))
    if score in ON_NUMBERS:
        return X, (y + rng.normal(size=n_rows) / 2).round(1)
    return X, y
