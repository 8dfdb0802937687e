"""Nominal ranges that leave a reserve for the feedback."""

import math

import numpy as np

from tightening.common.arrays import Array, frozen
from tightening.model.actuator import NOMINAL_KEYS, SIGNS, Actuator
from tightening.model.system import System

ONE_SIDED = 30  # input scales: the room beside the only limit of an input that is otherwise free


def room_for_reserve(system: System, needed: Array | None) -> Array:
    """The most that each reserve could be: half of the range, or less where the `needed` inputs lie nearer a limit.

    It is zero where the user has fixed the nominal limit, or the actuator has none.
    """
    outer, inner = system.actuator.sides
    half = np.tile((inner[0] + inner[1]) / 2, (2, 1))
    if needed is not None:
        spare = outer[:2] - [needed.max(axis=0), -needed.min(axis=0)]
        half = np.where(spare > 0, np.minimum(half, spare), half)
    room = np.vstack([np.where(np.isfinite(half), half, ONE_SIDED * system.scales.inputs), outer[2:]])
    return np.where(np.isfinite(outer) & np.array([[key in system.left_out] for key in NOMINAL_KEYS]), room, 0)


def narrowed(actuator: Actuator, reserves: Array) -> Actuator:
    """With each positive reserve kept, and rounded up to end on a short number."""
    outer, inner = actuator.sides
    for place in zip(*np.nonzero(reserves > 0), strict=True):
        digits = 2 - math.floor(math.log10(reserves[place]))
        short = round(outer[place] - reserves[place] - 0.4999 * 10.0**-digits, digits)
        inner[place] = min(short, np.nextafter(outer[place], -np.inf))
        while outer[place] - inner[place] < reserves[place] * (1 - 1e-3):  # beside a huge limit, floats are far apart
            inner[place] = np.nextafter(inner[place], -np.inf)
    return actuator._replace(**{key: frozen(side + 0.0) for key, side in zip(NOMINAL_KEYS, SIGNS * inner, strict=True)})
