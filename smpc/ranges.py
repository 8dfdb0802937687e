"""The range of the present nominal input, and the actuator's limits. All of it is in the user's units.

Each method takes one run, or many with a row each.
"""

from math import hypot

import numpy as np

from tightening.common.arrays import Array
from tightening.model.actuator import Actuator

UNLIMITED = 1e100  # in place of infinity, which a matrix product would turn into NaN


class Ranges:
    def __init__(self, actuator: Actuator, borrow: bool) -> None:
        self._limits, self._borrow = Actuator(*np.clip(actuator, -UNLIMITED, UNLIMITED)), borrow
        self._limits_moves, self._reserves = actuator.limits_moves, actuator.reserves
        # No feedback below this can be too large to borrow under, which spares most steps that test.
        self._modest = float(np.min([actuator.u_max - actuator.v_min, actuator.v_max - actuator.u_min])) / 2

    def within_reserves(self, feedback: Array, last: Array) -> Array:
        """The nearest feedback that keeps to its reserves, after the `last` one. Every certificate allows that."""
        up, down, rise, fall = self._reserves
        return clipped(clipped(feedback, last - fall, last + rise), -down, up)

    def admissible(self, feedback: Array, u_last: Array, v_last: Array) -> tuple[Array, Array]:
        """The least and the greatest v that the certificates cover, now that the feedback K e is known."""
        limits = self._limits
        least, greatest = limits.v_min, limits.v_max
        if self._borrow:
            down, up = limits.u_min - feedback, limits.u_max - feedback
            least, greatest = np.minimum(down, least), np.maximum(up, greatest)
            if feedback.ndim > 1 or hypot(*feedback.tolist()) >= self._modest:
                # Under so large a feedback that these conditions fail, u − v could leave the certificates' domain.
                least = np.where(up >= limits.v_min, least, limits.v_min)
                greatest = np.where(down <= limits.v_max, greatest, limits.v_max)
        if self._limits_moves:
            down, up = _one_move(v_last, limits.dv_min, limits.dv_max)
            if self._borrow:
                applied_down, applied_up = _one_move(u_last, limits.du_min, limits.du_max)
                down, up = np.minimum(down, applied_down - feedback), np.maximum(up, applied_up - feedback)
            least, greatest = np.maximum(least, down), np.minimum(greatest, up)
        return least, greatest

    def applied(self, wanted: Array, u_last: Array) -> Array:
        """What the actuator makes of an input."""
        limits = self._limits
        if self._limits_moves:
            wanted = clipped(wanted, *_one_move(u_last, limits.du_min, limits.du_max))
        return clipped(wanted, limits.u_min, limits.u_max)


def clipped(values: Array, least: Array | float, greatest: Array | float) -> Array:
    """Several times quicker than `np.clip` on a few numbers."""
    return np.minimum(np.maximum(values, least), greatest)


def _one_move(last: Array, down: Array, up: Array) -> tuple[Array, Array]:
    """The ends are rounded inwards, so that not even rounding makes a move too large."""
    return np.nextafter(last + down, last), np.nextafter(last + up, last)
