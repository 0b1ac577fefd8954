"""Features selected on real data by the default and by shuffles, over 20 seeds."""

import numpy as np
from real_data import golub, words
from timing import header, row

from skfwer import SelectFDP, SelectKFWER


def over_seeds(selector, data, n_permutations):
    selector.set_params(method="permutation", n_permutations=n_permutations)
    counts = [
        selector.set_params(random_state=seed).fit(*data).rejected_.sum()
        for seed in range(20)
    ]
    return f"{np.median(counts):.0f} ({min(counts)}-{max(counts)})"


SHUFFLES = (999, 9999)
header("", "Default", *(f"{n:,} shuffles" for n in SHUFFLES))
for name, data in [("Leukemia genes", golub()), ("Words", words())]:
    for promise, selector in [
        ("k = 1", SelectKFWER()),
        ("k = 10", SelectKFWER(k=10)),
        ("gamma = 0.1", SelectFDP()),
    ]:
        plain = selector.fit(*data).rejected_.sum()
        shuffled = (over_seeds(selector, data, n) for n in SHUFFLES)
        row(f"{name}, {promise}", str(plain), *shuffled)
