"""Small data sets, and score functions that can be pickled."""

import numpy as np
from sklearn import feature_selection

# The first five columns are true features, and strong enough never to be missed.
TRUE = np.arange(30) < 5


def planted(rng, n_rows=80, n_columns=30, effect=2.0):
    y = rng.permutation(n_rows) % 2
    X = rng.normal(size=(n_rows, n_columns))
    X[:, :5] += effect * y[:, None]
    return X, y


def first_row_as_pvalues(X, y):
    """Let a test choose the p-values."""
    return -np.log(X[0] + 1e-300), X[0]


def fit_on_pvalues(selector, pvalues):
    selector.set_params(score_func=first_row_as_pvalues)
    return selector.fit(np.array([pvalues, np.full(len(pvalues), 7)]))


def unadorned(score, X, y):
    """With functools.partial, hide from a selector what a built-in score offers."""
    return score(X, y)


def user_f_test(X, y):
    """scikit-learn's F test. Once wrapped, a selector takes it for a user-defined score."""
    return feature_selection.f_classif(X, y)


def uneven_visits(rng, n_visits):
    """The first visit varies more than the others, and only the first column is true."""
    subject, visit = np.divmod(np.arange(40 * n_visits), n_visits)
    X = rng.normal(size=(len(visit), 60)) * np.where(visit == 0, 6, 1)[:, None]
    X[:, 0] += 3 * (visit == 1)
    return {"X": X, "y": visit, "groups": subject, "covariates": rng.random(len(X))}
