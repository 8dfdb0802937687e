"""The state and the input that a run starts from."""

import numpy as np
from numpy.typing import ArrayLike

from tightening import InputError, System
from tightening.common.arrays import Array, Mask, vector


def starting_state(system: System, x0: ArrayLike | None, u0: Array) -> Array:
    """All of the states. By default the user's are at the operating point, or in the middle of X if that is outside.

    The added ones are as after u0 has been held for long. No output came before step 0, so those that keep one get a
    value well inside its limits.
    """
    extension, outputs = system.extension, system.outputs
    start = system.scales.default_start
    if extension.added:
        start = np.append(start[: extension.shown], system.x_op[extension.shown :]) + extension.at_rest @ (
            u0 - system.u_op
        )
    if outputs is not None and outputs.is_lagged.any():
        start = np.where(outputs.rows[outputs.is_lagged].any(axis=0), system.scales.middle, start)
    return start if x0 is None else extension.state("x0", x0, start)


def must_hold_last_input(system: System) -> Mask:
    """Under a rate limit or a delay, the input before step 0 must be one that the actuator can hold."""
    is_delayed = np.isin(np.arange(system.m), system.extension.owners)
    return np.isfinite([system.dv_min, system.dv_max]).any(axis=0) | is_delayed


def checked_last_input(system: System, u0: ArrayLike | None) -> Array:
    """The input before step 0. A delay line may also start at the operating point, wherever that is."""
    last = system.u_op if u0 is None else vector("u0", u0, system.m)
    is_at_rest = (last == system.u_op) & np.isinf([system.dv_min, system.dv_max]).all(axis=0)
    outside = must_hold_last_input(system) & ~is_at_rest & ((last < system.u_min) | (last > system.u_max))
    if outside.any():
        j = int(outside.argmax())
        raise InputError(
            f"u0, the input before step 0, is {last[j]:g} for {system.input_names[j]}, outside its limits "
            f"[{system.u_min[j]:g}, {system.u_max[j]:g}]. Give a u0 inside them (the default is u_op)."
        )
    return last
