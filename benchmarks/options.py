"""What `missing="test"` and `min_effect` do to a boosted model, on real data."""

import warnings

import numpy as np
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.model_selection import GridSearchCV, StratifiedKFold, cross_validate
from sklearn.pipeline import Pipeline

from benchmarks.real_data import ecgs, houses
from benchmarks.timing import header, row
from skfwer import SelectFDP


def abnormal_ecgs():
    X, y = ecgs()
    return X, y != np.bincount(y).argmax()


def dear_houses():
    """The data set writes 0 for an area that a house lacks, where many tables have NaN."""
    X, prices = houses()
    is_area = (X.max(axis=0) > 100) & (X.min(axis=0) == 0)
    return np.where(is_area & (X == 0), np.nan, X), prices > np.median(prices)


DATA = {"ECGs, normal or not": abnormal_ecgs, "Houses, dear or not": dear_houses}
GRIDS = {
    "No selection": {"select": ["passthrough"]},
    "`SelectFDP()`": {},
    '`missing="test"`': {"select__missing": ["test"]},
    "`min_effect=0.2`": {"select__min_effect": [0.2]},
    "`min_effect`, tuned": {"select__min_effect": [0, 0.05, 0.1, 0.2]},
}


def outcome(grid, X, y):
    boosted = HistGradientBoostingClassifier(max_iter=50, max_depth=4, max_bins=32)
    model = Pipeline([("select", SelectFDP(min_features=1)), ("model", boosted)])
    inner, outer = (StratifiedKFold(n, shuffle=True, random_state=0) for n in (3, 5))
    search = GridSearchCV(model, grid, cv=inner)
    found = cross_validate(search, X, y, cv=outer, return_estimator=True, n_jobs=-1)
    widths = [each.best_estimator_[-1].n_features_in_ for each in found["estimator"]]
    return f"{100 * found['test_score'].mean():.1f} ({np.mean(widths):.0f})"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header("", *GRIDS)
    for name, load in DATA.items():
        row(name, *(outcome(grid, *load()) for grid in GRIDS.values()))
