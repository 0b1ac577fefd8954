"""The table, the guarantee and the plots say what was compared."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from sklearn.datasets import load_wine
from statsmodels.duration.hazard_regression import PHReg

from skfwer import EmptySelectionWarning, SelectionDisplay, SelectKFWER, scores
from tests.data import planted

pytestmark = pytest.mark.filterwarnings("ignore::skfwer.EmptySelectionWarning")
LABELS = np.array(["cancer", "normal"])


def table_of(selector, **options):
    return selector.summary(estimates=True, **options).sort_index()


def test_one_side_names_its_class(rng):
    X, y = planted(rng)
    selector = SelectKFWER(alternative="greater").fit(X, LABELS[y])
    assert "higher in class 'normal' than in class 'cancer'" in selector.guarantee_
    assert set(table_of(selector)["contrast"]) == {"normal - cancer"}
    ax = SelectionDisplay.from_estimator(selector, kind="volcano").ax_
    assert ax.get_xlabel() == "difference in means: normal - cancer"
    with pytest.warns(EmptySelectionWarning, match="lower in class 'normal'"):
        selector.set_params(alternative="less").fit(X, LABELS[y])


@pytest.mark.parametrize("per_target", [False, True])
@pytest.mark.parametrize("n_classes", [2, 3])
def test_each_estimate_is_the_contrast_beside_it(per_target, n_classes):
    X, y = load_wine(return_X_y=True)
    rows = np.random.default_rng(0).permutation(np.flatnonzero(y < n_classes))
    X, y = X[rows], y[rows]
    table = table_of(SelectKFWER(per_class=True).fit(X, y), per_target=per_target)
    for column, row in table.iterrows():
        first, second = row["contrast"].split(" - ")
        assert second == ("rest" if n_classes > 2 else str(1 - int(first)))
        inside = y == int(first)
        difference = X[inside, column].mean() - X[~inside, column].mean()
        assert row["estimate"] == pytest.approx(difference)


def test_the_test_names_its_statistic_and_a_correction(rng):
    X, y = planted(rng)
    table = table_of(SelectKFWER().fit(X, y))
    assert set(table["test"]) == {"ANOVA F test"}
    assert_allclose(table["statistic"], stats.f_oneway(X[y == 0], X[y == 1]).statistic)
    selector = SelectKFWER(pvalue_method="corrected").fit(X, y)
    says_so = table_of(selector)["test"].str.contains("tail-corrected")
    assert_array_equal(says_so, selector.pvalues_ != selector.nominal_pvalues_)
    assert says_so.any()


def test_new_columns_come_last(rng):
    columns = table_of(SelectKFWER().fit(*planted(rng))).columns[-6:].tolist()
    assert columns == ["test", "estimate", "std_error", "contrast", "ci_low", "ci_high"]


def assert_intervals(selector, expected, rtol=1e-6):
    assert_allclose(table_of(selector)[["ci_low", "ci_high"]], expected, rtol=rtol)


@pytest.mark.parametrize("score", [scores.f_classif, scores.welch_classif])
def test_the_interval_of_a_difference_is_that_of_scipy(score, rng):
    X, y = planted(rng, n_rows=25, n_columns=6)
    X[:3, 1] = np.nan
    options = {"equal_var": score is scores.f_classif, "nan_policy": "omit"}
    expected = [
        stats.ttest_ind(x[y == 1], x[y == 0], **options).confidence_interval()
        for x in X.T
    ]
    assert_intervals(SelectKFWER(score).fit(X, y), expected)


def test_the_interval_of_pairs_is_that_of_scipy(rng):
    X, (subject, y) = rng.normal(size=(24, 4)), np.divmod(np.arange(24), 2)
    expected = stats.ttest_rel(X[1::2], X[::2]).confidence_interval()
    assert_intervals(SelectKFWER().fit(X, y, groups=subject), np.transpose(expected))


@pytest.mark.parametrize("n_covariates", [0, 2])
def test_the_interval_of_a_slope_is_that_of_statsmodels(n_covariates, rng):
    X, y, z = rng.normal(size=(30, 4)), rng.normal(size=30), rng.normal(size=(30, 2))
    z = z[:, :n_covariates]
    expected = [sm.OLS(y, np.c_[x, z, np.ones(30)]).fit().conf_int()[0] for x in X.T]
    selector = SelectKFWER(scores.f_regression, pvalue_method="nominal")
    assert_intervals(selector.fit(X, y, covariates=z if z.size else None), expected)


@pytest.mark.slow
@pytest.mark.parametrize("container", ["dense", "sparse"])
@pytest.mark.parametrize("adjusted", [False, True])
def test_hazard_ratios_of_rare_and_skewed_features_are_those_of_cox(
    container, adjusted, rng
):
    z = rng.normal(size=400)
    rare = [rng.permutation(400) < count for count in (20, 20, 8, 40)]
    X = np.c_[np.transpose(rare), rng.lognormal(z / 2), rng.poisson(0.2, 400)]
    log_hazard = X @ np.log([4, 8, 6, 0.3, 1.3, 2]) + z / 2
    time, event = rng.exponential(np.exp(-log_hazard)), rng.random(400) < 0.8
    others = z[:, None] if adjusted else np.empty((400, 0))
    fits = [PHReg(time, np.c_[x, others], event).fit() for x in X.T]
    selector = SelectKFWER(scores.logrank_survival, pvalue_method="nominal")
    given = X if container == "dense" else sparse.csr_array(X)
    selector.fit(given, np.c_[event, time], covariates=z if adjusted else None)
    table = table_of(selector)
    assert_allclose(table["estimate"], [fit.params[0] for fit in fits], atol=0.1)
    assert_allclose(table["std_error"], [fit.bse[0] for fit in fits], rtol=0.15)
    assert_allclose(table["ci_high"], [fit.conf_int()[0, 1] for fit in fits], atol=0.15)


def legend_of(display):
    return [text.get_text() for text in display.ax_.get_legend().get_texts()]


def test_a_volcano_of_effects_has_its_threshold_and_a_full_legend(rng):
    X, y = planted(rng)
    selector = SelectKFWER().fit(X * np.logspace(-5, 5, 30), y)
    display = SelectionDisplay.from_estimator(selector, kind="volcano", x="effect")
    effects = selector.summary(effects=True)["effect"]
    assert_allclose(display.line_.get_xdata(), effects)
    (threshold,) = (
        each for each in display.ax_.lines if each.get_label() == "threshold"
    )
    above = display.line_.get_ydata() >= threshold.get_ydata()[0]
    assert_array_equal(above, selector.summary()["rejected"])
    assert {"not selected", "threshold"} < set(legend_of(display))
    with pytest.raises(ValueError, match="x='effect' does not work with kind='path'"):
        display.plot(kind="path", x="effect")


def test_axes_have_plain_names(rng):
    selector = SelectKFWER().fit(*planted(rng))
    display = SelectionDisplay.from_estimator(selector, name="_mine")
    assert (display.ax_.get_xlabel(), display.ax_.get_ylabel()) == ("rank", "p-value")
    assert {"not selected", "critical values"} < set(legend_of(display))
    assert any("_mine: 5 selected" in text for text in legend_of(display))
    assert display.plot(kind="path").ax_.get_title().endswith("≤ alpha")


ROWS = np.arange(90)
NUMBERS = np.c_[np.sin(ROWS), np.cos(ROWS**2)]


@pytest.mark.parametrize(
    ("score", "y", "contrast"),
    [
        (scores.f_regression, NUMBERS[:, 0], "y per unit of the feature"),
        (scores.f_regression, NUMBERS, "y[0] per unit of the feature"),
        (scores.spearman_regression, NUMBERS[:, 0], "correlation with y"),
        (scores.f_classif, ROWS % 3, ""),
        (
            scores.logrank_survival,
            np.c_[ROWS % 4 > 0, 2 + NUMBERS[:, 0]],
            "log hazard ratio per unit of the feature",
        ),
    ],
)
def test_the_table_says_what_a_positive_estimate_means(score, y, contrast, rng):
    X = NUMBERS[:, :1] + rng.normal(size=(90, 1))
    table = SelectKFWER(score).fit(X, y).summary(estimates=True)
    assert table["contrast"].item() == contrast
