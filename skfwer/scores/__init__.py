"""Score functions: X and y in, a statistic and a p-value for each column out.

Every score takes dense, sparse or Dask X and tests each column on the rows where it
is not NaN. A column that cannot be tested, such as a constant one, gets statistic 0
and p-value 1. A larger statistic is stronger evidence, as `SelectKBest` expects.

A text or unordered categorical column of a frame gets one test of independence from y:
Pearson's chi-squared test for classes, or else the F test of y across its levels. All these
p-values are nominal. The selectors check them, and correct them where they would fail.
"""

from numpy.typing import NDArray
from sklearn import feature_selection

from skfwer.scores._binned import BinnedClasses, BinnedMaker, BinnedNumbers
from skfwer.scores._counts import CountsNull
from skfwer.scores._fisher import Fisher, FisherMaker
from skfwer.scores._linear import Anova, Correlation, LogRank
from skfwer.scores._maker import StandIn
from skfwer.scores._moderated import Moderated, ModeratedMaker, ModeratedTrend
from skfwer.scores._ranks import Kruskal, Spearman
from skfwer.scores._registry import (
    implements,
    register_same_permutations,
    register_same_test,
)
from skfwer.scores._run import run_score
from skfwer.scores._tables import Contingency
from skfwer.scores._timeseries import OF_CLASSES, OF_NUMBERS, SeriesMaker, TimeSeries
from skfwer.scores._user import columnwise
from skfwer.scores._welch import Welch

# Users' pickles name the functions by this module, so none may move.
__all__ = [
    "binned_classif",
    "binned_regression",
    "columnwise",
    "contingency_classif",
    "f_classif",
    "f_regression",
    "fisher_classif",
    "kruskal_classif",
    "logrank_survival",
    "moderated_classif",
    "moderated_trend_classif",
    "spearman_regression",
    "timeseries_classif",
    "timeseries_regression",
    "welch_classif",
]


@implements(Anova)
def f_classif(X: object, y: object) -> tuple[NDArray, NDArray]:
    """Test each column for a difference in mean between classes: one-way ANOVA.

    Equal to `scipy.stats.f_oneway`, and accurate on float32 and on large offsets.

    Parameters
    ----------
    X : {array-like, sparse matrix, Dask array or frame} of shape (n_samples, n_features)
        The features. NaN is skipped.
    y : array-like of shape (n_samples,)
        Class labels.

    Returns
    -------
    statistics : ndarray of shape (n_features,)
        F statistics.
    pvalues : ndarray of shape (n_features,)
        Their p-values.

    Notes
    -----
    The p-values assume approximately normal features with one variance in all classes. With
    unbalanced classes they are far too small when features are skewed or mostly zero,
    which a selector checks and corrects; and when the small class has the larger variance,
    which needs `welch_classif`.

    References
    ----------
    Fisher, R. A. (1925). Statistical Methods for Research Workers. Oliver and Boyd.

    Examples
    --------
    >>> from skfwer.scores import f_classif
    >>> f_classif([[1, 7], [2, 7], [5, 7], [6, 7]], ["a", "a", "b", "b"])
    (array([32.,  0.]), array([0.0298575, 1.       ]))
    """
    return run_score(f_classif, X, y)


@implements(Welch)
def welch_classif(X: object, y: object) -> tuple[NDArray, NDArray]:
    """Test each column for a difference in mean, allowing unequal variances.

    This is Welch's ANOVA, equal to R's `oneway.test`; for two classes, Welch's t test.

    Parameters
    ----------
    X : {array-like, sparse matrix, Dask array or frame} of shape (n_samples, n_features)
        The features. NaN is skipped; a class that this leaves with one row in some
        column is left out of that column's test.
    y : array-like of shape (n_samples,)
        Class labels, each on at least two rows.

    Returns
    -------
    statistics : ndarray of shape (n_features,)
        Welch's F statistics; for two classes, t squared.
    pvalues : ndarray of shape (n_features,)
        Their p-values.

    Notes
    -----
    The p-values are approximate and assume approximately normal features. With a small class
    they are far too small, even on normal data; a selector checks and corrects that.
    Among three or more classes, one whose values all tie is given the pooled variance.

    References
    ----------
    Welch, B. L. (1951). On the comparison of several mean values: an alternative approach.
    Biometrika 38, 330-336.

    Examples
    --------
    >>> from skfwer.scores import welch_classif
    >>> _, pvalues = welch_classif([[1], [2], [3], [5], [9], [13]], [0, 0, 0, 1, 1, 1])
    >>> pvalues.round(3)
    array([0.086])
    """
    return run_score(welch_classif, X, y)


