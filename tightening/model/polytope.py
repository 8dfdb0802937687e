"""Sets {x : H x ≤ h}, bounded or not."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from tightening.common import limits
from tightening.common.arrays import Array, Immutable, Mask, frozen, matrix, vector, vectors
from tightening.errors import InputError, SmpcError

if TYPE_CHECKING:
    from shapely import Polygon


@dataclass(frozen=True, init=False, eq=False)
class Polytope(Immutable):
    """The set {x : H x ≤ h}, with H of shape (facets, n). `a & b` is the intersection."""

    H: Array
    h: Array
    _repeats: bool

    def __init__(self, H: ArrayLike, h: ArrayLike) -> None:
        if isinstance(H, np.ndarray) and H.ndim == 2 and not len(H):  # the whole space
            vars(self).update(H=frozen(np.zeros(H.shape)), h=frozen(np.zeros(0)), _repeats=False)
            return
        rows = matrix("H", H)
        if len(rows) > limits.FACETS:
            raise InputError(f"H has {len(rows)} rows; the limit is {limits.FACETS}. Remove redundant facets.")
        if not rows.any(axis=1).all():
            raise InputError(f"Row {np.argmin(rows.any(axis=1)) + 1} of H is zero, so it limits nothing. Remove it.")
        vars(self).update(H=rows, h=vector("h", h, len(rows)), _repeats=False)

    @classmethod
    def box(cls, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> Polytope:
        """lower ≤ x ≤ upper: upper facets first, none for an infinite limit. Two numbers apply to every state."""
        low, high = vectors(x_min=lower, x_max=upper, infinite=True)
        if (low >= high).any():
            raise InputError(f"x_min is not below x_max for state {np.argmax(low >= high) + 1}. Swap or widen them.")
        H, h = np.vstack([np.eye(len(low)), -np.eye(len(low))]) + 0.0, np.concatenate([high, -low]) + 0.0
        box = cls(H[np.isfinite(h)], h[np.isfinite(h)])
        vars(box).update(_repeats=np.ndim(lower) == np.ndim(upper) == 0)
        return box

    def __and__(self, other: Polytope) -> Polytope:
        size = max(self.H.shape[1], other.H.shape[1])
        first, second = self._sized(size), other._sized(size)
        return Polytope(np.vstack([first.H, second.H]), np.concatenate([first.h, second.h]))

    def __repr__(self) -> str:
        return f"Polytope(H={self.H.tolist()}, h={self.h.tolist()})"

    def contains(self, x: ArrayLike) -> Mask:
        """Whether each point (the last axis of `x`) is in the set."""
        return np.all(np.asarray(x) @ self.H.T <= self.h, axis=-1)

    def support(self, direction: ArrayLike) -> float:
        """max direction·x over the set: inf if unbounded that way, -inf if the set is empty."""
        along = vector("direction", direction, self.H.shape[1])
        return maximise(along, self.H, self.h)[0]

    def has_interior(self) -> bool:
        return bool((self.h > 0).all()) or self._inner_point() is not None

    def polygon(self, states: tuple[int, int] = (0, 1)) -> Polygon:
        """The projection on two states as a Shapely polygon; it must be bounded."""
        from shapely import MultiPoint, Polygon

        plane = coordinate_plane(states, self.H.shape[1])
        if not self.has_interior():
            return Polygon()

        def corner(direction: Array) -> Array:
            value, point = maximise(direction @ plane, self.H, self.h)
            if np.isinf(value):
                raise InputError("The set is unbounded, so it is no polygon. Intersect it with a Polytope.box first.")
            return plane @ point

        corners = [corner(direction) for direction in np.vstack([np.eye(2), -np.eye(2)])]
        smallest_area = 1e-9 * np.ptp(corners, axis=0).prod()
        edges = list(zip(corners, corners[1:] + corners[:1], strict=True))
        while edges:  # push every edge outwards until it no longer moves
            start, end = edges.pop()
            normal = np.array([end[1] - start[1], start[0] - end[0]])
            beyond = corner(normal)
            if normal @ (beyond - start) > smallest_area:
                corners.append(beyond)
                edges += [(start, beyond), (beyond, end)]
        return MultiPoint(corners).convex_hull

    def _sized(self, n: int) -> Polytope:
        if self._repeats:
            return Polytope(np.kron(self.H, np.eye(n)) + 0.0, np.repeat(self.h, n))
        if self.H.shape[1] != n:
            raise InputError(f"The state limits are for {self.H.shape[1]} state(s), but {n} are needed. Give all {n}.")
        return self

    def _inner_point(self) -> Array | None:
        H, h, units = _equilibrated(self.H, self.h)
        last = np.eye(H.shape[1] + 1)[-1]
        depth, point = maximise(last, np.vstack([np.column_stack([H, np.ones(len(h))]), last]), np.append(h, 1))
        return units * point[:-1] if depth > 1e-10 else None

    def _centre(self, depth: Array) -> Array:
        """The middle of the set, whatever the units; `depth` behind each facet that nothing lies opposite."""
        x = self._inner_point() if len(self.h) else np.zeros(self.H.shape[1])
        assert x is not None
        widths = self.h + np.array([self.support(-row) for row in self.H])
        wanted = np.where(np.isfinite(widths), widths / 2, depth)
        for _ in range(200):  # damped Newton on Σ slack / wanted − log slack
            slack = self.h - self.H @ x
            rows = self.H / slack[:, None]
            norms = np.linalg.norm(rows, axis=0) + (~rows.any(axis=0))
            step = np.linalg.lstsq(rows / norms, slack / wanted - 1, rcond=None)[0] / norms
            decrement = np.linalg.norm(rows @ step)
            x = x + step / (1 + decrement)
            if decrement < 1e-12:
                break
        return x


def coordinate_plane(states: tuple[int, int], n: int) -> Array:
    """The 2 × n matrix that picks two states."""
    if len(set(states)) != 2 or not set(states) <= set(range(n)):
        raise InputError(f"A polygon needs two different states out of 0 … {n - 1}, not {states}.")
    return np.eye(n)[list(states)]


def maximise(objective: Array, H: Array, h: Array) -> tuple[float, Array]:
    """The value and a maximiser of objective·x over H x ≤ h; the value is inf if unbounded, -inf if infeasible."""
    from scipy.optimize import linprog

    if not len(H):
        return np.inf if objective.any() else 0.0, np.zeros(len(objective))
    H, h, units = _equilibrated(H, h)
    cost = -objective * units
    cost /= np.abs(cost).max() or 1
    # Without presolve, HiGHS tells "infeasible" from "unbounded".
    for method, presolve in (("highs", False), ("highs-ipm", False), ("highs", True)):
        options = {"presolve": presolve, "maxiter": 200 + 100 * len(cost)}  # it can go round in circles
        result = linprog(cost, A_ub=H, b_ub=h, bounds=(None, None), method=method, options=options)
        if result.status == 0:
            return float(objective @ (units * result.x)), units * result.x
        if result.status in (2, 3):
            return -np.inf if result.status == 2 else np.inf, np.full(len(objective), np.nan)
    raise SmpcError(
        "A linear program over the limits failed numerically. Remove facets that are nearly parallel or very far away."
    )


def _equilibrated(H: Array, h: Array) -> tuple[Array, Array, Array]:
    """The set in units in which its nearest facets are at distance one, so that LP tolerances mean the same in all."""
    reach = (np.abs(H) / np.where(h != 0, np.abs(h), np.inf)[:, None]).max(axis=0)
    # A facet that all but passes through the origin says nothing about the size of the set.
    floor = np.abs(H).max(axis=0) / np.maximum(np.abs(h).max(), 1e-300)
    units = 1 / np.where(reach > 0, np.minimum(reach, 1e6 * floor), 1.0)
    norms = np.linalg.norm(H * units, axis=1)
    norms[norms == 0] = 1
    return H * units / norms[:, None], h / norms, units
