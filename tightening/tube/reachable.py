"""The semi-algebraic sets behind a tube, for inspection and for pictures."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tightening.errors import InputError
from tightening.model.arrays import Array, vector
from tightening.model.linear import covariance_after
from tightening.model.polytope import coordinate_plane
from tightening.model.system import System
from tightening.proof.certificate import Certificate
from tightening.sos.level_set import farthest_point, outermost_points
from tightening.sos.monomials import monomials
from tightening.sos.polynomial import Polynomial

if TYPE_CHECKING:
    from shapely import Polygon
    from sympy import Expr


@dataclass(frozen=True, eq=False, repr=False)
class ReachableSet:
    """{e : V(e) ≤ level}. `rates` holds λ for each function of its certificate, and `beta` the drift offset β."""

    level: float
    rates: tuple[float, ...]
    beta: float
    _frame: Array
    _function: Polynomial

    def V(self, e: ArrayLike) -> Array:
        """V at each error (the last axis of `e`)."""
        errors = np.atleast_1d(np.asarray(e, dtype=float))
        if errors.shape[-1] != len(self._frame):
            raise InputError(f"The last axis of e must have one entry for each of the {len(self._frame)} states.")
        return self._function(errors @ np.linalg.inv(self._frame).T)

    def contains(self, e: ArrayLike) -> NDArray[np.bool_]:
        return self.V(e) <= self.level

    def expression(self) -> Expr:
        """V as a SymPy polynomial in the symbols e1, e2, …"""
        import sympy

        space, n = self._function.space, len(self._frame)
        affine = np.column_stack([np.zeros(n), np.linalg.inv(self._frame)])
        coefficients = space.substitution(affine) @ self._function.coefficients
        terms = dict(zip(map(tuple, space.exponents.tolist()), coefficients.tolist(), strict=True))
        return sympy.Poly.from_dict(terms, *sympy.symbols(f"e1:{n + 1}")).as_expr()

    def sampled_support(self, direction: ArrayLike) -> float:
        """max direction·e over the set, by local optimisation from several starts: a lower estimate, not a bound."""
        along = vector("direction", direction, len(self._frame)) @ self._frame
        return float(along @ farthest_point(self._function, self.level, along)) if along.any() else 0.0

    def polygon(self, states: tuple[int, int] = (0, 1)) -> Polygon:
        """The outline as a Shapely polygon; past two states, the convex hull of the projection on `states`."""
        from shapely import MultiPoint, Polygon

        plane = coordinate_plane(states, len(self._frame)) @ self._frame
        angles = np.linspace(0, 2 * np.pi, 720, endpoint=False)
        circle = np.column_stack([np.cos(angles), np.sin(angles)])
        if len(self._frame) == 2:
            return Polygon(outermost_points(self._function, self.level, circle) @ plane.T)
        directions = circle[::12] @ np.linalg.qr(plane.T)[0].T
        return MultiPoint([plane @ farthest_point(self._function, self.level, one) for one in directions]).convex_hull

    def __repr__(self) -> str:
        return f"ReachableSet(degree {self._function.space.degree}, level {self.level:.4g})"


def certified_set(certificate: Certificate, level: float) -> ReachableSet:
    exponents = np.array(certificate.monomials)
    space = monomials(exponents.shape[1], int(exponents.sum(axis=1).max()))
    coefficients = np.bincount(space.index(exponents), certificate.functions[0], len(space))
    function = Polynomial.known(space, coefficients)
    return ReachableSet(level, certificate.rates, certificate.beta, np.array(certificate.frame), function)


def gaussian_level(system: System, risk: float) -> float:
    from scipy.special import chdtri

    return float(chdtri(system.n, risk))


def gaussian_set(system: System, risk: float, step: int | None) -> ReachableSet:
    """The confidence ellipsoid of the unsaturated loop, as the `linear` method assumes it."""
    covariance = covariance_after(system.A + system.B @ system.K, system.noise.covariance, step)
    frame = np.linalg.cholesky(covariance + 1e-12 * np.diag(system._scales**2))
    space = monomials(system.n, 2)
    squared_norm = Polynomial.known(space, space.exponents.max(axis=1) == 2)
    return ReachableSet(gaussian_level(system, risk), (), 0.0, frame.astype(float), squared_norm)