@implements(ModeratedMaker.of(Moderated))
def moderated_classif(X: object, y: object) -> tuple[NDArray, NDArray]:
    """Test each column for a difference in mean, borrowing variance from the others.

    This is the moderated F test of Smyth (2004), equal to `eBayes(lmFit(...))` of limma 3.54.
    With a few rows a class it finds more than `f_classif`. For log counts, take
    `moderated_trend_classif`.

    Parameters
    ----------
    X : {array-like, sparse matrix, Dask array or frame} of shape (n_samples, n_features)
        Features of one kind on one scale, such as log expression. NaN is skipped, and
        constant columns have no say in the shared variance.
    y : array-like of shape (n_samples,)
        Class labels.

    Returns
    -------
    statistics : ndarray of shape (n_features,)
        Moderated F statistics; for two classes, t squared.
    pvalues : ndarray of shape (n_features,)
        Their p-values.

    Notes
    -----
    The p-values assume normal features whose variances come from one scaled inverse
    chi-squared distribution; it warns if significant columns plainly do not. Where a
    selector corrects them, it takes the larger of this p-value and the F test's corrected
    one. They depend on the other columns, so `method="permutation"` refuses them.

    limma lets constant columns into the prior. Where NaN make the degrees of freedom differ,
    its releases since 2024 estimate the prior in another way, unless `legacy=TRUE`.

    References
    ----------
    Smyth, G. K. (2004). Linear models and empirical Bayes methods for assessing differential
    expression in microarray experiments. Statistical Applications in Genetics and Molecular
    Biology 3, article 3.

    Examples
    --------
    >>> from skfwer.scores import moderated_classif
    >>> X = [[1, 4, 2], [2, 6, 2.5], [5, 5, 2], [6, 4, 3]]
    >>> moderated_classif(X, [0, 0, 1, 1])[1].round(3)
    array([0.003, 0.569, 0.773])
    """
    return run_score(moderated_classif, X, y)


@implements(ModeratedMaker.of(ModeratedTrend))
def moderated_trend_classif(X: object, y: object) -> tuple[NDArray, NDArray]:
    """Test each column for a difference in mean, borrowing variance from those of like mean.

    This is `moderated_classif` with a prior variance that is a smooth function of the column's
    mean, equal to `eBayes(lmFit(...), trend=TRUE)` of limma 3.54. It suits log counts, in which
    genes with few reads vary more.

    Parameters
    ----------
    X : {array-like, sparse matrix, Dask array or frame} of shape (n_samples, n_features)
        Features of one kind on one log scale, such as log counts per million. They must not be
        centred, which would hide their means. NaN is skipped.
    y : array-like of shape (n_samples,)
        Class labels.

    Returns
    -------
    statistics : ndarray of shape (n_features,)
        Moderated F statistics; for two classes, t squared.
    pvalues : ndarray of shape (n_features,)
        Their p-values.

    Notes
    -----
    The log variances are regressed on a natural spline of the means, with four degrees of
    freedom, or fewer among under 30 columns. The notes of `moderated_classif` hold here too.

    References
    ----------
    Law, C. W., Chen, Y., Shi, W. and Smyth, G. K. (2014). voom: precision weights unlock linear
    model analysis tools for RNA-seq read counts. Genome Biology 15, R29.

    Examples
    --------
    >>> import numpy as np
    >>> from skfwer.scores import moderated_trend_classif
    >>> reads = np.geomspace(10, 10_000, 500) * np.ones((6, 1))
    >>> reads[3:, -1] *= 1.2
    >>> X = np.log2(np.random.RandomState(0).poisson(reads) + 0.5)
    >>> int(moderated_trend_classif(X, [0, 0, 0, 1, 1, 1])[1].argmin())
    499
    """
    return run_score(moderated_trend_classif, X, y)


