"""Two ways in which groups break a test: sizes that go with y, and ordered visits."""

from itertools import combinations

import numpy as np

from skfwer._data.matrix import Matrix
from skfwer._data.target import Target
from skfwer._design.adjustment import confounders_of
from skfwer._design.design import Design
from skfwer._design.shuffles import RandomShuffles
from skfwer._kernel.averages import membership
from skfwer._kernel.moments import ratio, unit_vector
from skfwer._kernel.partial import stable_fit
from skfwer._tails.f_test import f_test

_PLAIN = 1e-3  # a p-value
_N_SHUFFLES = 40
_PLAINLY = 3  # standard deviations of the shuffled statistics
_SLIGHT = 1.05  # a ratio of variances that changes an error rate by less than half


def goes_with(values: np.ndarray, target: Target, design: Design) -> bool:
    """Whether one number for each row plainly tells about y, beyond the covariates."""
    confounders = confounders_of(design.covariates, design.n_rows)
    y_basis = confounders.basis_beyond(target.columns())
    fit, _ = stable_fit(values[:, None], confounders, y_basis)
    return (
        f_test(fit.explained, fit.unexplained, fit.df, fit.df_residual)[1][0] < _PLAIN
    )


def are_exchangeable(
    residuals: np.ndarray, y_basis: np.ndarray, groups: np.ndarray
) -> bool:
    """Whether no contrast of y varies more between groups than shuffles within them allow.

    The residuals are those of some columns of X. Their variances are pooled.
    """
    members, df = membership(groups), y_basis.shape[1]
    residuals = ratio(residuals, np.linalg.norm(residuals, axis=0))

    def largest_variance(basis: np.ndarray) -> float:
        sums = np.array([members @ (line[:, None] * residuals) for line in basis.T])
        # Centred, as the sums are for y, which has been fitted.
        sums -= sums.mean(axis=1, keepdims=True)
        return np.linalg.eigvalsh(sums.reshape(df, -1) @ sums.reshape(df, -1).T)[-1]

    shuffles = RandomShuffles(len(groups), _N_SHUFFLES, 0, groups).rows(
        slice(0, _N_SHUFFLES)
    )
    shuffled = np.array([largest_variance(y_basis[rows]) for rows in shuffles])
    limit = max(shuffled.mean() + _PLAINLY * shuffled.std(), _SLIGHT * shuffled.mean())
    return largest_variance(y_basis) <= limit + 1e-12


def sides_of_contrasts(
    target: Target, groups: np.ndarray
) -> list[tuple[Matrix, Matrix]]:
    """Return, for each contrast, the weights of the rows on its two sides, by group."""
    members = membership(groups)
    if target.labels is None:
        y = unit_vector(target.values)[1]
        y = y - (members @ y / np.bincount(groups))[groups]
        y = np.where(np.abs(y) > 1e-12, y, 0)
        lines = [(np.maximum(y, 0), np.maximum(-y, 0))]
    else:
        # The difference of two classes is symmetric, which one against the rest is not.
        inside, n_classes = target.columns().T, len(target.labels)
        lines = [
            (inside[b], inside[a])
            for a, b in combinations(range(n_classes), 2)
            if n_classes <= 6 or (b - a).bit_count() == 1
        ]
    return [
        (members.multiply(a).tocsr(), members.multiply(b).tocsr()) for a, b in lines
    ]
