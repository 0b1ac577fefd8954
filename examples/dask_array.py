"""Screen a Dask array that is never in memory whole. Needs Dask."""

import dask.array as da
import numpy as np

from skfwer import SelectKFWER

y = np.arange(4000) % 2
X = da.random.default_rng(0).normal(size=(4000, 20_000), chunks=(1000, 2000))
X[:, :5] += 0.3 * y[:, None]

# With a distributed.Client open, the same call runs on its cluster.
selector = SelectKFWER().fit(X, y)
print(selector.get_support(indices=True))
print(selector.transform(X))  # still lazy
