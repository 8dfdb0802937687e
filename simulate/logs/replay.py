"""The error that a controller would have had during a log.

The filter's innovations depend on the plant and on the logged inputs, but not on who chose those. The error between
the plant and its nominal copy follows from the innovations alone, whatever the nominal input is.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from tightening import System
from tightening.common.arrays import Array, Mask
from tightening.model.linear import covariance_after, deviations
from tightening.model.pushes import lagged

START_STEPS = 1000  # from which a stretch's start is estimated
LONGEST_RESPONSE = 4096  # steps over which a load's effect is summed


class Errors(NamedTuple):
    """A row per step: the error along each limit, and the feedback K e that each input was asked for."""

    limits: Array
    feedback: Array


@dataclass(frozen=True)
class Replay:
    """Without a sensor, the logs hold the first `shown` states. All signals are deviations from the operating point."""

    system: System
    shown: int

    @cached_property
    def C(self) -> Array:
        return np.eye(self.shown, self.system.n) if self.system.sensor is None else self.system.sensor.C

    @cached_property
    def L(self) -> Array:
        return self.C.T if self.system.sensor is None else self.system.sensor.L

    @cached_property
    def is_measured(self) -> Mask:
        """For each limit, whether it is on a combination of the measured signals. The others are only estimated."""
        H, scales = self.system.states.H, self.system.scales.errors
        return np.linalg.norm((H - self._combinations @ self.C) * scales, axis=1) <= 1e-8 * np.linalg.norm(
            H * scales, axis=1
        )

    def innovations(self, pushes: Array, measured: Array) -> Array:
        """Of the filter for x⁺ = A x + push, from the start that makes them least. They are NaN where `measured` is."""
        A, C, L, scales = self.system.A, self.C, self.L, self.system.scales.errors
        first = self._filtered(pushes[:START_STEPS], measured[:START_STEPS], np.zeros(len(A)))
        is_seen, effects, moved = np.isfinite(first), [], np.diag(scales)
        for seen in is_seen:
            effects.append(C @ moved * seen[:, None])
            moved = A @ (moved - L @ effects[-1])
        sizes = np.linalg.norm(C * scales, axis=1)
        weighted = (np.array(effects) / sizes[:, None])[is_seen]
        start = np.linalg.lstsq(weighted, (first / sizes)[is_seen], rcond=1e-9)[0]
        return self._filtered(pushes, measured, scales * start)

    def errors(self, innovations: Array, *, saturates: bool = False) -> Errors:
        """If it `saturates`, the feedback gets no more than the reserve, as under the least helpful nominal input."""
        system, news = self.system, np.nan_to_num(innovations)
        above, below = system.actuator.reserves[:2]
        loop, estimates, prior = system.A + system.B @ system.K, news @ self.L.T, np.zeros(system.n)
        for estimate in estimates:
            estimate += prior
            if saturates:
                prior = system.A @ estimate + system.B @ np.minimum(np.maximum(system.K @ estimate, -below), above)
            else:
                prior = loop @ estimate
        unfiltered = (news - news @ (self.C @ self.L).T) @ self._from_measurements.T
        limits = estimates @ system.states.H.T + unfiltered
        limits[np.isnan(innovations).any(axis=1)] = np.nan
        return Errors(limits, estimates @ system.K.T)

    def noise_quantiles(self, risk: float) -> tuple[Array, Array]:
        """For each limit, about what noise alone adds to the error; and what the sensor adds to a reading of that."""
        model, sensor = self.system.error_model, self.system.sensor
        score = max(-ndtri(risk / len(model.H)), 0)
        true = deviations(model.H, covariance_after(model.loop, model.W, None))
        if sensor is None:
            return score * true, 0 * true
        misread = score * (np.hypot(true, deviations(self._from_measurements, sensor.noise.covariance)) - true)
        bias = 0 * sensor.noise.mean if self.system.uncertainty is None else self.system.uncertainty.misreadings
        return score * true, misread + np.abs(self._from_measurements) @ bias

    def load_effects(self, G: Array, steps: int) -> tuple[Array, Array]:
        """The most that a unit of each load adds to each limit's error, and to each feedback: steps × rows × loads."""
        model = self.system.error_model
        if self.system.sensor is not None:
            G = np.vstack([self.L @ self.C @ G, G - self.L @ self.C @ G])
        moved = lagged(model.loop, G, min(steps, LONGEST_RESPONSE))
        on_limits, on_feedback = (np.cumsum(np.abs(rows @ moved), axis=0) for rows in (model.H, model.K))
        return np.concatenate([0 * on_limits[:1], on_limits]), np.concatenate([0 * on_feedback[:1], on_feedback])

    @cached_property
    def _combinations(self) -> Array:
        scales = self.system.scales.errors
        sizes = np.linalg.norm(self.C * scales, axis=1)
        return self.system.states.H * scales @ np.linalg.pinv(self.C * scales / sizes[:, None]) / sizes

    @cached_property
    def _from_measurements(self) -> Array:
        return self._combinations * self.is_measured[:, None]

    def _filtered(self, pushes: Array, measured: Array, prior: Array) -> Array:
        A, C, gain = self.system.A, self.C, self.system.A @ self.L
        is_seen, found = np.isfinite(measured), np.nan_to_num(measured)
        for innovation, seen, push in zip(found, is_seen, pushes, strict=True):
            innovation -= C @ prior * seen
            prior = A @ prior + gain @ innovation + push
        return np.where(is_seen, found, np.nan)


def needed(shares: Array, risk: float) -> float:
    """The least number that no more than `risk` of the shares exceed."""
    return float(np.sort(shares)[len(shares) - 1 - int(risk * len(shares))])
