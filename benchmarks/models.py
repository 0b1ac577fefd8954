"""Does selecting help a classifier? Accuracy, features and time under cross-validation."""

import warnings

import numpy as np
from real_data import golub, metastasis, tumours, words
from scipy import sparse
from sklearn.feature_selection import SelectFdr, SelectKBest
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, StratifiedKFold, cross_validate
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from timing import header, row

from skfwer import SelectFDP, SelectKFWER

SELECTORS = {
    "No selection": "passthrough",
    "`SelectKBest`, tuned": SelectKBest(),
    "`SelectFdr`": SelectFdr(),
    "`SelectKFWER()`": SelectKFWER(min_features=1),
    "`SelectFDP()`": SelectFDP(min_features=1),
    "`SelectFDP()`, balanced": SelectFDP(
        min_features=1, method="permutation", pvalue_method="corrected", random_state=0
    ),
}
DATA = {
    "Leukemia genes": golub,
    "Tumour genes": tumours,
    "Breast cancer genes": metastasis,
    "Words": words,
}


def outcome(selector, X, y):
    scale = "passthrough" if sparse.issparse(X) else StandardScaler()
    model = Pipeline(
        [
            ("select", selector),
            ("scale", scale),
            ("model", LogisticRegression(max_iter=1000)),
        ]
    )
    if isinstance(selector, SelectKBest):
        grid = [k for k in (3, 10, 30, 100, 300, 1000, 3000) if k < X.shape[1]]
        model = GridSearchCV(model, {"select__k": grid}, cv=3)
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    found = cross_validate(model, X, y, cv=folds, return_estimator=True)
    fitted = [getattr(each, "best_estimator_", each) for each in found["estimator"]]
    widths = [getattr(each[-1], "n_features_in_", 0) for each in fitted]
    accuracy = found["test_score"]
    failed = (
        f", {np.isnan(accuracy).sum()} folds empty" if np.isnan(accuracy).any() else ""
    )
    seconds = found["fit_time"].mean()
    return f"{np.nanmean(accuracy):.1%}, {np.mean(widths):.0f}, {seconds:.2f} s{failed}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header("", *DATA)
    for name, selector in SELECTORS.items():
        row(name, *(outcome(selector, *load()) for load in DATA.values()))
