"""Nominal ranges that leave a reserve for the feedback."""

import math

import numpy as np

from tightening.common.arrays import Array, frozen
from tightening.model.error_model import Limits
from tightening.model.steady import input_scales
from tightening.model.system import System

KEYS = ("v_max", "v_min", "dv_max", "dv_min")  # in the order of `Limits.reserves`
SIGNS = np.array([[1], [-1], [1], [-1]])
ONE_SIDED = 30  # input scales: the room beside the only limit of an input that is otherwise free


def room_for_reserve(system: System, needed: Array | None) -> Array:
    """The most that each reserve could be: half of the range, or less where the `needed` inputs lie nearer a limit.

    It is zero where the user has fixed the nominal limit, or the actuator has none.
    """
    outer, inner = _sides(system._limits)
    half = np.tile((inner[0] + inner[1]) / 2, (2, 1))
    if needed is not None:
        spare = outer[:2] - [needed.max(axis=0), -needed.min(axis=0)]
        half = np.where(spare > 0, np.minimum(half, spare), half)
    room = np.vstack([np.where(np.isfinite(half), half, ONE_SIDED * input_scales(system)), outer[2:]])
    return np.where(np.isfinite(outer) & np.array([[key in system._left_out] for key in KEYS]), room, 0)


def narrowed(limits: Limits, reserves: Array) -> Limits:
    """With each positive reserve kept, and rounded up to end on a short number."""
    outer, inner = _sides(limits)
    for place in zip(*np.nonzero(reserves > 0), strict=True):
        digits = 2 - math.floor(math.log10(reserves[place]))
        short = round(outer[place] - reserves[place] - 0.4999 * 10.0**-digits, digits)
        inner[place] = min(short, np.nextafter(outer[place], -np.inf))
        while outer[place] - inner[place] < reserves[place] * (1 - 1e-3):  # beside a huge limit, floats are far apart
            inner[place] = np.nextafter(inner[place], -np.inf)
    return limits._replace(**{key: frozen(side + 0.0) for key, side in zip(KEYS, SIGNS * inner, strict=True)})


def _sides(limits: Limits) -> tuple[Array, Array]:
    """The actuator's and the nominal limits, each as an upper one."""
    outer = [limits.u_max, limits.u_min, limits.du_max, limits.du_min]
    return SIGNS * np.array(outer), SIGNS * np.array([getattr(limits, key) for key in KEYS])
