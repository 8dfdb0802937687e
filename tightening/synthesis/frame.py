"""The error dynamics in coordinates of order one, as maps on polynomial coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

import numpy as np
from scipy.linalg import solve_triangular

from tightening.model.arrays import Array
from tightening.model.system import System
from tightening.proof.certificate import Certificate, Domain, Proof, Region
from tightening.rational import exact_matrix
from tightening.sos.monomials import Monomials, monomials
from tightening.sos.polynomial import Polynomial

WIDTH = 2.5  # one unit of ẽ, in standard deviations of the error


@dataclass(frozen=True)
class Piece:
    """A part of the saturation's graph: {every generator ≥ 0}, in variables that begin with ẽ."""

    space: Monomials
    generators: list[Polynomial]
    _lift: Array
    _step: Array

    def now(self, V: Polynomial) -> Polynomial:
        """V(ẽ)."""
        space = monomials(self.space.variables, V.space.degree)
        return V.transformed(self._lift[: len(space), : len(V.space)], space)

    def expected(self, V: Polynomial) -> Polynomial:
        """E V(ẽ⁺)."""
        return V.transformed(self._step, self.space)


class Frame:
    """Coordinates e = L ẽ for an error of about the given covariance, and the pieces of `domain` in them."""

    def __init__(self, system: System, covariance: Array, degree: int, domain: Domain) -> None:
        self.system, self.domain = system, domain
        self.space = monomials(system.n, degree)
        L = WIDTH * np.linalg.cholesky(covariance)
        inverse = solve_triangular(L, np.eye(system.n), lower=True)
        exact = system.noise._moments(exact_matrix(inverse).tolist(), degree)
        moments = np.array([float(exact.get(tuple(row), 0)) for row in self.space.exponents.tolist()])
        stretch = np.abs(moments).max() ** (1 / degree)  # above 1 for heavy tails, which need a wider frame
        self.L, self._inverse, self._moments = L * stretch, inverse / stretch, moments / stretch**self.space.degrees
        self.H, self._K = system.states.H @ self.L, system.K @ self.L
        span = system.v_max - system.v_min
        feedback = np.linalg.norm(self._K, axis=1)
        unused = 1 / np.maximum(np.linalg.norm(self._inverse @ system.B, axis=0), 1 / span)
        self.input_scales = np.minimum(np.where(feedback > 0, feedback, unused), system.u_max - system.u_min)

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether e → −e leaves the noise and the saturation unchanged."""
        system = self.system
        balanced = np.array_equal(system.u_max - system.v_max, system.v_min - system.u_min)
        return balanced and not self._moments[self.space.odd].any()

    @cached_property
    def pieces(self) -> list[Piece]:
        return {"sector": self._sector, "regions": self._regions, "vertices": self._vertices}[self.domain]()

    def squared_norm(self) -> Polynomial:
        space = monomials(self.system.n, 2)
        return Polynomial.known(space, space.exponents.max(axis=1) == 2)

    def certificate(
        self,
        functions: Sequence[Polynomial],
        rates: Sequence[float],
        beta: float,
        nonnegative: Proof,
        drift: Sequence[Sequence[Proof]],
        region: Region | None = None,
    ) -> Certificate:
        """A certificate that claims nothing yet."""
        return Certificate(
            domain=self.domain,
            frame=tuple(map(tuple, self.L.tolist())),
            input_scales=tuple(self.input_scales.tolist()),
            monomials=tuple(map(tuple, self.space.exponents.tolist())),
            functions=tuple(tuple(V.coefficients.tolist()) for V in functions),
            rates=tuple(map(float, rates)),
            beta=float(beta),
            region=region,
            nonnegative=nonnegative,
            drift=tuple(map(tuple, drift)),
            claims=(),
        )

    def _piece(self, s: Sequence[Polynomial], generators: list[Polynomial]) -> Piece:
        """The piece on which sat(K e + v) − v is the affine function `s`."""
        affine = np.array([one.coefficients for one in s])
        state = np.eye(self.system.n, affine.shape[1], 1)
        successor = self._inverse @ (self.system.A @ self.L @ state + self.system.B @ affine)
        step = self.space.substitution(successor) @ self.space.expectation(self._moments)
        space = monomials(affine.shape[1] - 1, self.space.degree)
        return Piece(space, generators, self.space.substitution(state), step)

    def _sector(self) -> list[Piece]:
        n, m = self.system.n, self.system.m
        feedback, generators = [], []
        for j, (floor, low, high, ceiling) in enumerate(self._thresholds):
            y, s = Polynomial.linear(np.pad(self._K[j], (0, m))), self._variable(j, n + j, n + m)
            feedback.append(s)
            generators += [(y - s) * (s - high), (y - s) * (s - low), (ceiling - s) * (s - floor)]
        return [self._piece(feedback, generators)]

    def _regions(self) -> list[Piece]:
        """A saturated input brings s = u − v as a variable; where it is not saturated, v drops out."""
        n, pieces = self.system.n, []
        for pattern in product((-1, 0, 1), repeat=self.system.m):
            extra = sum(map(abs, pattern))
            feedback, sides = [], []
            for j, (side, (floor, low, high, ceiling)) in enumerate(zip(pattern, self._thresholds, strict=True)):
                y = Polynomial.linear(np.pad(self._K[j], (0, extra)))
                s = self._variable(j, n + sum(map(abs, pattern[:j])), n + extra) if side else y
                feedback.append(s)
                sides += {
                    -1: [s - floor, low - s, s - y],
                    0: [y - floor, ceiling - y],
                    1: [s - high, ceiling - s, y - s],
                }[side]
            # Linear generators cannot match the top-degree terms, and their pairwise products imply them.
            pieces.append(self._piece(feedback, [a * b for a, b in combinations(sides, 2)]))
        return pieces

    @property
    def _thresholds(self) -> Array:
        """Per input: the least s, the s at which saturation can begin below and above, and the greatest s."""
        system = self.system
        u_min, u_max, v_min, v_max = system.u_min, system.u_max, system.v_min, system.v_max
        return np.column_stack([u_min - v_max, u_min - v_min, u_max - v_max, u_max - v_min])

    def _variable(self, input_index: int, position: int, count: int) -> Polynomial:
        return Polynomial.linear(self.input_scales[input_index] * np.eye(count)[position])

    def _vertices(self) -> list[Piece]:
        return [
            self._piece([Polynomial.linear(on * row) for on, row in zip(pattern, self._K, strict=True)], [])
            for pattern in product((0, 1), repeat=self.system.m)
        ]
