"""Plug in tests of your own: here, for features whose variance differs by class."""

import numpy as np
from scipy import stats

from skfwer import SelectKFWER
from skfwer.scores import columnwise, f_classif


def variance_of_all_columns(X, y):
    """The Brown-Forsythe test: ANOVA on distances from the class median."""
    distances = np.empty(X.shape)
    for label in np.unique(y):
        rows = y == label
        distances[rows] = np.abs(X[rows] - np.median(X[rows], axis=0))
    return f_classif(distances, y)


def variance_of_one_column(x, y):
    return stats.levene(*(x[y == label] for label in np.unique(y)))


X = np.random.default_rng(0).normal(size=(200, 300))
y = np.arange(200) % 2
X[y == 1, :3] *= 3

for score_func in (variance_of_all_columns, columnwise(variance_of_one_column)):
    print(SelectKFWER(score_func).fit(X, y).get_support(indices=True))
