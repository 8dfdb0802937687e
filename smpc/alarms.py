"""What the controller says when a measurement is unusable or the guarantee ends."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from smpc.loop import Loop
from tightening import GuaranteeWarning, InputError, System
from tightening.common.arrays import Array, vector


def checked_measurement(value: ArrayLike, system: System) -> Array:
    name, count, owner = "x", system.n, "plant has {} states"
    if system.sensor is not None:
        name, count, owner = "y", len(system.sensor.C), "sensor has {} output(s)"
    values = vector(f"The measurement {name}", value, infinite=True)
    if len(values) != count:
        raise InputError(
            f"The measurement {name} has {len(values)} entries, but the {owner.format(count)}. Pass {count}."
        )
    if np.isinf(values).any():
        raise InputError(f"The measurement {name} is not finite. Pass a finite one; the controller is unchanged.")
    return values


def warn_past_mission(mission: int) -> None:
    message = (
        f"The tube is certified for steps 0 to {mission}, and the controller is being stepped past that: later "
        "states carry no guarantee. Design the tube with a longer mission."
    )
    warnings.warn(message, GuaranteeWarning, stacklevel=3)


def outside_message(loop: Loop, z: Array | None, k: int, h: Array | None) -> str:
    assert z is not None
    room = loop.room(z, k, h)
    facet = int(np.argmin(room / loop.planner.nominal.bounds.state_sizes))
    limit = loop.system.facets.describe(facet, None if h is None else h[facet])
    return (
        f"At step {k} the nominal state is outside Z_k: it misses the tightened {limit} by {-room[facet]:.3g}, so the "
        "guarantee does not cover that step. The solvers lost accuracy; use units and weights of similar sizes."
    )


def warn_outside(loop: Loop, z: Array | None, k: int, h: Array | None) -> None:
    warnings.warn(outside_message(loop, z, k, h), GuaranteeWarning, stacklevel=3)
