"""Sampled geometry of {V ≤ level}. These are lower estimates: guesses and pictures, never guarantees."""

import numpy as np

from tightening.common.arrays import Array
from tightening.sos.polynomial import Polynomial

RAYS = 64  # sampled about the direction, since the set need not be convex
STARTS = 3  # the best of those, which are then optimised locally


def outermost_points(V: Polynomial, level: float, directions: Array) -> Array:
    """On each ray from the origin, the last point where V = level; the origin if there is none."""
    coefficients = V.along(directions)
    coefficients[:, 0] -= level
    degree = coefficients.shape[1] - 1
    companions = np.tile(np.eye(degree, k=-1), (len(directions), 1, 1))
    companions[:, :, -1] = -coefficients[:, :-1] / np.maximum(coefficients[:, -1:], 1e-30)
    roots = np.linalg.eigvals(companions)
    return directions * np.where(roots.imag == 0, roots.real, 0).max(axis=1, initial=0)[:, None]


def quadratic_form(V: Polynomial) -> Array:
    """G with V(x) = (1, x)ᵀ G (1, x)."""
    keys = V.space.keys[: V.space.variables + 1]
    return V.coefficients[V.space.find(keys[:, None] + keys)] * (1 + np.eye(len(keys))) / 2


def farthest_point(V: Polynomial, level: float, direction: Array) -> Array:
    """A point of {V ≤ level} that maximises direction·x: exactly for a quadratic, else from several starts."""
    unit = direction / np.linalg.norm(direction)
    if V.space.degree == 2:
        G = quadratic_form(V)
        centre, towards = np.linalg.solve(G[1:, 1:], np.column_stack([-G[0, 1:], unit])).T
        return centre + towards * np.sqrt(max(level - G[0, 0] - G[0, 1:] @ centre, 0) / (unit @ towards))

    from scipy.optimize import minimize

    rays = unit + np.random.default_rng(0).standard_normal((RAYS, len(unit))) * np.linspace(0, 1.5, RAYS)[:, None]
    points = outermost_points(V, level, rays)
    starts = points[np.argsort(-points @ unit)[:STARTS]]
    inside = {"type": "ineq", "fun": lambda x: 1 - V(x) / level, "jac": lambda x: -V.gradient(x) / level}
    ends = [
        minimize(lambda x: -unit @ x, start, jac=lambda x: -unit, constraints=inside, method="SLSQP").x
        for start in starts
    ]
    usable = [end for end in ends if np.isfinite(end).all() and end.any()]
    points = outermost_points(V, level, np.array([*rays, *usable]))
    return points[np.argmax(points @ unit)]
