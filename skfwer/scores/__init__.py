"""Score functions: X and y in, a statistic and a p-value for each column out.

Every score takes dense, sparse or Dask X and tests each column on the rows where it
is not NaN. A column that cannot be tested, such as a constant one, gets statistic 0
and p-value 1. A larger statistic is stronger evidence, as `SelectKBest` expects.

A text or unordered categorical column of a frame gets one test of independence from y:
Pearson's chi-squared test for classes, or else the F test of y across its levels. All these
p-values are nominal. The selectors check them, and correct them where they would fail.
"""

from skfwer.scores._anova import f_classif
from skfwer.scores._columnwise import columnwise
from skfwer.scores._contingency import contingency_classif
from skfwer.scores._fisher import fisher_classif
from skfwer.scores._kruskal import kruskal_classif
from skfwer.scores._logrank import logrank_survival
from skfwer.scores._moderated import moderated_classif
from skfwer.scores._pearson import f_regression
from skfwer.scores._spearman import spearman_regression
from skfwer.scores._welch import welch_classif

__all__ = [
    "columnwise",
    "contingency_classif",
    "f_classif",
    "f_regression",
    "fisher_classif",
    "kruskal_classif",
    "logrank_survival",
    "moderated_classif",
    "spearman_regression",
    "welch_classif",
]
