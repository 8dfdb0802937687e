"""Monomial bases. All index work on polynomials is here."""

from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from tightening.common.arrays import Array, Indices


class Monomials:
    """All monomials up to a degree, lowest degree first, so that a smaller basis is a prefix of a larger one."""

    def __init__(self, variables: int, degree: int) -> None:
        self.variables, self.degree = variables, degree
        factors = [c for k in range(degree + 1) for c in combinations_with_replacement(range(variables), k)]
        self.exponents = np.array([np.bincount(np.array(c, dtype=int), minlength=variables) for c in factors])
        self.degrees = self.exponents.sum(axis=1)
        self.odd = self.degrees % 2 == 1
        # An additive hash: the key of a product is the sum of the keys, for any number of variables.
        self._weights = np.random.default_rng(0).integers(2**56, size=variables)
        self.keys = self.exponents @ self._weights
        self._order = np.argsort(self.keys)
        self._sorted = self.keys[self._order]

    def __len__(self) -> int:
        return len(self.exponents)

    def find(self, keys: Indices) -> Indices:
        """The position of the monomial with each key."""
        return self._order[np.searchsorted(self._sorted, keys)]

    def index(self, exponents: Indices) -> Indices:
        return self.find(exponents @ self._weights)

    def substitution(self, affine: Array) -> Array:
        """The matrix that takes the coefficients of p(x) to those of p(affine · (1, y)), a polynomial in y."""
        target = monomials(affine.shape[1] - 1, self.degree)
        lower = np.flatnonzero(target.degrees < self.degree)
        raised = target.find(target.keys[lower, None] + target.keys[: affine.shape[1]])
        images = np.zeros((len(self), len(target)))
        images[0, 0] = 1
        for i in range(1, len(self)):
            j = np.argmax(self.exponents[i] > 0)
            parent = images[self.find(self.keys[i] - self._weights[j]), lower]
            images[i] = np.bincount(raised.ravel(), np.outer(parent, affine[j]).ravel(), len(target))
        return images.T

    def expectation(self, moments: Array) -> Array:
        """The matrix that takes the coefficients of p to those of x ↦ E p(x + w), given w's moments in this order."""
        kept, noise = np.nonzero(self.degrees[:, None] + self.degrees <= self.degree)
        source = self.find(self.keys[kept] + self.keys[noise])
        factorials = np.cumprod([1.0, *range(1, self.degree + 1)])[self.exponents].prod(axis=1)
        result = np.zeros((len(self), len(self)))
        result[kept, source] = factorials[source] / (factorials[kept] * factorials[noise]) * moments[noise]
        return result


@cache
def monomials(variables: int, degree: int) -> Monomials:
    return Monomials(variables, degree)
