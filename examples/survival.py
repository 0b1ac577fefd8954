"""Find the genes that go with a censored time, allowing for age. Needs pandas."""

import numpy as np

from skfwer import SelectKFWER
from skfwer.scores import logrank_survival

rng = np.random.default_rng(0)
age = rng.normal(60, 10, 400)
X = rng.normal(size=(400, 2000))
X[:, 2] += age / 5  # goes with survival only through age
risk = np.exp(0.6 * X[:, 0] - 0.6 * X[:, 1] + (age - 60) / 20)
death, end_of_study = rng.exponential(1 / risk), rng.uniform(0.5, 3, 400)
y = np.column_stack([death <= end_of_study, np.minimum(death, end_of_study)])

selector = SelectKFWER(logrank_survival)
print("Alone:", selector.fit(X, y).get_support(indices=True))
print("Beyond age:", selector.fit(X, y, covariates=age).get_support(indices=True))
# A positive effect is a higher risk.
print(selector.summary(effects=True)[["name", "adjusted_pvalue", "effect"]].head(3))