@implements(Kruskal)
def kruskal_classif(X: object, y: object) -> tuple[NDArray, NDArray]:
    """Test whether each column tends to be larger in some classes, by its ranks.

    This is the Kruskal-Wallis test with the correction for ties, equal to
    `scipy.stats.kruskal`. For two classes it is the asymptotic Mann-Whitney test
    without a continuity correction.

    Parameters
    ----------
    X : {array-like, sparse matrix, Dask array or frame} of shape (n_samples, n_features)
        The features. NaN is skipped.
    y : array-like of shape (n_samples,)
        Class labels.

    Returns
    -------
    statistics : ndarray of shape (n_features,)
        H statistics.
    pvalues : ndarray of shape (n_features,)
        Their p-values, from the chi-squared approximation.

    Notes
    -----
    Skew and outliers do no harm. With unbalanced classes the p-values are far too small
    for features that are nearly all ties, which a selector checks and corrects; and for
    those that differ in variance alone, which need `welch_classif`.

    References
    ----------
    Kruskal, W. H. and Wallis, W. A. (1952). Use of ranks in one-criterion variance analysis.
    Journal of the American Statistical Association 47, 583-621.

    Examples
    --------
    >>> from skfwer.scores import kruskal_classif
    >>> X = [[1], [2], [3], [5], [9], [1000]]
    >>> kruskal_classif(X, [0, 0, 0, 1, 1, 1])
    (array([3.85714286]), array([0.04953461]))
    """
    return run_score(kruskal_classif, X, y)


@implements(Contingency)
def contingency_classif(X: object, y: object) -> tuple[NDArray, NDArray]:
    """Test each categorical column for independence of the class.

    This is Pearson's chi-squared test, equal to `scipy.stats.chi2_contingency` with
    `correction=False`. Unlike in scikit-learn's `chi2`, values are labels and not
    counts, and zeros count too.

    Parameters
    ----------
    X : {array-like, sparse matrix, Dask array or frame} of shape (n_samples, n_features)
        Two-valued features or integer category codes. NaN is skipped. A column is
        refused as continuous if it has three or more values that are not all integers,
        or if its distinct values number more than 20 and more than half its rows.
    y : array-like of shape (n_samples,)
        Class labels.

    Returns
    -------
    statistics : ndarray of shape (n_features,)
        Chi-squared statistics.
    pvalues : ndarray of shape (n_features,)
        Their p-values.

    Notes
    -----
    The p-values can be far too small where an expected count is below 5, and one warning
    reports such columns. Among thousands of features, where only the far tail matters,
    counts somewhat above 5 can mislead too. A selector checks and corrects both.

    References
    ----------
    Agresti, A. (2013). Categorical Data Analysis, 3rd edition. Wiley.

    Examples
    --------
    >>> from skfwer.scores import contingency_classif
    >>> X = [[1]] * 18 + [[0]] * 2 + [[1]] * 10 + [[0]] * 10
    >>> contingency_classif(X, ["ill"] * 20 + ["well"] * 20)
    (array([7.61904762]), array([0.0057755]))
    """
    return run_score(contingency_classif, X, y)


