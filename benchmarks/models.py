"""Does selecting help a classifier? Each selector is tuned in nested cross-validation."""

import warnings
from tempfile import TemporaryDirectory

import numpy as np
from scipy import sparse
from sklearn.feature_selection import SelectKBest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, StratifiedKFold, cross_validate
from sklearn.naive_bayes import MultinomialNB
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.real_data import golub, metastasis, tumours, words
from benchmarks.timing import header, row
from skfwer import SelectFDP, SelectKFWER

SIZES, ALPHAS = [1, 10, 100, 1000, 3000], [0.05, 0.5]
DATA = {
    "Leukemia genes": (golub, LogisticRegression(max_iter=1000)),
    "Tumour genes": (tumours, LogisticRegression(max_iter=1000)),
    "Breast cancer genes": (metastasis, LogisticRegression(max_iter=1000)),
    "Words, logistic": (words, LogisticRegression(max_iter=1000)),
    "Words, naive Bayes": (words, MultinomialNB()),
}


def grids(n_features, memory):
    sizes = [k for k in [*SIZES, 3, 30, 300] if k < n_features]
    ours = {"min_features": 1, "memory": memory}
    loose = {"select__alpha": ALPHAS}
    return {
        "No selection": {"select": ["passthrough"]},
        "`SelectKBest`, tuned": {"select": [SelectKBest()], "select__k": sorted(sizes)},
        "`SelectKFWER`, tuned": loose
        | {
            "select": [SelectKFWER(**ours)],
            "select__k": [k for k in SIZES if k in sizes],
        },
        "`SelectFDP`, tuned": loose
        | {"select": [SelectFDP(**ours)], "select__gamma": [0.1, 0.5, 0.9]},
        "`SelectKFWER()`": {"select": [SelectKFWER(**ours)]},
    }


def outcome(grid, X, y, classifier):
    """Return the mean accuracy, and the mean number of features."""
    if not sparse.issparse(X):
        classifier = make_pipeline(StandardScaler(), classifier)
    model = Pipeline([("select", "passthrough"), ("model", classifier)])
    inner, outer = (StratifiedKFold(n, shuffle=True, random_state=0) for n in (3, 5))
    search = GridSearchCV(model, grid, cv=inner)
    found = cross_validate(search, X, y, cv=outer, return_estimator=True, n_jobs=-1)
    widths = [each.best_estimator_[-1].n_features_in_ for each in found["estimator"]]
    return f"{100 * found['test_score'].mean():.1f}", f"{np.mean(widths):,.0f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    results = {}
    with TemporaryDirectory() as memory:
        for name, (load, classifier) in DATA.items():
            X, y = load()
            by_selector = grids(X.shape[1], memory)
            results[name] = [outcome(g, X, y, classifier) for g in by_selector.values()]
    for figure in range(2):
        header("", *by_selector)
        for name, cells in results.items():
            row(name, *(cell[figure] for cell in cells))
        print()
