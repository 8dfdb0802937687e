"""Whether a controller's QPs fit in memory. That is known before any tube is designed."""

import numpy as np

from smpc.settings import CheckedSettings
from tightening import InputError, System
from tightening.common import limits

COPIES = 12  # of the constraint matrix, between construction, the solvers and their factors


def longest_horizon(system: System, settings: CheckedSettings) -> int:
    rows = len(system.states.h) + np.isfinite(system.actuator.sides[1]).sum() + system.n
    columns = system.m + system.E.shape[1] + system.n * settings.preview
    return int(np.sqrt(limits.memory_budget() / (8 * COPIES * rows * columns)))


def check_size(system: System, settings: CheckedSettings) -> None:
    if settings.horizon > (fits := longest_horizon(system, settings)):
        needed = limits.memory_budget() * (settings.horizon / max(fits, 1)) ** 2
        raise InputError(
            f"A horizon of {settings.horizon} needs about {needed / 2**30:.0f} GiB of memory for this plant. "
            f"Use a horizon of at most {fits}."
        )
