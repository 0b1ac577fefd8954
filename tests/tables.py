"""One small study, and a table of columns in every container."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

from skfwer import SelectKFWER, scores

N = 120
ROWS = np.arange(N)
Y = ROWS % 2
FRAMES = {
    "pandas": pd.DataFrame,
    "pandas on Arrow": lambda table: pa.table(table).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "nullable": lambda table: pd.DataFrame(table).convert_dtypes(),
    "polars": pl.DataFrame,
    "Arrow": pa.table,
    "Arrow batch": pa.RecordBatch.from_pydict,
}
TABLES = FRAMES | {
    "dict": dict,
    "records": lambda table: pd.DataFrame(table).to_records(index=False),
    "objects": lambda table: pd.DataFrame(table).to_numpy(object),
    "rows": lambda table: list(zip(*table.values(), strict=True)),
}
DAYS = [datetime.date(2020, 1, 1) + datetime.timedelta(int(d)) for d in ROWS // 3]


def measurements(rng):
    """The first two columns go with Y."""
    return rng.normal(size=(N, 6)) + np.outer(Y, [2, -2, 0, 0, 0, 0])


def pvalues(X, y=Y, score=scores.f_classif, **design):
    return SelectKFWER(score).fit(X, y, **design).pvalues_
