"""Store fitted objects for later releases to open. Never overwrite a stored file.

Run it under the oldest supported NumPy, whose pickles all later ones can read.
"""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import skfwer
from skfwer import PostHocBound, SelectFDP, SelectKFWER, scores

y = np.arange(120) % 2
flags = np.random.default_rng(0).random((120, 6)) < 0.3 + 0.4 * np.outer(
    y, np.arange(6) < 2
)
X = pd.DataFrame(flags.astype(float), columns=list("abcdef"))


def one_for_each_score():
    selectors = [
        *(
            SelectKFWER(getattr(scores, name))
            for name in scores.__all__
            if name not in ("columnwise", "logrank_survival")
            and "timeseries" not in name
        ),
        SelectKFWER(scores.columnwise(stats.pearsonr), k=2),
        SelectFDP(min_features=4).set_output(transform="pandas"),
        SelectFDP(method="permutation", random_state=0),
    ]
    fitted = [selector.fit(X, y) for selector in selectors]
    fitted.append(SelectFDP().partial_fit(X, y, classes=[0, 1]))
    return X.to_numpy(), list(X), y, fitted


def one_for_each_method():
    shared = ["stepdown", "guo-romano", "permutation"]
    selectors = [
        *(SelectKFWER(k=2, method=m) for m in [*shared, "single-step"]),
        *(SelectFDP(method=m) for m in [*shared, "stepdown-harmonic", "romano-shaikh"]),
        SelectKFWER(method="permutation"),
    ]
    fitted = [selector.set_params(random_state=0).fit(X, y) for selector in selectors]
    return X.to_numpy(), list(X), y, fitted


def designs_and_bounds():
    survival = np.column_stack([np.arange(120) % 5 > 0, 2 - y + np.arange(120) / 200])
    mixed = X.astype({"a": str, "c": str})
    design = {"groups": np.arange(120) // 2, "covariates": np.arange(120.0) % 7}
    cases = [
        (SelectKFWER(scores.logrank_survival), X, survival, {}),
        (SelectKFWER(pvalue_method="corrected"), X, y, {}),
        (SelectFDP(scores.kruskal_classif), mixed, y, {}),
        (SelectFDP(), X, y, design),
        *(
            (PostHocBound(method=method, random_state=0), X, y, {})
            for method in ("simes", "harmonic", "permutation")
        ),
    ]
    return [
        (estimator.fit(frame, target, **more), frame.to_dict("list"), target, more)
        for estimator, frame, target, more in cases
    ]


def sides_weights_and_targets():
    three, z = np.arange(120) % 3 * y, np.sin(np.arange(120))
    prepivoted = {
        "method": "permutation",
        "pvalue_method": "corrected",
        "random_state": 0,
    }
    cases = [
        (SelectKFWER(alternative="greater", feature_weights="variance"), X, y, {}),
        (SelectFDP(per_class=True, feature_weights=np.arange(6, 0, -1)), X, three, {}),
        (SelectKFWER(**prepivoted), X, np.c_[y, three], {}),
        (SelectFDP(scores.kruskal_classif), X.astype({"a": str}), y, {"covariates": z}),
        (PostHocBound(alternative="greater", **prepivoted), X, y, {}),
    ]
    return [
        (estimator.fit(frame, target, **more), frame.to_dict("list"), target, more)
        for estimator, frame, target, more in cases
    ]


def series_missingness_and_least_effects():
    incomplete = X.assign(f=np.where(X["a"] > 0, np.nan, X["f"]))
    cases = [
        (SelectKFWER(missing="test"), incomplete, y),
        (SelectFDP(min_effect=0.05, max_features=1), X, y),
        (SelectKFWER(min_estimate=0.05), X, y),
        (SelectKFWER(scores.timeseries_classif), X, X["a"].to_numpy()),
        (SelectFDP(scores.timeseries_regression), X, (X["a"] + X["b"]).to_numpy()),
        (SelectKFWER(), X[:24], (X["a"][:24] > 0).to_numpy()),
    ]
    panel = SelectKFWER(scores.timeseries_regression), X, (X["a"] + X["b"]).to_numpy()
    designs = [{}] * len(cases) + [{"groups": np.arange(120) // 60}]
    return [
        (estimator.fit(frame, target, **more), frame.to_dict("list"), target, more)
        for (estimator, frame, target), more in zip(
            [*cases, panel], designs, strict=True
        )
    ]


def results():
    pvalues = [0.001, 0.02, 0.03, 0.6]
    audit = skfwer.audit_error_rate(SelectKFWER(alpha=0.3), X, y, random_state=0)
    made = [skfwer.kfwer_control(pvalues, k=2), skfwer.fdp_control(pvalues), audit]
    return [(result, str(result)) for result in made]


for suffix, make in [
    ("", one_for_each_score),
    ("-methods", one_for_each_method),
    ("-designs", designs_and_bounds),
    ("-targets", sides_weights_and_targets),
    ("-options", series_missingness_and_least_effects),
    ("-results", results),
]:
    path = Path(__file__).with_name(f"{skfwer.__version__}{suffix}.pickle")
    if not path.exists():
        path.write_bytes(pickle.dumps(make(), protocol=4))
