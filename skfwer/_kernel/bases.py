"""Orthonormal bases of what some columns add to the means of strata."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from skfwer._data.matrix import BLOCK_ELEMENTS, Matrix, dense, spans
from skfwer._kernel.averages import membership
from skfwer._kernel.moments import ratio

COLLINEAR = 1e-9  # of the length of a column
MANY_TERMS = 64  # as the dummies of a large factor are
_REDUNDANT = 1e-10  # of a term's sum of squares; rounding leaves about 1e-13


@dataclass(frozen=True)
class DenseBasis:
    vectors: np.ndarray  # (n_rows, rank)

    @property
    def rank(self) -> int:
        return self.vectors.shape[1]

    @property
    def terms(self) -> Matrix:
        """Independent columns that span as much, with the strata."""
        return self.vectors

    @cached_property
    def gram(self) -> np.ndarray:
        """The products of the terms, less their means in each stratum."""
        return np.eye(self.rank)

    def coordinates(self, x: Matrix) -> np.ndarray:
        return self.vectors.T @ x

    def combined(self, coordinates: np.ndarray) -> np.ndarray:
        return self.vectors @ coordinates

    def leverages(self) -> np.ndarray:
        return (self.vectors**2).sum(axis=1)

    def weighted(self, strata: np.ndarray, weights: np.ndarray) -> "DenseBasis":
        """Return the basis for columns that are multiplied by the roots of the weights."""
        centred = centred_within(self.vectors, membership(strata), strata, weights)
        return DenseBasis(orthonormal(np.sqrt(weights)[:, None] * centred))


@dataclass(frozen=True)
class SparseBasis:
    """The same for many sparse terms, whose vectors would be dense and are not formed.

    They are `roots * (terms - means[strata]) @ whitening`.
    """

    terms: Matrix
    gram: np.ndarray
    strata: np.ndarray
    means: Matrix  # sparse, with a line for each stratum
    roots: np.ndarray  # of the rows' weights
    whitening: np.ndarray  # the inverse of the Cholesky factor of `gram`

    @classmethod
    def of(
        cls, terms: Matrix, strata: np.ndarray, weights: np.ndarray
    ) -> "SparseBasis":
        members, weighted = membership(strata), times_rows(terms, weights)
        sums, raw = members @ weighted, (terms.T @ weighted).toarray()
        totals = members @ weights
        means = times_rows(sums, ratio(totals > 0, totals))
        gram = raw - (sums.T @ means).toarray()
        kept, whitening = _whitened(gram, np.sqrt(raw.diagonal()))
        return cls(
            terms[:, kept],
            gram[np.ix_(kept, kept)],
            strata,
            means[:, kept],
            np.sqrt(weights),
            whitening,
        )

    @property
    def rank(self) -> int:
        return len(self.whitening)

    @cached_property
    def vectors(self) -> np.ndarray:
        return self._at(self.whitening)

    def coordinates(self, x: Matrix) -> np.ndarray:
        of_terms, of_strata = self._sums
        products = dense(of_terms @ x) - dense(self.means.T @ (of_strata @ x))
        return self.whitening.T @ products

    def combined(self, coordinates: np.ndarray) -> np.ndarray:
        return self._at(self.whitening @ coordinates)

    def leverages(self) -> np.ndarray:
        leverages = np.zeros(len(self.roots))
        for span in spans(self.rank, BLOCK_ELEMENTS // len(leverages)):
            some = self._at(self.whitening[:, span])
            leverages += np.einsum("ik,ik->i", some, some)
        return leverages

    def weighted(self, strata: np.ndarray, weights: np.ndarray) -> "SparseBasis":
        return self.of(self.terms, strata, weights)

    def _at(self, slopes: np.ndarray) -> np.ndarray:
        fitted = self.terms @ slopes - (self.means @ slopes)[self.strata]
        return (fitted.T * self.roots).T

    @cached_property
    def _sums(self) -> tuple[Matrix, Matrix]:
        both = self.terms, membership(self.strata).T
        return tuple(times_rows(each, self.roots).T for each in both)


Basis = DenseBasis | SparseBasis


def _whitened(gram: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the terms that pivoted Cholesky keeps, and the inverse of its factor."""
    scaled = ratio(gram, np.outer(lengths, lengths))
    if not scaled.diagonal().max(initial=0) > _REDUNDANT:
        return np.empty(0, np.intp), np.empty((0, 0))
    factor, order, rank, _ = lapack.dpstrf(scaled, tol=_REDUNDANT)
    kept, inverse = order[:rank] - 1, lapack.dtrtri(factor[:rank, :rank])[0]
    return kept, np.triu(inverse) / lengths[kept, None]


def orthonormal(columns: np.ndarray) -> np.ndarray:
    """Return a basis of columns of length about 1, leaving out those that add nothing."""
    if not columns.size:
        return columns
    vectors, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, lengths > COLLINEAR]


def centred_within(
    columns: np.ndarray, members: Matrix, strata: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    weights = weights[:, None]
    return columns - ratio(members @ (weights * columns), members @ weights)[strata]


def times_rows(terms: Matrix, factors: np.ndarray) -> Matrix:
    scaled = terms * factors[:, None]
    return scaled.tocsr() if sparse.issparse(scaled) else scaled
