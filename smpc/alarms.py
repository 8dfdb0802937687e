"""What the controller says when a measurement is unusable or the guarantee ends."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from tightening import GuaranteeWarning, InputError, System
from tightening.common.arrays import Array, vector

LOST = "The controller is unchanged. If the sample is lost, call controller.skip() for this step's input."


def checked_measurement(value: ArrayLike, system: System) -> Array:
    name, count, owner = "x", system.extension.shown, "plant has {} states"
    if system.sensor is not None:
        name, count, owner = "y", len(system.sensor.C), "sensor has {} output(s)"
    try:
        values = vector(f"The measurement {name}", value, infinite=True)
    except InputError as error:
        if "NaN" in str(error):
            raise InputError(f"The measurement {name} contains NaN. {LOST}") from None
        raise
    if len(values) != count:
        raise InputError(
            f"The measurement {name} has {len(values)} entries, but the {owner.format(count)}. Pass {count}."
        )
    if np.isinf(values).any():
        raise InputError(f"The measurement {name} is not finite. {LOST}")
    return values


def warn_past_mission(mission: int, stacklevel: int = 3) -> None:
    message = (
        f"The tube is certified for steps 0 to {mission}, and the controller is being stepped past that: later "
        "states carry no guarantee. Design the tube with a longer mission."
    )
    warnings.warn(message, GuaranteeWarning, stacklevel=stacklevel)
