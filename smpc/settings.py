"""What a user asks of a controller, checked."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tightening import InputError, System
from tightening.common import limits
from tightening.common.arrays import Array, semidefinite, vector, whole_number


@dataclass(frozen=True, eq=False)
class Settings:
    horizon: int
    Q: Array
    R: Array
    S: Array
    on_mean: bool
    preview: bool
    soft: bool
    shortcut: bool


def checked_settings(
    system: System,
    horizon: int,
    Q: ArrayLike,
    R: ArrayLike,
    S: ArrayLike,
    cost: str,
    preview: bool,
    soft: bool,
    shortcut: bool = True,
) -> Settings:
    if cost not in ("mean", "nominal"):
        raise InputError(f'cost must be "mean" or "nominal", not {cost!r}.')
    for name, value in (("preview", preview), ("soft", soft)):
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{name} must be True or False, not {value!r}.")
    weights = semidefinite("Q", Q, system.n), semidefinite("R", R, system.m), semidefinite("S", S, system.m)
    if not weights[0].any():
        raise InputError("Q is zero, so nothing draws the state to its setpoint. Weight at least one state.")
    horizon = whole_number("horizon", horizon, 1, limits.HORIZON)
    return Settings(horizon, *weights, cost == "mean", bool(preview), bool(soft), bool(shortcut))


def checked_last_input(system: System, u0: ArrayLike | None) -> Array:
    """The input before step 0. Under a rate limit, the actuator must be able to hold it."""
    last = system.u_op if u0 is None else vector("u0", u0, system.m)
    outside = np.isfinite([system.dv_min, system.dv_max]).any(axis=0) & ((last < system.u_min) | (last > system.u_max))
    if outside.any():
        j = int(outside.argmax())
        raise InputError(
            f"u0, the input before step 0, is {last[j]:g} for {system.input_names[j]}, outside its limits "
            f"[{system.u_min[j]:g}, {system.u_max[j]:g}]. Give a u0 inside them (the default is u_op)."
        )
    return last
