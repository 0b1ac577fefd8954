"""Studies of 10 to 30 samples with a covariate or with NaN. Every run counts."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skfwer import PostHocBound, SelectKFWER, scores
from tests.monte_carlo import RUNS, holds

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
FORMS = {"presence": lambda counts: counts > 0, "counts": np.asarray, "logs": np.log1p}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("n_rows", [10, 16, 30])
def test_mock_labels_that_follow_the_depth_of_real_microbiomes(
    form, n_rows, data_folder, rng
):
    table = pd.read_csv(data_folder / "data" / "microbiome.csv.gz")
    counts = table[table["site"] == "Stool"].filter(like="OTU").to_numpy()
    failures, found = [], []
    for _ in range(RUNS):
        sample = counts[rng.choice(len(counts), n_rows, replace=False)]
        depth = np.log(sample.sum(axis=1))
        latent = (depth - depth.mean()) / depth.std() + rng.normal(size=n_rows)
        y = latent > np.median(latent)
        X = FORMS[form](
            np.c_[y * rng.poisson(50, n_rows), sample[:, sample.any(axis=0)]]
        )
        rejected = SelectKFWER().fit(X, y, covariates=depth).rejected_
        failures.append(rejected[1:].any())
        found.append(rejected[0])
    assert holds(failures, 0.05)
    # Among ten samples, some null taxon can always match the labels as well.
    assert np.mean(found) > 0.6 or n_rows == 10


@pytest.mark.parametrize("estimator", ["default", "permutation", "bound"])
def test_censored_features_of_three_classes_of_four(estimator, rng):
    failures = []
    for _ in range(RUNS):
        z = rng.normal(size=12)
        y = np.argsort(np.argsort(z + rng.normal(size=12))) // 4
        X = np.maximum(0.6 * z[:, None] + rng.normal(size=(12, 200)), 0.5)
        if estimator == "bound":
            bound = PostHocBound(scores.kruskal_classif).fit(X, y, covariates=z)
            failures.append(bound.max_false_positives(range(200)) < 200)
            continue
        method = "stepdown" if estimator == "default" else estimator
        selector = SelectKFWER(scores.kruskal_classif, method=method, random_state=rng)
        failures.append(selector.fit(X, y, covariates=z).rejected_.any())
    assert holds(failures, 0.05)


def test_five_against_fifteen_with_nan_that_depend_on_the_class(rng):
    y, failures = np.arange(20) < 5, []
    for _ in range(RUNS):
        X = rng.lognormal(size=(20, 500))
        X[rng.random(X.shape) < np.where(y, 0.6, 0.05)[:, None]] = np.nan
        failures.append(SelectKFWER(k=5).fit(X, y).rejected_.sum() >= 5)
    assert holds(failures, 0.05)


@pytest.mark.parametrize("n_rows", [16, 30])
@pytest.mark.parametrize("kind", ["classes", "number", "survival"])
def test_permutations_find_about_what_the_textbook_does_on_normal_features(
    kind, n_rows, rng
):
    found, failures = np.zeros(2), []
    for _ in range(RUNS):
        z, own = rng.normal(size=(2, n_rows))
        latent = z / 2 + own
        score, y, signal = {
            "classes": (scores.f_classif, latent > np.median(latent), None),
            "number": (scores.f_regression, latent, own / 2),
            "survival": (
                scores.logrank_survival,
                np.c_[np.ones(n_rows), np.exp(latent)],
                own,
            ),
        }[kind]
        X = rng.normal(size=(n_rows, 100)) + z[:, None]
        X[:, :10] += (y if signal is None else signal)[:, None] * 12 / n_rows**0.5
        permuting = {
            "method": "permutation",
            "n_permutations": 199,
            "random_state": rng,
        }
        ours, textbook = (
            SelectKFWER(score, **options).fit(X, y, covariates=z).rejected_
            for options in (permuting, {"pvalue_method": "nominal"})
        )
        found += ours[:10].mean(), textbook[:10].mean()
        failures.append(ours[10:].any())
    assert holds(failures, 0.05)
    assert found[0] > 0.85 * found[1] > 0.2 * RUNS


@pytest.mark.parametrize("study", ["houses", "rats"])
def test_permutations_of_a_real_skewed_y_given_a_real_covariate(
    study, ames, liver, rng
):
    """The null features are real ones of other rows, to which the covariate is added."""
    columns, target, covariate, n_rows = {
        "houses": (
            ames[0].select_dtypes("number"),
            ames[1],
            ames[0]["Gr_Liv_Area"],
            100,
        ),
        "rats": (liver[0].iloc[:, :300], liver[1]["ALT"], liver[1]["BUN"], 48),
    }[study]
    columns, target, covariate = (
        stats.zscore(np.asarray(each, float)) for each in (columns, target, covariate)
    )
    own = stats.zscore(target - np.mean(target * covariate) * covariate)
    selector = SelectKFWER(
        scores.f_regression, method="permutation", n_permutations=199, random_state=rng
    )
    failures, found = [], []
    for _ in range(RUNS):
        rows, others = (rng.choice(len(own), n_rows, replace=False) for _ in range(2))
        true = rng.normal(size=(n_rows, 5)) + own[rows, None] * 5 / n_rows**0.5
        X = np.c_[true, columns[others]] + covariate[rows, None]
        rejected = selector.fit(X, target[rows], covariates=covariate[rows]).rejected_
        failures.append(rejected[5:].any())
        found.append(rejected[:5].mean())
    assert holds(failures, 0.05)
    assert np.mean(found) > 0.5
