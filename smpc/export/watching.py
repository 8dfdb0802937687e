"""The constants of the watchdog."""

from math import log, log1p

import numpy as np

from smpc.export.constants import Constants
from smpc.watchdog import BLOCK, CLIP, FALSE_ALARMS, QUIETEST, RECOVERY, WINDOWS
from tightening import Sensor, System
from tightening.model.sensor import fitted


def define_watchdog(constants: Constants, system: System) -> dict[str, int | str]:
    """As `Watchdog` sets itself up. Returns the sizes and switches."""
    sensor, covariance, scales, waiting = system.sensor, system.noise.covariance, system.scales.errors, 0
    filtered = towards = np.zeros((0, 0))
    if sensor is not None:
        best = fitted(Sensor(sensor.C, sensor.noise), system.A, covariance)
        filtered, towards = system.A - system.A @ best.L @ best.C, system.A @ (best.L - sensor.L)
        covariance = best.C @ best.initial_covariance @ best.C.T + best.noise.covariance
        scales = np.abs(best.C) @ scales + ~best.C.any(axis=1)
        excess = sensor.initial_covariance - best.initial_covariance
        while (np.diag(best.C @ excess @ best.C.T) > 0.02 * np.diag(covariance)).any() and waiting < 10_000:
            excess, waiting = filtered @ excess @ filtered.T, waiting + 1
    if whitens := bool(towards.any()):
        constants.named_sparse("FILTERED", filtered)
        constants.named_sparse("TOWARDS", towards)
    constants.named_reals("PER_DEVIATION", 1 / np.maximum(np.sqrt(np.abs(np.diag(covariance))), QUIETEST * scales))
    constants.named_entries("WINDOWS", WINDOWS)
    constants.named_reals("THRESHOLDS", [_thresholds(BLOCK * window, len(scales)) for window in WINDOWS.tolist()])
    return {
        "BLOCK": BLOCK,
        "RING": int(WINDOWS[-1]),
        "WINDOW_COUNT": len(WINDOWS),
        "WAITING_BLOCKS": -(-waiting // BLOCK),
        "BLINDED": 1 if sensor is None else RECOVERY,
        "WHITENS": int(whitens),
        "CLIP": constants.precision.literal(CLIP),
    }


def _thresholds(steps: int, signals: int) -> tuple[float, float]:
    """The sums of `steps` clipped values, and of their squares, that raise an alarm."""
    needed = -log(FALSE_ALARMS * BLOCK / (3 * signals * len(WINDOWS))) / steps
    bias = 1 / (4 * CLIP)
    reach, share = CLIP + bias, 1 / CLIP**2
    grid = np.linspace(0.001, 0.999, 999).tolist()
    mean = next(CLIP * t for t in grid if (1 + (a := reach * CLIP * t)) * log1p(a) - a >= needed * reach**2)
    square = next(q for q in grid if q > share and q * log(q / share) + (1 - q) * log((1 - q) / (1 - share)) >= needed)
    return steps * (mean + bias), steps * square * CLIP**2