@implements(FisherMaker.of(Fisher))
def fisher_classif(X: object, y: object) -> tuple[NDArray, NDArray]:
    """Test each two-valued column for independence of two classes, exactly.

    The p-values equal those of the two-sided `scipy.stats.fisher_exact`.

    Parameters
    ----------
    X : {array-like, sparse matrix, Dask array or frame} of shape (n_samples, n_features)
        Features with at most two values each. NaN is skipped.
    y : array-like of shape (n_samples,)
        Labels of two classes.

    Returns
    -------
    statistics : ndarray of shape (n_features,)
        -log10 of the p-value, so that larger is stronger, which the odds ratio is not.
    pvalues : ndarray of shape (n_features,)
        Two-sided p-values.

    Notes
    -----
    The p-values are valid for any number of independent rows, however rare the
    feature. Where it fails is power: few tables are possible for a rare feature, so
    its p-value cannot be small. `method="permutation"` wins some of that back.

    References
    ----------
    Agresti, A. (2013). Categorical Data Analysis, 3rd edition. Wiley.

    Examples
    --------
    >>> from skfwer.scores import fisher_classif
    >>> _, pvalues = fisher_classif([[1]] * 4 + [[0]] * 4, [0] * 4 + [1] * 4)
    >>> pvalues
    array([0.02857143])
    """
    return run_score(fisher_classif, X, y)


@implements(Correlation)
def f_regression(X: object, y: object) -> tuple[NDArray, NDArray]:
    """Test each column for a linear association with a numeric target.

    The p-values equal those of `scipy.stats.pearsonr`.

    Parameters
    ----------
    X : {array-like, sparse matrix, Dask array or frame} of shape (n_samples, n_features)
        The features. NaN is skipped.
    y : array-like of shape (n_samples,)
        The numeric target.

    Returns
    -------
    statistics : ndarray of shape (n_features,)
        F statistics.
    pvalues : ndarray of shape (n_features,)
        Their two-sided p-values.

    Notes
    -----
    The p-values assume that the feature or y is approximately normal, with a variance that does
    not depend on the other. They are far too small when both are skewed or have outliers,
    which a selector checks and corrects.

    References
    ----------
    Fisher, R. A. (1925). Statistical Methods for Research Workers. Oliver and Boyd.

    Examples
    --------
    >>> from skfwer.scores import f_regression
    >>> f_regression([[1], [2], [4], [3]], [1.0, 2.0, 3.0, 4.0])
    (array([3.55555556]), array([0.2]))
    """
    return run_score(f_regression, X, y)


@implements(Spearman)
def spearman_regression(X: object, y: object) -> tuple[NDArray, NDArray]:
    """Test each column for a monotone association with a numeric target.

    The p-values equal those of `scipy.stats.spearmanr`.

    Parameters
    ----------
    X : {array-like, sparse matrix, Dask array or frame} of shape (n_samples, n_features)
        The features. NaN is skipped.
    y : array-like of shape (n_samples,)
        The numeric target.

    Returns
    -------
    statistics : ndarray of shape (n_features,)
        The absolute value of Spearman's rho, so that larger is stronger.
    pvalues : ndarray of shape (n_features,)
        Two-sided p-values, from the t approximation.

    Notes
    -----
    Skew and outliers do no harm. The approximation gives p-values that are too small on a
    few dozen rows or fewer, and when both the feature and y are mostly ties. A selector
    checks and corrects that.

    References
    ----------
    Spearman, C. (1904). The proof and measurement of association between two things. American
    Journal of Psychology 15, 72-101.

    Examples
    --------
    >>> from skfwer.scores import spearman_regression
    >>> spearman_regression([[1], [2], [400], [3]], [4.0, 3.0, 2.0, 1.0])
    (array([0.8]), array([0.2]))
    """
    return run_score(spearman_regression, X, y)


