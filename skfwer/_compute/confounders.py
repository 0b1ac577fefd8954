"""Remove groups and covariates from columns by least squares.

The factor with the most levels gives strata, which are removed by subtracting their means. The
other terms, centred within strata, get an orthonormal basis Q, and the residual of a centred
column x is x - Q Q' x. That the two steps equal one regression on all terms is the
Frisch-Waugh-Lovell theorem.

References
----------
Lovell, M. C. (1963). Seasonal adjustment of economic time series and multiple regression
analysis. Journal of the American Statistical Association 58, 993-1010.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

from skfwer._compute.moments import ratio, unit_columns
from skfwer._input.matrix import (
    BLOCK_ELEMENTS,
    Block,
    Pair,
    Sparse,
    dense,
    slices,
    with_data,
)

# These change results.

# A term that adds less than this share of its length adds only rounding.
COLLINEAR = 1e-9
_REDUNDANT = 1e-10  # of a term's sum of squares; rounding leaves about 1e-13

# These change only speed or memory.

MANY_TERMS = 64  # beyond which the dummies of factors are faster kept sparse


def membership(codes: NDArray) -> Sparse:
    """Return the sparse matrix that adds up the rows of each code."""
    rows = np.argsort(codes, kind="stable")
    ends = np.bincount(codes).cumsum()
    parts = np.ones(len(codes)), rows, np.append(0, ends)
    return sparse.csr_array(parts, shape=(len(ends), len(codes)))


@dataclass(frozen=True)
class DenseBasis:
    vectors: NDArray  # (n_rows, rank)

    @property
    def rank(self) -> int:
        return self.vectors.shape[1]

    @property
    def terms(self) -> Block:
        """Independent columns that span as much, with the strata."""
        return self.vectors

    @cached_property
    def gram(self) -> NDArray:
        """The products of the terms, less their means in each stratum."""
        return np.eye(self.rank)

    def coordinates(self, x: Block) -> NDArray:
        return self.vectors.T @ x

    def combined(self, coordinates: NDArray) -> NDArray:
        return self.vectors @ coordinates

    def leverages(self) -> NDArray:
        return (self.vectors**2).sum(axis=1)

    def weighted(self, strata: NDArray, weights: NDArray) -> "DenseBasis":
        """Return the basis for columns that are multiplied by the roots of the weights."""
        centred = centred_within(self.vectors, membership(strata), strata, weights)
        return DenseBasis(orthonormal(np.sqrt(weights)[:, None] * centred))


@dataclass(frozen=True)
class SparseBasis:
    """The same for many sparse terms, whose vectors would be dense and are not formed.

    They are `roots * (terms - means[strata]) @ whitening`. With two factors of 1,000 levels,
    dense vectors make a fit 7 times slower.
    """

    terms: Sparse
    gram: NDArray
    strata: NDArray
    means: Sparse  # with a row for each stratum
    roots: NDArray  # of the rows' weights
    whitening: NDArray  # the inverse of the Cholesky factor of `gram`

    @classmethod
    def of(cls, terms: Sparse, strata: NDArray, weights: NDArray) -> "SparseBasis":
        members = membership(strata)
        weighted = sparse.csr_array(scale_rows(terms, weights))
        sums = members @ weighted
        raw = (terms.T @ weighted).toarray()
        totals = members @ weights
        means = sparse.csr_array(scale_rows(sums, ratio(totals > 0, totals)))
        gram = raw - (sums.T @ means).toarray()
        kept, whitening = _whitened(gram, np.sqrt(raw.diagonal()))
        gram = gram[np.ix_(kept, kept)]
        roots = np.sqrt(weights)
        return cls(terms[:, kept], gram, strata, means[:, kept], roots, whitening)

    @property
    def rank(self) -> int:
        return len(self.whitening)

    @cached_property
    def vectors(self) -> NDArray:
        return self._at(self.whitening)

    def coordinates(self, x: Block) -> NDArray:
        of_terms, of_strata = self._sums
        products = dense(of_terms @ x) - dense(self.means.T @ (of_strata @ x))
        return self.whitening.T @ products

    def combined(self, coordinates: NDArray) -> NDArray:
        return self._at(self.whitening @ coordinates)

    def leverages(self) -> NDArray:
        leverages = np.zeros(len(self.roots))
        for at in slices(self.rank, BLOCK_ELEMENTS // len(leverages)):
            some = self._at(self.whitening[:, at])
            leverages += np.einsum("ik,ik->i", some, some)
        return leverages

    def weighted(self, strata: NDArray, weights: NDArray) -> "SparseBasis":
        return self.of(self.terms, strata, weights)

    def _at(self, slopes: NDArray) -> NDArray:
        fitted = self.terms @ slopes - (self.means @ slopes)[self.strata]
        return (fitted.T * self.roots).T

    @cached_property
    def _sums(self) -> tuple[Sparse, Sparse]:
        members = membership(self.strata).T
        return scale_rows(self.terms, self.roots).T, scale_rows(members, self.roots).T


Basis = DenseBasis | SparseBasis


def _whitened(gram: NDArray, lengths: NDArray) -> Pair:
    """Return the terms that pivoted Cholesky keeps, and the inverse of its factor."""
    scaled = ratio(gram, np.outer(lengths, lengths))
    if not scaled.diagonal().max(initial=0) > _REDUNDANT:
        return np.empty(0, np.intp), np.empty((0, 0))
    factor, order, rank, _ = lapack.dpstrf(scaled, tol=_REDUNDANT)
    kept = order[:rank] - 1
    inverse = lapack.dtrtri(factor[:rank, :rank])[0]
    return kept, np.triu(inverse) / lengths[kept, None]


def orthonormal(columns: NDArray) -> NDArray:
    """Return a basis of columns of length about 1, leaving out those that add nothing."""
    if not columns.size:
        return columns
    vectors, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, lengths > COLLINEAR]


def centred_within(
    columns: NDArray, members: Sparse, strata: NDArray, weights: NDArray
) -> NDArray:
    weighted_members = with_data(members, weights[members.indices])
    means = ratio(weighted_members @ columns, (members @ weights)[:, None])
    return columns - means.take(strata, axis=0)


def scale_rows(terms: Block, factors: NDArray) -> Block:
    scaled = terms * factors[:, None]
    return scaled if isinstance(scaled, np.ndarray) else scaled.tocsr()


@dataclass(frozen=True)
class Confounders:
    """The column space of the nuisance terms. Strata need no columns, only their means."""

    strata: NDArray
    basis: Basis  # orthonormal, with mean 0 in each stratum

    @classmethod
    def of(cls, strata: NDArray, columns: NDArray) -> "Confounders":
        alone = cls(strata, DenseBasis(np.empty((len(strata), 0))))
        if not columns.size:
            return alone
        return cls(strata, DenseBasis(alone.basis_beyond(columns)))

    @classmethod
    def of_factors(
        cls, strata: NDArray, factors: list[NDArray], numeric: NDArray
    ) -> "Confounders":
        dummies = [membership(codes).T for codes in factors]
        ones = np.ones(len(strata))
        if sum(each.shape[1] for each in dummies) <= MANY_TERMS:
            columns = [each.toarray() for each in dummies]
            return cls.of(strata, np.hstack([*columns, numeric]))
        terms = sparse.csr_array(sparse.hstack(dummies))
        levels = cls(strata, SparseBasis.of(terms, strata, ones))
        beyond = levels.basis_beyond(numeric)
        if not beyond.size:
            return levels
        # Made orthogonal first, since products would lose nearly collinear covariates.
        terms = sparse.csr_array(sparse.hstack([terms, sparse.csr_array(beyond)]))
        return cls(strata, SparseBasis.of(terms, strata, ones))

    @cached_property
    def members(self) -> Sparse:
        return membership(self.strata)

    @cached_property
    def sizes(self) -> NDArray:
        return np.bincount(self.strata)

    @property
    def df_residual(self) -> int:
        """The degrees of freedom that are left."""
        return len(self.strata) - len(self.sizes) - self.basis.rank

    def remove(self, columns: NDArray) -> NDArray:
        """Return the residuals of a least-squares fit on the confounders."""
        means = self.members @ columns / self.sizes[:, None]
        within = columns - means.take(self.strata, axis=0)
        within -= self.basis.combined(self.basis.coordinates(within))
        return within

    def basis_beyond(self, columns: NDArray) -> NDArray:
        """Return an orthonormal basis of what the columns add."""
        rest = orthonormal(self.remove(unit_columns(columns)))
        return orthonormal(self.remove(rest))  # again, for what was nearly collinear


class WeightedFit:
    """Weighted least squares on the confounders."""

    def __init__(self, confounders: Confounders, weights: NDArray) -> None:
        self.confounders = confounders
        self.weights = weights
        self.basis = confounders.basis.weighted(confounders.strata, weights)
        totals = (confounders.members @ weights)[confounders.strata]
        self.leverages = ratio(weights, totals) + self.basis.leverages()

    def residuals(self, columns: NDArray) -> NDArray:
        root = np.sqrt(self.weights)[:, None]
        members = self.confounders.members
        strata = self.confounders.strata
        scaled = root * centred_within(columns, members, strata, self.weights)
        scaled -= self.basis.combined(self.basis.coordinates(scaled))
        return ratio(scaled, root)
