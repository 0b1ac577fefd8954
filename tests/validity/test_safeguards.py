"""Each safeguard of the check and the correction, against an independent value."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn import feature_selection

from skfwer import SelectKFWER, ValidityWarning, scores
from skfwer._input.target import Classes
from skfwer._null.permutation import PermutationNull
from skfwer._validity.inflation import _thinned, leverage_of
from tests.data import uneven_visits

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")


def corrected(X, y, score=scores.f_classif, **design):
    return SelectKFWER(score, pvalue_method="corrected").fit(X, y, **design).pvalues_


def test_a_column_of_labels_pays_for_each_of_its_levels(rng):
    # So many rows make the correction slight, which leaves the factor.
    counts = [1070, 980, 975, 975, 930, 1020, 1025, 1025]
    y, level = np.divmod(rng.permutation(np.repeat(range(8), counts)), 4)
    batch = rng.choice(["a", "b"], len(y))
    design = sm.add_constant(np.c_[batch == "a", y] * 1.0)
    fits = [sm.OLS((level == each) * 1.0, design).fit() for each in range(4)]
    smallest = min(fit.pvalues[-1] for fit in fits)
    X = pd.DataFrame({"level": level.astype(str)})
    assert smallest < 0.01
    assert 3.6 < corrected(X, y, covariates=batch)[0] / smallest < 4.6


def test_a_heavy_feature_is_corrected_as_far_as_its_weight_reaches(rng):
    # One lone 1, in a class of 10% of the rows, has the permutation p-value 0.1.
    y = np.arange(50) < 5
    X = np.c_[np.arange(50) == 0, rng.normal(size=(50, 199_999))]
    weights = np.r_[1e9, np.ones(199_999)]
    selector = SelectKFWER(pvalue_method="corrected", feature_weights=weights).fit(X, y)
    assert 250 / 200_000 < selector.nominal_pvalues_[0] < 0.05
    assert selector.pvalues_[0] == pytest.approx(0.1)
    assert not selector.rejected_[0]


def test_the_check_looks_at_the_threshold_of_a_small_alpha(rng):
    # Three ones, all in the small class, have a nominal p-value far below their real one.
    n_rows, size, s = 5000, 500, 10
    y = np.arange(n_rows) < size
    X = rng.permuted(np.tile(np.arange(n_rows)[:, None] < 3, s), axis=0)
    X[:, 0] = np.arange(n_rows) < 3
    real = stats.hypergeom.sf(2, n_rows, size, 3)
    X = np.c_[X[:, :1], rng.normal(size=(n_rows, s - 1))]
    assert SelectKFWER().fit(X, y).inflation_ < 1.5
    selector = SelectKFWER(alpha=1e-5).fit(X, y)
    assert selector.nominal_pvalues_[0] < 1e-5 / s < real
    assert selector.pvalues_[0] == pytest.approx(real, rel=0.01)


def test_a_corrected_moderated_pvalue_is_never_below_its_own(rng):
    y = np.arange(40) % 2
    X = rng.normal(size=(40, 300))
    X[:, 0] = (X[:, 0] + 3 * y) / 6  # so calm that the prior raises its variance
    moderated = scores.moderated_classif(X, y)[1][0]
    assert corrected(X, y)[0] < moderated / 100
    assert corrected(X, y, scores.moderated_classif)[0] == pytest.approx(moderated)


def test_under_covariates_each_class_against_the_rest_costs_a_factor(rng):
    y, batch = rng.permutation(900) % 3, rng.choice(["a", "b"], 900)
    x = rng.normal(size=900)
    x += 0.22 * (y == 0) - (np.bincount(y, x) / 300)[y]
    designs = [sm.add_constant(np.c_[batch == "a", y == k] * 1.0) for k in range(3)]
    smallest = min(sm.OLS(x, design).fit().pvalues[-1] for design in designs)
    assert smallest < 0.01
    assert 2.4 < corrected(x[:, None], y, covariates=batch)[0] / smallest < 3.8


def test_variances_that_rise_together_are_allowed_for(rng):
    z = rng.normal(size=4000)
    x, y = np.exp(z / 2) * rng.normal(size=(2, 4000))
    x += 0.07 * y
    model = sm.OLS(y, sm.add_constant(np.c_[z, x]))
    plain, robust = model.fit().tvalues[-1], model.fit(cov_type="HC0").tvalues[-1]
    pvalue = corrected(x[:, None], y, scores.f_regression, covariates=z)[0]
    assert plain > 1.4 * robust > 2
    assert_allclose(-special.ndtri(pvalue / 2), robust, rtol=0.2)


def test_a_feature_that_an_interaction_explains_is_not_selected(rng):
    a, b, noise, own = rng.normal(size=(4, 1000))
    y = a * b + own
    X = np.c_[a * b + noise, own + noise]
    full = sm.add_constant(np.c_[a, b, a * b, y])
    expected = [sm.OLS(x, full).fit().pvalues[-1] < 0.025 for x in X.T]
    selector = SelectKFWER(scores.f_regression).fit(X, y, covariates=np.c_[a, b])
    assert selector.rejected_.tolist() == expected == [False, True]
    assert "interactions" in selector.guarantee_


def test_several_targets_are_permuted_within_blocks(rng):
    # In each of 4 pairs y can be swapped or not, which gives 16 relabellings.
    pair, second = np.divmod(np.arange(8), 2)
    Y = np.c_[second, second ^ (pair < 2)]
    X = rng.normal(size=(8, 3)) + 5 * np.outer(second, [1, 0, 0])
    selector = SelectKFWER(method="permutation", alpha=0.2).fit(X, Y, groups=pair)

    def smallest(targets):
        signs = np.diff(targets.reshape(4, 2, 2), axis=1)[:, 0]
        differences = np.diff(X.reshape(4, 2, 3), axis=1)
        tests = stats.ttest_1samp(differences * signs[..., None], 0)
        return tests.pvalue.min()

    flips = (np.arange(16)[:, None] >> pair) & 1
    permuted = np.array([smallest(Y[np.arange(8) ^ flip]) for flip in flips])
    assert "all 16 relabellings" in selector.guarantee_
    expected = np.mean(permuted <= smallest(Y) * (1 + 1e-9))
    assert selector.adjusted_pvalues_.min() == pytest.approx(expected)


def test_among_many_classes_the_formula_does_not_understate(rng):
    y, X = np.arange(100) % 50, rng.random((100, 20))
    permuted = rng.permuted(np.tile(X, 3000), axis=0)
    real = np.mean(
        stats.f_oneway(*permuted.reshape(2, 50, -1).swapaxes(0, 1))[1] < 0.002
    )
    null = PermutationNull(Classes(np.arange(50), y))
    assert null.rejection_probability(X, 0.002).mean() > real > 0.0022


@pytest.mark.filterwarnings("ignore:.*missing=.test.")
def test_a_column_of_four_rows_that_ranks_as_y_does_is_not_selected(rng):
    X, y = rng.normal(size=(500, 3000)), np.arange(500.0)
    X[:, 0] = np.where(y < 4, y, np.nan)
    selector = SelectKFWER(scores.spearman_regression).fit(X, y)
    assert selector.nominal_pvalues_[0] == 0
    assert selector.pvalues_[0] >= 2 / 24 / 2  # two of its 24 orders are perfect
    assert not selector.rejected_[0]


def test_what_chi2_selects_is_checked_column_by_column(rng):
    y, X = np.arange(400) < 20, rng.poisson(20, (400, 3000))
    X[:, 0] = 30 * (np.arange(400) == 0)
    selector = SelectKFWER(feature_selection.chi2).fit(X, y)
    assert selector.nominal_pvalues_[0] < 1e-100
    assert selector.pvalues_[0] == pytest.approx(20 / 400)


def test_no_adjusted_pvalue_is_below_the_probability_of_the_labels(rng):
    y = np.arange(40) < 20
    z = rng.normal(size=40) + y
    X = y[:, None] + rng.normal(size=(40, 300)) * np.geomspace(1e-6, 0.5, 300)
    fit = sm.GLM(y * 1.0, sm.add_constant(z), sm.families.Binomial()).fit()
    own = np.where(y, fit.fittedvalues, 1 - fit.fittedvalues)
    probability = np.prod(own ** (1 - fit.get_hat_matrix_diag()))
    assert corrected(X, y, covariates=z).min() > 0.9 * probability


def test_a_model_of_y_that_does_not_converge_fails_the_check(rng, monkeypatch):
    X, z = rng.normal(size=(400, 20)), rng.normal(size=400)
    y = z + rng.logistic(size=400) > 0
    assert SelectKFWER().fit(X, y, covariates=z).pvalue_method_ == "nominal"
    monkeypatch.setattr("skfwer._design.models._MAX_STEPS", 1)
    assert SelectKFWER().fit(X, y, covariates=z).pvalue_method_ == "corrected"


def test_a_curve_in_y_is_fitted_before_any_feature_is_selected(rng):
    z, own, noise = rng.normal(size=(3, 500))
    y, x = 3 * z**2 + own, noise + 0.3 * own
    selector = SelectKFWER(scores.f_regression).fit(x[:, None], y, covariates=z)
    line, curve = (
        sm.OLS(x, sm.add_constant(terms)).fit().pvalues[-1]
        for terms in (np.c_[z, y], np.c_[z, z**2, y])
    )
    assert line > 0.01 > 1e-6 > curve
    assert selector.pvalues_[0] < 1e-6


def test_permutations_allow_for_a_y_whose_variance_changes(rng):
    z = rng.normal(size=600)
    noise = np.exp(z)[:, None] * rng.normal(size=(600, 201))
    selector = SelectKFWER(scores.f_regression, method="permutation", n_permutations=39)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ValidityWarning)
        selector.fit(noise[:, 1:], noise[:, 0], covariates=z)
    assert np.sum(selector.pvalues_ < 0.05 / 200) > 20 > 10 * selector.rejected_.sum()


def test_counts_on_few_rows_with_a_covariate_are_permuted(rng):
    y, z = np.arange(28) % 2, rng.normal(size=28)
    X = rng.poisson(np.exp(1 + z[:, None] / 9 + 2 * np.outer(y, np.arange(20) < 3)))
    selector = SelectKFWER().fit(X, y, covariates=z)
    assert "a covariate needs normal features" in selector.guarantee_
    assert selector.method_ == "permutation"
    assert selector.rejected_[:3].all()
    assert (
        SelectKFWER().fit(X + rng.normal(size=X.shape), y, covariates=z > 0).method_
        == "stepdown"
    )


def test_welch_on_five_rows_a_class_is_permuted(rng):
    y = np.arange(10) < 5
    X = rng.normal(size=(10, 20)) + 9 * np.outer(y, np.arange(20) < 2)
    selector = SelectKFWER(scores.welch_classif).fit(X, y)
    assert "too few rows (5) for Welch" in selector.guarantee_
    assert selector.method_ == "permutation"
    assert selector.get_support(indices=True).tolist() == [0, 1]
    with pytest.warns(ValidityWarning, match="too few arrangements"):
        selector.fit(X[2:8], y[2:8])


@pytest.mark.parametrize("n_draws", [2, 12])
@pytest.mark.repetitive
def test_a_curve_that_costs_half_the_features_warns_and_its_advice_works(
    n_draws, liver
):
    X, rats = liver
    warned = []
    for seed in range(n_draws):
        rng = np.random.default_rng(seed)
        is_high = rats["dose"] > 150
        rows = np.r_[
            tuple(
                rng.choice(np.flatnonzero(each), 10, False)
                for each in (is_high, ~is_high)
            )
        ]
        data, design = (
            (X.iloc[rows], is_high.iloc[rows]),
            {"covariates": rats["ALB"].iloc[rows]},
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            default = SelectKFWER(n_permutations=199).fit(*data, **design)
            linear = SelectKFWER(pvalue_method="nominal").fit(*data, **design)
        said = " ".join(str(each.message) for each in caught)
        has_lost = linear.rejected_.sum() >= max(2 * default.rejected_.sum(), 10)
        is_curved = "spline" in default.guarantee_
        advice = f"passes {linear.rejected_.sum()}, use pvalue_method='nominal'"
        assert (advice in said) == (has_lost and is_curved)
        warned.append(advice in said)
    assert 0 < sum(warned) < n_draws


def test_unsound_permutations_are_not_taken_even_where_a_correction_finds_nothing(rng):
    y = np.arange(20) < 5
    X = rng.lognormal(size=(20, 500))
    X[rng.random(X.shape) < np.where(y, 0.6, 0.05)[:, None]] = np.nan
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        selector = SelectKFWER(k=5).fit(X, y)
    assert (selector.method_, selector.pvalue_method_) == ("stepdown", "corrected")
    said = " ".join(str(each.message) for each in caught)
    assert "may not hold" not in said
    assert "'nominal' gives the textbook answer" in said


def test_a_small_class_that_a_covariate_separates_by_luck_is_still_tested(rng):
    y, z = np.arange(8) < 4, np.arange(8.0)
    selector = SelectKFWER(pvalue_method="nominal")
    X = rng.normal(size=(8, 1))
    fit = sm.OLS(X, sm.add_constant(np.c_[z, y])).fit()
    assert_allclose(selector.fit(X, y, covariates=z).pvalues_, fit.pvalues[-1])


def test_a_group_that_spans_batches_is_in_each_by_its_share(rng):
    groups, batch = np.arange(120) // 4, rng.choice(["a", "b"], 120)
    X = rng.normal(size=(120, 1)) + 3 * (batch == "a")[:, None]
    selector = SelectKFWER(pvalue_method="nominal")
    selector.fit(X, groups % 2, groups=groups, covariates=batch)
    means = np.c_[X, batch == "a", groups % 2].reshape(30, 4, 3).mean(axis=1)
    fit = sm.OLS(means[:, 0], sm.add_constant(means[:, 1:])).fit()
    assert_allclose(selector.pvalues_, fit.pvalues[-1])


def test_absence_has_a_least_effect_too(rng):
    y = np.arange(4000) % 2
    is_missing = rng.random((4000, 2)) < 0.5 + np.outer(y - 0.5, [0.6, 0.2])
    X = np.where(is_missing, np.nan, rng.normal(size=(4000, 2)))
    assert SelectKFWER(missing="test").fit(X, y).rejected_.all()
    selector = SelectKFWER(missing="test", min_effect=0.3).fit(X, y)
    assert selector.rejected_.tolist() == [True, False]


def test_a_column_seen_in_one_class_pays_for_one_test(rng):
    y = np.arange(200) % 2
    x = np.where((y == 1) & (np.arange(200) < 60), rng.normal(size=200), np.nan)
    found = SelectKFWER(missing="test", pvalue_method="nominal").fit(x[:, None], y)
    constant = np.where(np.isnan(x), np.nan, 1)[:, None]
    expected = SelectKFWER(missing="test", pvalue_method="nominal").fit(constant, y)
    assert 0 < expected.pvalues_[0] < 1e-6
    assert_allclose(found.pvalues_, expected.pvalues_)


def test_measurements_are_not_taken_for_levels_under_a_design(rng):
    rows = np.arange(40)
    with pytest.raises(ValueError, match="looks continuous"):
        SelectKFWER(scores.contingency_classif).fit(
            rng.normal(size=(40, 2)), rows % 2, covariates=rows < 20
        )


def test_the_check_weights_numbers_against_labels(rng):
    y = np.arange(300) < 30
    X = pd.DataFrame(rng.lognormal(size=(300, 200))).add_prefix("x")
    X["word"] = rng.choice(["a", "b"], 300)
    weights = np.r_[np.full(200, 1e-9), 1]
    assert SelectKFWER().fit(X, y).inflation_ > 3
    assert SelectKFWER(feature_weights=weights).fit(X, y).inflation_ < 2


def test_nothing_calls_the_inverse_of_t_which_can_hang_in_threads(rng, monkeypatch):
    monkeypatch.delattr(special, "stdtrit")
    y = np.arange(60) % 3
    X = rng.lognormal(3 * (y == 0))[:, None]
    assert corrected(X, y)[0] < 1e-3
    assert SelectKFWER().fit(X, y == 0).summary(estimates=True)["ci_low"].item() > 0


def test_chi2_of_one_overdispersed_column_is_corrected(rng):
    # It is too mild to move the inflation of a thousand columns.
    y, X = np.arange(400) < 200, rng.poisson(20, (400, 1000))
    X[:, 0] = np.tile([13, 27], 200) + 2 * y
    selector = SelectKFWER(feature_selection.chi2).fit(X, y)
    assert selector.nominal_pvalues_[0] < 0.05 / 1000
    assert selector.pvalues_[0] > 1e-3
    assert not selector.rejected_[0]


def test_a_covariate_is_checked_by_formula_even_with_a_tiny_class(rng):
    """Conditional permutations seldom move a class from where the covariate puts it."""
    z, y = np.linspace(-2, 2, 32), np.isin(np.arange(32), [29, 31])
    noise = rng.normal(size=(32, 300))
    assert "checked on this X" in SelectKFWER().fit(noise, y, covariates=z).guarantee_
    wild = noise * np.exp(z / 5)[:, None]
    assert SelectKFWER().fit(wild, y, covariates=z).method_ == "permutation"


def test_ranks_on_few_rows_with_a_covariate_are_permuted(rng):
    X, z = rng.normal(size=(12, 300)), rng.normal(size=12)
    y = np.arange(12) % 3
    selector = SelectKFWER(scores.kruskal_classif).fit(X, y, covariates=z)
    assert "a covariate needs normal features" in selector.guarantee_
    assert selector.method_ == "permutation"


def test_the_noise_in_the_variance_of_y_is_no_inflation(rng):
    inflations = []
    for _ in range(4):
        z, own = rng.normal(size=(2, 90))
        selector = SelectKFWER(scores.f_regression)
        selector.fit(rng.normal(size=(90, 2000)), z + own, covariates=z)
        inflations.append(selector.inflation_)
    assert np.mean(inflations) == pytest.approx(1, abs=0.1)


def test_the_order_of_the_rows_of_a_batch_changes_no_corrected_pvalue(rng):
    X, y = rng.lognormal(size=(120, 20)), rng.lognormal(size=120)
    batch = np.arange(120) < 60
    in_order, shuffled = (
        corrected(X[rows], y[rows], scores.f_regression, covariates=batch[rows])
        for rows in (np.arange(120), rng.permutation(120))
    )
    assert_allclose(shuffled, in_order)


def test_a_few_missing_values_in_a_small_class_draw_no_warning(rng):
    y = np.arange(40) < 4
    X = rng.normal(size=(40, 30)) + 5 * np.outer(y, np.arange(30) < 3)
    X[0, 10:22] = X[1, 22:] = np.nan
    selector = SelectKFWER(method="permutation", n_permutations=39).fit(X, y)
    assert "may not hold" not in selector.guarantee_


def test_contrasts_of_visits_refuse_a_least_effect(rng):
    message = "min_effect and min_estimate do not work with the"
    with pytest.raises(ValueError, match=message):
        SelectKFWER(min_effect=0.1).fit(**uneven_visits(rng, 3))


def test_a_rare_level_has_the_leverage_of_its_indicator():
    null = PermutationNull(Classes(np.arange(2), np.arange(100) % 2), takes_labels=True)
    # As numbers, the code 1 would be the least extreme of the three.
    codes = np.c_[np.r_[1, [0] * 49, [2] * 50], np.arange(100) % 3]
    rare, even = null.leverage(codes)
    assert rare > 1
    assert even < 0.1
    of_numbers = replace(null, takes_labels=False)
    assert (of_numbers.leverage(codes.astype(float)) < 0.1).all()


def test_the_names_of_levels_change_no_corrected_pvalue(rng):
    level = rng.integers(3, size=200)
    y = rng.normal(size=200) + 0.6 * (level == 1)
    X = pd.DataFrame({"a": level, "b": (level + 1) % 3}).astype(str)
    pvalues = corrected(X, y, scores.f_regression)
    expected = stats.f_oneway(*(y[level == each] for each in range(3))).pvalue
    assert_allclose(np.log(pvalues), np.log(expected), rtol=0.15)
    assert_allclose(pvalues[0], pvalues[1])


def test_the_leverage_of_classes_is_that_of_the_smallest():
    # As numbers, the middle class would have none.
    y = np.repeat([0, 1, 2], [500, 2, 500])
    assert leverage_of(Classes(np.arange(3), y)) == 1 / 2


@pytest.mark.filterwarnings("ignore::skfwer.ValidityWarning")
def test_columns_without_residuals_are_tested_on_few_rows(rng):
    y, z = np.arange(12) % 2, rng.normal(size=12)
    constant, exact = np.ones((12, 2)), np.c_[z, z + y]
    assert not SelectKFWER().fit(constant, y, covariates=z).rejected_.any()
    assert SelectKFWER().fit(exact, y, covariates=z).rejected_.tolist() == [False, True]


def test_text_on_few_rows_with_a_covariate_is_permuted(rng):
    y = np.arange(24) % 2
    X = pd.DataFrame(
        {"true": np.where(y, "u", "v"), "null": rng.choice(["u", "v"], 24)}
    )
    selector = SelectKFWER().fit(X, y, covariates=rng.normal(size=24))
    assert selector.method_ == "permutation"
    assert selector.rejected_.tolist() == [True, False]


def test_thinned_rows_stand_for_the_real_class_sizes():
    rows = np.arange(2**17)
    X, null = _thinned(rows[:, None], PermutationNull(Classes(np.arange(3), rows % 3)))
    assert len(X) == len(null.target.values) < len(rows)
    assert null.sizes.tolist() == np.bincount(rows % 3).tolist()


@pytest.mark.parametrize("side", ["greater", "less"])
def test_a_corrected_table_has_a_small_pvalue_on_its_own_side_only(side, rng):
    rows = rng.permutation(100)
    X, y = np.c_[rows < 12, rows > 50], rows < 30
    options = {"alternative": side, "pvalue_method": "corrected"}
    pvalues = SelectKFWER(scores.contingency_classif, **options).fit(X, y).pvalues_
    assert (pvalues < 0.01).tolist() == [side == "greater", side == "less"]


@pytest.mark.parametrize(("sign", "own", "other"), [(1, 0, 1), (-1, 1, 0)])
def test_the_correction_itself_gives_one_on_the_other_side(sign, own, other):
    rows = np.arange(100)
    X = np.c_[rows < 12, rows > 50].astype(float)
    target = Classes(np.arange(2), (rows < 30).astype(int))
    pvalues = PermutationNull(target, sign).pvalues(X)
    assert pvalues[own] < 1e-6
    assert pvalues[other] == 1


@pytest.mark.parametrize(("class_size", "takes_labels"), [(20, False), (2**16, True)])
def test_tall_data_are_not_thinned_for_a_rare_class_or_labels(class_size, takes_labels):
    rows = np.arange(2**17)
    target = Classes(np.arange(2), (rows < class_size).astype(int))
    null = PermutationNull(target, takes_labels=takes_labels)
    assert _thinned(rows[:, None] % 3, null) is None
