"""Store fitted selectors for later releases to open. Never overwrite a stored file.

Run it under the oldest supported NumPy, whose pickles all later ones can read.
"""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import skfwer
from skfwer import SelectFDP, SelectKFWER, scores

y = np.arange(120) % 2
flags = np.random.default_rng(0).random((120, 6)) < 0.3 + 0.4 * np.outer(
    y, np.arange(6) < 2
)
X = pd.DataFrame(flags.astype(float), columns=list("abcdef"))
selectors = [
    *(
        SelectKFWER(getattr(scores, name))
        for name in scores.__all__
        if name != "columnwise"
    ),
    SelectKFWER(scores.columnwise(stats.pearsonr), k=2),
    SelectFDP(min_features=4).set_output(transform="pandas"),
    SelectFDP(method="permutation", random_state=0),
]
fitted = [selector.fit(X, y) for selector in selectors]
fitted.append(SelectFDP().partial_fit(X, y, classes=[0, 1]))
with Path(__file__).with_name(f"{skfwer.__version__}.pickle").open("xb") as file:
    pickle.dump((X.to_numpy(), list(X), y, fitted), file, protocol=4)
