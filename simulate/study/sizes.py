"""How much of X a method leaves, as shares of its volume."""

import numpy as np

from smpc import Controller
from smpc.timetable import Timetable
from tightening import Polytope, System, Tube
from tightening.common.arrays import Array
from tightening.model.steady import SteadyStates

UNLIMITED = 100  # error scales from the operating point, at which an unlimited direction is cut
VOLUME_POINTS = 2**15
START_POINTS = 2**11


def centre(system: System) -> Array:
    """The point from which ρ is measured. Away from the operating point, a state with no limit goes with the others."""
    if system.scales.centre is system.x_op:
        return system.x_op
    steady, rows = SteadyStates.of(system), system.states.H / system.scales.margins[:, None]
    point, directions = steady.point[: system.n], steady.directions[: system.n]
    nearest = (
        point + directions @ np.linalg.lstsq(rows @ directions, rows @ (system.scales.centre - point), rcond=None)[0]
    )
    return np.where(rows.any(axis=0), system.scales.centre, nearest)


def window(system: System, farthest: float = np.inf) -> Polytope:
    """X, cut to a finite size in the directions that it leaves unlimited, or limits beyond `farthest` error scales."""
    ends, reach = np.array(extent(system.states)), UNLIMITED * system.scales.errors
    middle = centre(system)
    is_near = np.abs(ends - middle) < farthest * system.scales.errors
    return system.states & Polytope.box(*np.where(is_near, ends, [middle - reach, middle + reach]))


def extent(polytope: Polytope) -> tuple[Array, Array]:
    axes = np.eye(polytope.H.shape[1])
    return -np.array([polytope.support(-axis) for axis in axes]), np.array([polytope.support(axis) for axis in axes])


def tightened_share(tube: Tube) -> float | None:
    """The volume of Z_∞ over that of X: exact for boxes, else by quasi-Monte Carlo. None if X is too thin to sample."""
    whole = window(tube.system)
    part = tube.tightened() & whole
    if not part.has_interior():
        return 0.0
    (inner, inner_box), (outer, outer_box) = _sample(part, VOLUME_POINTS), _sample(whole, VOLUME_POINTS)
    return float(len(inner) / len(outer) * np.prod(inner_box / outer_box)) if len(outer) >= 100 else None


def feasible_share(controller: Controller) -> float | None:
    """The share of X from which the controller can start, on the same points for every method."""
    points = _sample(window(controller.tube.system), VOLUME_POINTS)[0][:START_POINTS]
    planner, settings = controller._loop.planner, controller._settings
    data = (
        Timetable.constant(controller.tube.system, controller.x_ref).outlook(0, settings.horizon, settings.preview).data
    )
    rest = np.concatenate([controller._u0[: planner.nominal.extra], np.zeros(planner.nominal.size), data])
    return float(np.mean([planner.can_start(np.append(x, rest)) for x in points])) if len(points) >= 100 else None


def _sample(polytope: Polytope, count: int) -> tuple[Array, Array]:
    """Those of `count` evenly spread points of the bounding box that are inside, and the box's sides."""
    from scipy.stats import qmc

    lower, upper = extent(polytope)
    points = lower + (upper - lower) * qmc.Sobol(len(lower), rng=0).random(count)
    return points[polytope.contains(points)], upper - lower