@implements(LogRank)
def logrank_survival(X: object, y: object) -> tuple[NDArray, NDArray]:
    """Test each column for an association with a censored time.

    It tests the correlation of the column with the log-rank scores of y, which are the
    martingale residuals of the Nelson-Aalen estimate. That is close to the score test of
    a Cox model, and for a 0/1 column to the log-rank test.

    Parameters
    ----------
    X : {array-like, sparse matrix, Dask array or frame} of shape (n_samples, n_features)
        The features. NaN is skipped; the scores of y are those from all the rows.
    y : structured array of shape (n_samples,), or array-like of shape (n_samples, 2)
        The event (true if observed, false if censored) and the time, as scikit-survival
        has them. The other order is understood if only one column is all 0 and 1.

    Returns
    -------
    statistics : ndarray of shape (n_features,)
        F statistics.
    pvalues : ndarray of shape (n_features,)
        Their two-sided p-values.

    Notes
    -----
    The null hypothesis is that the feature is independent of the time and of censoring.
    One that goes with censoring alone, such as the year of entry, may be selected. The
    p-values are too small on skewed features, which a selector checks and corrects.

    References
    ----------
    Peto, R. and Peto, J. (1972). Asymptotically efficient rank invariant test procedures.
    Journal of the Royal Statistical Society A 135, 185-207.

    Examples
    --------
    >>> from skfwer.scores import logrank_survival
    >>> y = [(True, 2), (True, 3), (False, 5), (True, 8), (False, 9)]
    >>> logrank_survival([[9], [7], [3], [4], [1]], y)[1].round(3)
    array([0.004])
    """
    return run_score(logrank_survival, X, y)


@implements(BinnedMaker.of(BinnedClasses))
def binned_classif(X: object, y: object) -> tuple[NDArray, NDArray]:
    """Test each column for a dependence of any shape with the class.

    Each column is cut into six bins at its quantiles, or fewer on under 48 rows, with ties
    in one bin. The table of bins by classes gets Pearson's chi-squared test.
    Take it in place of `mutual_info_classif`: it has p-values, and is far faster.

    Parameters
    ----------
    X : {array-like, sparse matrix, Dask array or frame} of shape (n_samples, n_features)
        The features. NaN is skipped.
    y : array-like of shape (n_samples,)
        Class labels.

    Returns
    -------
    statistics : ndarray of shape (n_features,)
        Chi-squared statistics.
    pvalues : ndarray of shape (n_features,)
        Their p-values.

    Notes
    -----
    It finds a difference in variance or in the number of modes, which `f_classif` cannot,
    and has less power for a shift in the mean. It has no direction, so it takes no one-sided
    `alternative`. The p-values are approximate, which a selector checks and corrects.

    References
    ----------
    Agresti, A. (2013). Categorical Data Analysis, 3rd edition. Wiley.

    Examples
    --------
    >>> import numpy as np
    >>> from skfwer.scores import binned_classif
    >>> x = np.linspace(-1, 1, 60)
    >>> bool(binned_classif(x[:, None], abs(x) > 0.5)[1][0] < 1e-6)
    True
    """
    return run_score(binned_classif, X, y)


@implements(BinnedMaker.of(BinnedNumbers))
def binned_regression(X: object, y: object) -> tuple[NDArray, NDArray]:
    """Test each column for a dependence of any shape with a numeric target.

    Each column is cut into six bins at its quantiles, or fewer on under 48 rows, with ties
    in one bin. The mean of y is compared across the bins by an F test.
    Take it in place of `mutual_info_regression`: it has p-values, and is far faster.

    Parameters
    ----------
    X : {array-like, sparse matrix, Dask array or frame} of shape (n_samples, n_features)
        The features. NaN is skipped.
    y : array-like of shape (n_samples,)
        The numeric target.

    Returns
    -------
    statistics : ndarray of shape (n_features,)
        F statistics.
    pvalues : ndarray of shape (n_features,)
        Their p-values.

    Notes
    -----
    It finds a U or a wave, which `f_regression` cannot, and has less power for a line. A
    feature that changes only the variance of y is not found; bin y and use `binned_classif`
    for that. It has no direction, so it takes no one-sided
    `alternative`. The p-values are approximate, which a selector checks and corrects.

    References
    ----------
    Fisher, R. A. (1925). Statistical Methods for Research Workers. Oliver and Boyd.

    Examples
    --------
    >>> import numpy as np
    >>> from skfwer.scores import binned_regression
    >>> x = np.linspace(-1, 1, 60)
    >>> bool(binned_regression(x[:, None], x**2)[1][0] < 1e-6)
    True
    """
    return run_score(binned_regression, X, y)


