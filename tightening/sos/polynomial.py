"""Polynomials whose coefficients are affine in a program's unknowns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tightening.common.arrays import Array
from tightening.sos.monomials import Monomials, monomials


@dataclass(frozen=True, eq=False)
class Polynomial:
    """Coefficient i is table[i] · (1, unknowns). A known polynomial has a table of one column."""

    space: Monomials
    table: Array

    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to this class

    @classmethod
    def known(cls, space: Monomials, coefficients: ArrayLike) -> Polynomial:
        return cls(space, np.asarray(coefficients, dtype=float)[:, None])

    @classmethod
    def linear(cls, row: Array) -> Polynomial:
        """x ↦ row · x."""
        return cls.known(monomials(len(row), 1), np.append(0, row))

    @property
    def coefficients(self) -> Array:
        assert self.table.shape[1] == 1, "the polynomial is not known yet"
        return self.table[:, 0]

    @property
    def is_even(self) -> bool:
        return not self.table[self.space.odd].any()

    def mirrored(self) -> Polynomial:
        """x ↦ p(−x)."""
        return Polynomial(self.space, np.where(self.space.odd[:, None], -self.table, self.table))

    def transformed(self, operator: Array, space: Monomials) -> Polynomial:
        return Polynomial(space, operator @ self.table)

    def __add__(self, other: Polynomial | float) -> Polynomial:
        if not isinstance(other, Polynomial):
            other = Polynomial(monomials(self.space.variables, 0), np.array([[other]]))
        assert self.space.variables == other.space.variables
        table = np.zeros(np.maximum(self.table.shape, other.table.shape))
        for term in (self.table, other.table):
            table[: term.shape[0], : term.shape[1]] += term
        return Polynomial(max(self.space, other.space, key=len), table)

    def __mul__(self, other: Polynomial | float) -> Polynomial:
        if not isinstance(other, Polynomial):
            return Polynomial(self.space, self.table * other)
        known, rest = (other, self) if other.table.shape[1] == 1 else (self, other)
        space = monomials(self.space.variables, self.space.degree + other.space.degree)
        table = np.zeros((len(space), rest.table.shape[1]))
        for i in np.flatnonzero(known.coefficients):
            table[space.find(rest.space.keys + known.space.keys[i])] += known.coefficients[i] * rest.table
        return Polynomial(space, table)

    def __neg__(self) -> Polynomial:
        return self * -1.0

    def __sub__(self, other: Polynomial | float) -> Polynomial:
        return self + -other

    def __rsub__(self, other: float) -> Polynomial:
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__

    def __call__(self, x: Array) -> Array:
        """The value at each point (the last axis of `x`)."""
        used = np.flatnonzero(self.coefficients)
        return self._terms(x, used) @ self.coefficients[used]

    def gradient(self, x: Array) -> Array:
        lowered = np.maximum(self.space.exponents - np.eye(len(x), dtype=int)[:, None, :], 0)
        return (self.space.exponents.T * np.prod(x**lowered, axis=-1)) @ self.coefficients

    def along(self, directions: Array) -> Array:
        """For each direction u, the coefficients of r ↦ p(r u), lowest power first."""
        terms = self._terms(directions, np.arange(len(self.space))) * self.coefficients
        return terms @ (self.space.degrees[:, None] == np.arange(self.space.degree + 1))

    def _terms(self, x: Array, used: np.ndarray) -> Array:
        values = np.ones((*x.shape[:-1], len(used)))
        for j, powers in enumerate(self.space.exponents[used].T):
            values *= (x[..., j, None] ** np.arange(self.space.degree + 1))[..., powers]
        return values
