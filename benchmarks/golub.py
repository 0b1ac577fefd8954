"""Genes selected on the Golub data, and how more shuffles steady the count."""

import numpy as np
from designs import read_golub
from sklearn.base import clone
from timing import header, row

from skfwer import SelectFDP, SelectKFWER

X, y = read_golub()


def over_seeds(selector, n_permutations):
    selector = clone(selector).set_params(
        method="permutation", n_permutations=n_permutations
    )
    counts = [
        selector.set_params(random_state=seed).fit(X, y).rejected_.sum()
        for seed in range(20)
    ]
    return f"{np.median(counts):.0f} ({min(counts)}-{max(counts)})"


SHUFFLES = (999, 9999, 99_999)
header("Promise", "`stepdown`", *(f"{n:,} shuffles" for n in SHUFFLES))
for name, selector in [
    ("k = 1", SelectKFWER()),
    ("k = 10", SelectKFWER(k=10)),
    ("gamma = 0.1", SelectFDP()),
]:
    plain = selector.fit(X, y).rejected_.sum()
    row(name, str(plain), *(over_seeds(selector, n) for n in SHUFFLES))
