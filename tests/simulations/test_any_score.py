"""The error rate and the power of scores that are not ours, and of the binned ones."""

import warnings

import numpy as np
import pytest
from sklearn import feature_selection

from benchmarks.sweep.corners import OtherScoreStudy, range_of_means
from benchmarks.sweep.errors import run_once
from skfwer import SelectFDP, SelectKFWER, ValidityWarning, audit_error_rate, scores
from tests.data import planted, user_f_test
from tests.monte_carlo import RUNS, holds

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning"),
]
PERMUTATIONS = {"method": "permutation", "n_permutations": 99}


@pytest.mark.parametrize("score", [feature_selection.f_classif, feature_selection.chi2])
def test_the_scores_of_scikit_learn_hold_on_word_counts(score, words):
    selector = SelectKFWER(score)
    audit = audit_error_rate(selector, *words, n_permutations=RUNS, random_state=0)
    assert holds(audit.n_selected > 0, 0.05)
    assert selector.fit(*words).rejected_.sum() > 80


def test_chi2_holds_on_rare_columns_where_few_permutations_show_little():
    study = OtherScoreStudy.drawn(200113)
    assert holds([run_once(study, number).failed for number in range(800)], 0.01)


def test_a_valid_function_rarely_draws_a_warning(rng):
    warned = []
    for _ in range(800):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ValidityWarning)
            assert SelectKFWER(user_f_test).fit(*planted(rng)).rejected_[:5].all()
        warned.append(bool(caught))
    assert holds(warned, 0.01)


@pytest.mark.parametrize(
    ("score", "options"),
    [(range_of_means, PERMUTATIONS), (scores.binned_classif, {})],
    ids=["statistics alone", "binned"],
)
@pytest.mark.parametrize("selector", [SelectKFWER(k=3), SelectFDP(gamma=0.1)])
def test_with_correlated_true_features(score, options, selector, rng):
    selector.set_params(score_func=score, alpha=0.1, random_state=rng, **options)
    failures, found, true = [], [], np.arange(100) < 30
    for _ in range(150):
        y = rng.permutation(120) % 2
        latent = rng.normal(size=(120, 100)) + rng.normal(size=(120, 1))
        rejected = selector.fit(
            np.exp((latent + 1.8 * np.outer(y, true)) / 3), y
        ).rejected_
        allowed = 2 if isinstance(selector, SelectKFWER) else 0.1 * rejected.sum()
        failures.append(rejected[~true].sum() > allowed)
        found.append(rejected[true].mean())
    assert holds(failures, 0.1)
    assert np.mean(found) > 0.7
