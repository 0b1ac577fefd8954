"""Features selected on real data at k = 1, k = 10 and gamma = 0.1: medians of five seeds."""

from functools import partial

import numpy as np
from real_data import golub, houses, words
from timing import header, row

from skfwer import SelectFDP, SelectKFWER, scores

PERMUTATIONS = {"method": "permutation"}
PREPIVOTED = PERMUTATIONS | {"pvalue_method": "corrected"}
WEIGHTED = {"feature_weights": "variance"}
METHODS = {
    "Default": {},
    'With `"variance"`': WEIGHTED,
    "Plain permutations": PERMUTATIONS,
    "Prepivoted permutations": PREPIVOTED,
    'Balanced, with `"variance"`': PREPIVOTED | WEIGHTED,
}
SELECTORS = SelectKFWER, partial(SelectKFWER, k=10), SelectFDP


def selected(Selector, X, y, options):
    score = scores.f_regression if y.dtype == float else scores.f_classif
    seeds = range(5 if "method" in options else 1)
    fits = (Selector(score, random_state=seed, **options).fit(X, y) for seed in seeds)
    return int(np.median([fit.rejected_.sum() for fit in fits]))


if __name__ == "__main__":
    header("", *METHODS)
    sixth = [part[::6] for part in houses()]
    for name, data in [
        ("Leukemia genes", golub()),
        ("Words", words()),
        ("Every sixth house", sixth),
    ]:
        counts = (
            [selected(each, *data, o) for each in SELECTORS] for o in METHODS.values()
        )
        row(name, *(", ".join(map(str, each)) for each in counts))
