"""With a wrong model, a filter that trusts the sensor more sees the error sooner. This picks how much more."""

from contextlib import suppress
from functools import cache

import numpy as np

from tightening.auto.gains import shortened
from tightening.auto.tuning import Setting, Tuner
from tightening.common.arrays import Array
from tightening.errors import InputError
from tightening.methods.interface import Request
from tightening.model.sensor import kalman_gain
from tightening.model.system import System

DISTRUSTS = (0, 0.1, 1, 10, 100, 1e3, 1e4)  # the uncertainty counts as noise of this many times its square
FIRST = DISTRUSTS.index(10)
WORTHWHILE = 0.98


def is_filter_open(system: System) -> bool:
    return system.uncertainty is not None and "L" in system.left_out


class FilterTuner(Tuner):
    """For each share of reserve, it walks along the distrusts from the last one for as long as the tube shrinks."""

    def __init__(self, system: System, request: Request, room: Array) -> None:
        super().__init__(system, request, room)
        self._latest = FIRST
        self._tuners: dict[int, Tuner] = {}
        self._chosen: dict[float, int] = {}

    def best(self, share: float, mission: int | None) -> Setting:
        index = self._chosen[share] if share in self._chosen else self._walk(share, mission)
        tuner = self._tuner(index)
        found = tuner.best(share, mission)
        if found.rho < np.inf:
            self._chosen[share], self._latest, self.margin = index, index, tuner.margin
        return found

    def _walk(self, share: float, mission: int | None) -> int:
        @cache
        def rho(index: int) -> float:
            return self._tuner(index).rough_rho(share, mission) if 0 <= index < len(DISTRUSTS) else np.inf

        index = self._latest
        for direction in (1, -1):
            while rho(index + direction) < WORTHWHILE * rho(index):
                index += direction
        return index

    def _tuner(self, index: int) -> Tuner:
        if index not in self._tuners:
            self._tuners[index] = Tuner(_distrusting(self.system, DISTRUSTS[index]), self.request, self.room)
        self._tuners[index].margin = self.margin
        return self._tuners[index]


def _distrusting(system: System, distrust: float) -> System:
    """With Kalman's gain for that much more noise; as it is, if that gain cannot be computed or rounded."""
    sensor, uncertainty = system.sensor, system.uncertainty
    assert sensor is not None and uncertainty is not None
    W = system.noise.covariance + distrust * uncertainty.spread
    V = sensor.noise.covariance + distrust * np.diag(uncertainty.sensor_bias**2)
    with suppress(InputError):
        return system.with_filter_gain(shortened(kalman_gain(system.A, sensor.C, W, V)))
    return system
