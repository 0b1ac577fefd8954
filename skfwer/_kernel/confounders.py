"""What a test allows for, and how to remove it from columns by least squares."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from skfwer._data.matrix import Matrix
from skfwer._kernel.averages import membership
from skfwer._kernel.bases import MANY_TERMS, Basis, DenseBasis, SparseBasis, orthonormal
from skfwer._kernel.moments import two_pass_moments


@dataclass(frozen=True)
class Confounders:
    """Strata are removed by their means, and need no columns."""

    strata: np.ndarray
    basis: Basis  # orthonormal, with mean 0 in each stratum

    @classmethod
    def of(cls, strata: np.ndarray, columns: np.ndarray) -> "Confounders":
        alone = cls(strata, DenseBasis(np.empty((len(strata), 0))))
        return cls(strata, DenseBasis(alone.basis_beyond(columns)))

    @classmethod
    def of_factors(
        cls, strata: np.ndarray, factors: list[np.ndarray], amounts: np.ndarray
    ) -> "Confounders":
        dummies, ones = [membership(codes).T for codes in factors], np.ones(len(strata))
        if sum(each.shape[1] for each in dummies) <= MANY_TERMS:
            columns = [each.toarray() for each in dummies]
            return cls.of(strata, np.hstack([*columns, amounts]))
        terms = sparse.csr_array(sparse.hstack(dummies))
        levels = cls(strata, SparseBasis.of(terms, strata, ones))
        if not (beyond := levels.basis_beyond(amounts)).size:
            return levels
        # Made orthogonal first, since products would lose nearly collinear amounts.
        terms = sparse.csr_array(sparse.hstack([terms, sparse.csr_array(beyond)]))
        return cls(strata, SparseBasis.of(terms, strata, ones))

    @cached_property
    def members(self) -> Matrix:
        return membership(self.strata)

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.strata)

    @property
    def free_rows(self) -> int:
        """The degrees of freedom that are left."""
        return len(self.strata) - len(self.sizes) - self.basis.rank

    def remove(self, columns: np.ndarray) -> np.ndarray:
        within = columns - (self.members @ columns / self.sizes[:, None])[self.strata]
        within -= self.basis.combined(self.basis.coordinates(within))
        return within

    def basis_beyond(self, columns: np.ndarray) -> np.ndarray:
        """Return an orthonormal basis of what the columns add."""
        rest = orthonormal(self.remove(two_pass_moments(columns)[1]))
        return orthonormal(self.remove(rest))  # again, for what was nearly collinear