@implements(SeriesMaker(TimeSeries, OF_NUMBERS))
def timeseries_regression(X: object, y: object) -> tuple[NDArray, NDArray]:
    """Test each column of a time series for a linear association with a numeric target.

    The rows of each series are in order, and evenly spaced. A column gets the best of three
    tests, by Bonferroni's rule: of its levels, against a model of y; of its local changes; and
    of whether it follows y closely. A pandas index may hold several series, by an ID and a
    time, or by dates that start over. Those get no test of levels.

    Parameters
    ----------
    X : {array-like, sparse matrix, Dask array or frame} of shape (n_samples, n_features)
        The features, on 30 rows or more of each series. NaN is filled in.
    y : array-like of shape (n_samples,)
        The numeric target.

    Returns
    -------
    statistics : ndarray of shape (n_features,)
        The squared t statistic of the best test.
    pvalues : ndarray of shape (n_features,)
        Their p-values.

    Notes
    -----
    The p-values are approximate. A feature that shares a cycle with y, as a weekend may, is
    not null; to discount the calendar, pass it to a selector as `covariates`. Lags of y may be
    features. A slow feature has few independent stretches, and needs a long series. In a
    selector, `groups` names each row's series, if the index does not.

    References
    ----------
    Box, G. E. P., Jenkins, G. M., Reinsel, G. C. and Ljung, G. M. (2015). Time Series
    Analysis: Forecasting and Control, 5th edition. Wiley.

    Examples
    --------
    >>> import numpy as np
    >>> from skfwer.scores import timeseries_regression
    >>> walks = np.random.RandomState(0).normal(size=(500, 2)).cumsum(axis=0)
    >>> bool(timeseries_regression(walks[:, :1], walks[:, 1])[1][0] > 0.05)
    True
    """
    return run_score(timeseries_regression, X, y)


@implements(SeriesMaker(TimeSeries, OF_CLASSES))
def timeseries_classif(X: object, y: object) -> tuple[NDArray, NDArray]:
    """Test each column of a time series for a difference in mean between classes.

    The indicator of each class is tested as in `timeseries_regression`, and more than two
    classes are joined by Bonferroni's rule.

    Parameters
    ----------
    X : {array-like, sparse matrix, Dask array or frame} of shape (n_samples, n_features)
        The features, on 30 rows or more of each series. NaN is filled in.
    y : array-like of shape (n_samples,)
        Class labels.

    Returns
    -------
    statistics : ndarray of shape (n_features,)
        The squared t statistic of the best test.
    pvalues : ndarray of shape (n_features,)
        Their p-values.

    Notes
    -----
    The p-values are approximate. A feature that shares a cycle with y, as a weekend may, is
    not null; to discount the calendar, pass it to a selector as `covariates`. Lags of y may be
    features. A slow feature has few independent stretches, and needs a long series. In a
    selector, `groups` names each row's series, if the index does not.

    References
    ----------
    Box, G. E. P., Jenkins, G. M., Reinsel, G. C. and Ljung, G. M. (2015). Time Series
    Analysis: Forecasting and Control, 5th edition. Wiley.

    Examples
    --------
    >>> import numpy as np
    >>> from skfwer.scores import timeseries_classif
    >>> walks = np.random.RandomState(0).normal(size=(500, 2)).cumsum(axis=0)
    >>> bool(timeseries_classif(walks[:, :1], walks[:, 1] % 9 > 4)[1][0] > 0.05)
    True
    """
    return run_score(timeseries_classif, X, y)


register_same_test(feature_selection.f_classif, f_classif)
register_same_test(feature_selection.f_regression, f_regression)
# chi2 is the sum of squares between classes over the column's mean, so within a column it
# rises with F.
register_same_permutations(feature_selection.chi2, StandIn(f_classif, CountsNull))
