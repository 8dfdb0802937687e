"""What the watchdog expects of the noise, and the thresholds of its tests. The exported C shares them."""

from functools import cache
from math import log, log1p
from typing import NamedTuple

import numpy as np

from tightening import Sensor, System
from tightening.common.arrays import Array
from tightening.model.sensor import FittedSensor, fitted

FALSE_ALARMS = 1e-6  # per step, at most, for any independent noise with the model's mean and variance
BLOCK = 10  # steps
WINDOWS = np.array([4, 12, 40, 120, 400])  # in blocks
PARTS = 4  # a window moves on, and is tested, by this part of its length, so that it needs little memory
RECOVERY = 3  # steps in which a filter makes up for a lost sample
CLIP = 3.0  # deviations; clipping makes the tests hold however skewed or heavy the tails are
LONGEST_MEMORY = 20_000  # steps of a filter
QUIETEST = 0.01  # of a state's error scale: the deviation that a noiseless state is allowed


class Expectations(NamedTuple):
    """For the noise on each state, or with a sensor for each innovation of the Kalman filter."""

    names: tuple[str, ...]
    deviations: Array
    allowance: Array  # what the stated uncertainty can add, in deviations
    waiting: int  # steps until the filter has settled
    blinded: int  # steps after a lost sample, which hold its noise too
    # Another gain's innovations are correlated. A filter with these two matrices turns them into Kalman's.
    filtered: Array
    towards: Array

    @property
    def thresholds(self) -> Array:
        """For each window, those of the sum and of the sum of squares."""
        return np.array([_thresholds(BLOCK * window, len(self.names)) for window in WINDOWS.tolist()])


def expectations(system: System) -> Expectations:
    sensor, scales = system.sensor, system.scales.errors
    if sensor is None:
        deviations, (columns, bounds) = _deviations(system.noise.covariance, scales), system.stated_pushes
        none = np.zeros((0, 0))
        return Expectations(system.state_names, deviations, np.abs(columns) @ bounds / deviations, 0, 1, none, none)

    best = fitted(Sensor(sensor.C, sensor.noise), system.A, system.noise.covariance)
    filtered, towards = system.A - system.A @ best.L @ best.C, system.A @ (best.L - sensor.L)
    covariance = best.C @ best.initial_covariance @ best.C.T + best.noise.covariance
    deviations = _deviations(covariance, np.abs(best.C) @ scales + ~best.C.any(axis=1))
    excess, waiting = sensor.initial_covariance - best.initial_covariance, 0
    while (np.diag(best.C @ excess @ best.C.T) > 0.02 * np.diag(covariance)).any() and waiting < 10_000:
        excess, waiting = filtered @ excess @ filtered.T, waiting + 1
    allowance = _innovation_allowance(system, best) / deviations
    return Expectations(sensor.output_names, deviations, allowance, waiting, RECOVERY, filtered, towards)


def _deviations(covariance: Array, scales: Array) -> Array:
    return np.maximum(np.sqrt(np.abs(np.diag(covariance))), QUIETEST * scales)


def _innovation_allowance(system: System, kalman: FittedSensor) -> Array:
    """The most that the stated uncertainty can add to each innovation of the Kalman filter."""
    if system.uncertainty is None:
        return np.zeros(len(kalman.C))
    (columns, bounds), bias = system.stated_pushes, system.uncertainty.sensor_bias
    filtered = system.A - system.A @ kalman.L @ kalman.C
    response, total = np.hstack([columns * bounds, system.A @ kalman.L * bias]), bias.copy()
    for age in range(LONGEST_MEMORY):
        total += np.abs(kalman.C @ response).sum(axis=1)
        response = filtered @ response
        if (np.abs(kalman.C) @ np.abs(response).sum(axis=1) <= 1e-7 * total).all() and age >= system.n:
            break
    return total


@cache
def _thresholds(steps: int, signals: int) -> tuple[float, float]:
    """The sums of `steps` clipped values, and of their squares, that raise an alarm."""
    needed = -log(FALSE_ALARMS * steps / PARTS / (3 * signals * len(WINDOWS))) / steps
    bias = 1 / (4 * CLIP)  # the most that clipping can move the mean
    reach, share = CLIP + bias, 1 / CLIP**2
    grid = np.linspace(0.001, 0.999, 999).tolist()
    # Bennett's inequality for the mean, and Hoeffding's in its entropy form for the squares.
    mean = next(CLIP * t for t in grid if (1 + (a := reach * CLIP * t)) * log1p(a) - a >= needed * reach**2)
    square = next(q for q in grid if q > share and q * log(q / share) + (1 - q) * log((1 - q) / (1 - share)) >= needed)
    return steps * (mean + bias), steps * square * CLIP**2
