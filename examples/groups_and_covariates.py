"""Several samples from each patient, and a batch that goes with the disease."""

import numpy as np

from skfwer import SelectKFWER

rng = np.random.default_rng(0)
ill = np.arange(80) < 40
late_batch = rng.random(80) < np.where(ill, 0.8, 0.2)
levels = rng.normal(size=(80, 1000))
levels[ill, :5] += 2  # five genes respond to the disease
levels[late_batch, 5:50] += 3  # and 45 to the batch

patient = np.repeat(np.arange(80), 4)
X = levels[patient] + rng.normal(0, 0.3, (320, 1000))
y, batch = ill[patient], np.where(late_batch, "late", "early")[patient]

for design in ({}, {"groups": patient}, {"groups": patient, "covariates": batch}):
    selector = SelectKFWER().fit(X, y, **design)
    true, false = selector.rejected_[:5].sum(), selector.rejected_[5:].sum()
    print(f"With {' and '.join(design) or 'neither'}: {true} true, {false} false")
print(selector.guarantee_)
