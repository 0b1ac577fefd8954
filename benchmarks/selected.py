"""Features selected on real data at k = 1, k = 10 and gamma = 0.1: medians of five seeds."""

from functools import partial

import numpy as np

from benchmarks.real_data import golub, houses, unequal_topics, words
from benchmarks.timing import header, row
from skfwer import SelectFDP, SelectKFWER, scores

PERMUTATIONS = {"method": "permutation"}
PREPIVOTED = PERMUTATIONS | {"pvalue_method": "corrected"}
WEIGHTED = {"feature_weights": "variance"}
METHODS = {
    "Default": {},
    'Default, `"variance"` weights': WEIGHTED,
    "Plain permutations": PERMUTATIONS,
    "Prepivoted": PREPIVOTED,
    'Prepivoted, `"variance"` weights': PREPIVOTED | WEIGHTED,
}
SELECTORS = {
    "k = 1": SelectKFWER,
    "k = 10": partial(SelectKFWER, k=10),
    "FDP": SelectFDP,
}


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
        ("Words, unequal topics", unequal_topics()),
        ("Every sixth house", sixth),
    ]:
        for rate, Selector in SELECTORS.items():
            counts = (
                selected(Selector, *data, options) for options in METHODS.values()
            )
            row(f"{name}, {rate}", *map(str, counts))
