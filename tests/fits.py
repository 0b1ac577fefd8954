"""One fit for each design and each kind of column, to compare releases by.

`python -m tests.fits` stores this release's results, unless they are stored already.
"""

import json
import warnings
from decimal import Decimal
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
from scipy import sparse
from sklearn import feature_selection

import skfwer
from skfwer import PostHocBound, SelectFDP, SelectKFWER, scores

N, S = 120, 5
rng = np.random.RandomState(0)  # whose stream no version of NumPy changes
ROWS, TRUE = np.arange(N), np.arange(S) < 2
age, site = rng.normal(size=N), rng.choice(list("abc"), N)
two = (rng.rand(N) < 1 / (1 + np.exp(1 - age / 2))) * 1
three = np.where(two, 2, rng.randint(2, size=N))
number = 2 * two + rng.normal(size=N)
survival = np.c_[rng.rand(N) < 0.8, rng.exponential(np.exp(-2 * two))]
noise, missing = rng.normal(size=(N, S)), rng.rand(N, S) < 0.1

PERMUTING = {"method": "permutation", "n_permutations": 39, "random_state": 0}
ESTIMATORS = {
    "default": SelectKFWER,
    "nominal": lambda score: SelectKFWER(score, pvalue_method="nominal"),
    "corrected": lambda score: SelectFDP(score, pvalue_method="corrected"),
    "permutations": lambda score: SelectKFWER(score, **PERMUTING),
    "FDP permutations": lambda score: SelectFDP(score, gamma=0.3, **PERMUTING),
    "prepivoted": lambda score: SelectKFWER(
        score, k=2, pvalue_method="corrected", **PERMUTING
    ),
    "bound": PostHocBound,
}
STEPDOWNS = "default", "nominal", "corrected", "bound"
TARGETS = {
    "f_classif": three,
    "welch_classif": two,
    "moderated_classif": two,
    "kruskal_classif": two,
    "f_regression": number,
    "spearman_regression": number,
    "logrank_survival": survival,
}


def user_defined(X, y):
    return feature_selection.f_classif(X, y)


def normal(y=two):
    return noise + 1.5 * np.outer(y, TRUE)


def mixed(library):
    level = np.digitize(normal(), [-0.5, 0.5, 1.5])
    words = np.array(["low", "mid", "high", None])[level]
    columns = {"text": words[:, 0].tolist(), "other": words[:, 3].tolist()}
    return library.DataFrame(columns | {"flag": level[:, 1] > 1, "x": noise[:, 4]})


def of_each_dtype():
    level = pd.Series(np.digitize(normal()[:, 0], [0, 1]))
    return pd.DataFrame(
        {
            "codes": level.astype("category"),
            "ordered": pd.Categorical(level, ordered=True),
            "nullable": level.astype("Int8").mask(missing[:, 0]),
            "decimal": [Decimal(value) for value in normal()[:, 1]],
            "sparse": level.astype(pd.SparseDtype(int, 0)),
            "string": level.astype("string"),
        }
    )


COLUMNS = {
    "normal": normal,
    "skewed": lambda: np.exp(1.5 * normal()),
    "missing": lambda: np.where(missing, np.nan, normal()),
    "sparse counts": lambda: sparse.csr_matrix(normal().clip(0).astype(int)),
    "pandas": lambda: mixed(pd),
    "polars": lambda: mixed(pl),
    "dtypes": of_each_dtype,
}
replicates = ROWS // 3
DESIGNS = {
    "replicates": (replicates % 2, {"groups": replicates}),
    "pairs": (ROWS % 2, {"groups": ROWS // 2}),
    "donors": (ROWS % 2, {"groups": ROWS // 6}),
    "three conditions": (ROWS % 3, {"groups": ROWS // 3}),
    "factor": (two, {"covariates": site}),
    "numeric": (two, {"covariates": age}),
    "frame": (two, {"covariates": pd.DataFrame({"age": age, "site": site})}),
    "pairs and numeric": (ROWS % 2, {"groups": ROWS // 2, "covariates": age}),
}

OPTIONS = {
    "one side": {"alternative": "greater"},
    "weights": {"feature_weights": np.arange(1, S + 1)},
    "per class": {"per_class": True},
}


def cases():
    """Yield a name, an estimator's kind, a score, X, y and the design."""
    for kind, (name, y), column in product(ESTIMATORS, TARGETS.items(), COLUMNS):
        if kind in STEPDOWNS or name != "moderated_classif":
            score = getattr(scores, name)
            yield f"{name}, {column}", kind, score, COLUMNS[column](), y, {}
    for kind, name in product(ESTIMATORS, ["contingency_classif", "fisher_classif"]):
        X = np.where(missing, np.nan, normal() > 1)
        yield f"{name}, flags", kind, getattr(scores, name), X, two, {}
    for kind in ("default", "permutations", "bound"):
        yield "user-defined", kind, user_defined, normal(), two, {}
    for kind, (design, (y, arguments)) in product(ESTIMATORS, DESIGNS.items()):
        X = np.exp(normal(y))
        yield f"f_classif, {design}", kind, scores.f_classif, X, y, arguments
        if "groups" not in arguments:
            name, score = f"f_regression, {design}", scores.f_regression
            yield name, kind, score, normal(), number, arguments
    for kind, (name, options) in product(ESTIMATORS, OPTIONS.items()):
        if kind != "bound" or "feature_weights" not in options:
            y = three if "per_class" in options else two
            for column in ("skewed", "missing"):
                X, score = COLUMNS[column](), scores.f_classif
                yield f"{name}, {column}", kind, score, X, y, {"options": options}


def result_of(kind, score, X, y, arguments):
    """Return the exact numbers of a fit, and those that are approximations."""
    design = dict(arguments)
    estimator = ESTIMATORS[kind](score).set_params(**design.pop("options", {}))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fitted = estimator.fit(X, y, **design)
    exact = [fitted.scores_, fitted.nominal_pvalues_]
    if kind == "bound":
        decided = [[fitted.max_false_positives(range(n)) for n in range(X.shape[1])]]
    else:
        table = fitted.summary(effects=True, estimates=True).sort_index()
        exact.append(table["effect"])
        if score is not scores.logrank_survival:
            exact += [table["estimate"], table["std_error"]]
        decided = [fitted.pvalues_, fitted.adjusted_pvalues_]
    return {
        "exact": rounded(exact),
        "pvalue_method": fitted.pvalue_method_,
        "decided": rounded(decided),
        "inflation": rounded([fitted.inflation_]),
    }


def rounded(arrays):
    return [float(f"{value:.12g}") for value in np.hstack(arrays)]


def path_of(version):
    return Path(__file__).with_name("stored") / f"{version}-fits.json"


if __name__ == "__main__" and not path_of(skfwer.__version__).exists():
    results = {f"{name}, {rest[0]}": result_of(*rest) for name, *rest in cases()}
    lines = (
        f"{json.dumps(key)}: {json.dumps(found)}" for key, found in results.items()
    )
    path_of(skfwer.__version__).write_text("{\n" + ",\n".join(lines) + "\n}\n")
