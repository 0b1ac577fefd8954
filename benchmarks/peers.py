"""Beside tsfresh and Boruta, on the house prices with as many shuffled columns added.

A shuffled column is surely false, and has the distribution of a real one.
"""

import time
import warnings

import numpy as np
import pandas as pd
from boruta import BorutaPy
from sklearn.ensemble import RandomForestRegressor
from tsfresh import select_features

from benchmarks.real_data import houses
from benchmarks.timing import describe_machine, header, row
from skfwer import SelectFDP, SelectKFWER, scores


def by_tsfresh(X, y):
    frame = pd.DataFrame(X).add_prefix("x")
    return frame.columns.isin(select_features(frame, pd.Series(y), n_jobs=0).columns)


def by_boruta(X, y):
    forest = RandomForestRegressor(max_depth=5, max_features="sqrt", n_jobs=-1)
    return BorutaPy(forest, n_estimators=200, random_state=0).fit(X, y).support_


def by_selector(kind):
    return lambda X, y: kind(scores.f_regression).fit(X, y).get_support()


TOOLS = {
    "`SelectKFWER`": by_selector(SelectKFWER),
    "`SelectFDP`": by_selector(SelectFDP),
    "tsfresh's `select_features`": by_tsfresh,
    "Boruta, 200 trees": by_boruta,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    describe_machine()
    real, y = houses()
    X = np.c_[real, np.random.default_rng(0).permutation(real)]
    n_real = real.shape[1]
    header("Tool", "Seconds", f"Of {n_real} real columns", "Of the shuffled")
    for name, select in TOOLS.items():
        start = time.perf_counter()
        mask = select(X, y)
        seconds = time.perf_counter() - start
        row(name, f"{seconds:.2g}", str(mask[:n_real].sum()), str(mask[n_real:].sum()))
