"""Catch a broken guarantee on skewed data, and mend it with the default."""

import numpy as np

from skfwer import SelectKFWER, audit_error_rate

X = np.random.default_rng(0).lognormal(size=(200, 1000))
y = np.arange(200) < 20  # one small class
X[y, :10] += 5  # ten true features

for method in ("nominal", "auto"):
    selector = SelectKFWER(pvalue_method=method)
    print(f"{method} selects {selector.fit(X, y).get_support(indices=True)}")
    print(audit_error_rate(selector, X, y, random_state=0), end="\n\n")
