"""Find the real measurements among 5,000 columns of noise."""

import numpy as np
from sklearn.datasets import load_breast_cancer

from skfwer import SelectFDP, SelectKFWER

X, y = load_breast_cancer(return_X_y=True)  # 30 real measurements
X = np.hstack([X, np.random.default_rng(0).normal(size=(len(X), 5000))])

for selector in (
    SelectKFWER(k=1, alpha=0.05),
    SelectFDP(gamma=0.1, alpha=0.05),
):
    selected = selector.fit(X, y).get_support()
    print(
        f"{selected[:30].sum()} real and {selected[30:].sum()} noise columns selected."
    )
    print(selector.guarantee_, end="\n\n")
