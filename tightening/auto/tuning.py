"""The best split tube for a given share of reserve and a given mission."""

from bisect import bisect_left
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tightening.auto.gains import feedback_deviations, gain_for
from tightening.auto.reserves import narrowed
from tightening.common.arrays import Array
from tightening.common.limits import MANY_STATES
from tightening.methods.interface import Request
from tightening.methods.split.allocation import Allocation, Norms
from tightening.model.error_model import ErrorModel
from tightening.model.linear import is_schur
from tightening.model.system import System

RATIO = 1.06  # between neighbouring budgets for the feedback
FIRST_MARGIN = 27  # the reserve is RATIO to this power, about 4.8, times the feedback's deviation
LEAST_MARGIN, MOST_MARGIN = 8, 130
FEW_STATES = 24
ENOUGH = (3, 3.5, 4, 4.5, 5, 5.5, 6, 6.5, 7, 8, 10, 12, 16, 24, 50, 200, 1e4)  # deviations of reserve


class Effort(NamedTuple):
    strides: tuple[int, ...]  # of the pattern search, in powers of RATIO
    unfed_tie: float  # K = 0 is taken unless feedback gains more than this factor
    rates_own_gain: bool


THOROUGH, COARSE = Effort((8, 4, 2), 1.005, True), Effort((6,), 1.005, True)
FRUGAL = Effort((), 1.03, False)  # without feedback, all else is quick for a large plant


@dataclass(frozen=True, eq=False)
class Setting:
    """Everything but the method. `rho` is the split tube's size against the shape asked for: inf if there is none.

    `tightenings` are that tube's final ones.
    """

    model: ErrorModel
    mission: int | None
    share: float
    rho: float
    tightenings: Array | None = None


class Tuner:
    """`room` is the reserve that a share of one would be."""

    def __init__(self, system: System, request: Request, room: Array) -> None:
        self.system, self.request, self.room = system, request, room
        self._gains: dict[bytes, Array | None] = {}
        self._settings: dict[tuple[float, int | None], Setting] = {}
        self._norms: Norms = {}
        self.margin = FIRST_MARGIN
        self._effort = THOROUGH if system.n <= FEW_STATES else COARSE if system.n <= MANY_STATES else FRUGAL

    def best(self, share: float, mission: int | None) -> Setting:
        if (share, mission) not in self._settings:
            model, is_open = self._reserving(share), "K" in self.system.left_out
            is_rated = self._effort.rates_own_gain or not is_open
            own = self.rated(model, mission, share) if is_rated else Setting(model, mission, share, np.inf)
            self._settings[share, mission] = self._with_best_gain(own) if is_open else own
        return self._settings[share, mission]

    def rho(self, share: float, mission: int | None) -> float:
        return self.best(share, mission).rho

    def rough_rho(self, share: float, mission: int | None) -> float:
        """From one gain, at the margin that was best last time."""
        model = self._reserving(share)
        K = self._gain(RATIO ** (_rungs(model) - self.margin)) if "K" in self.system.left_out else self.system.K
        return np.inf if K is None else self.rated(model.with_gain(K), mission, share).rho

    def trimmed(self, setting: Setting) -> Setting:
        """With no more reserve on any side than its feedback has a use for."""
        limits, sizes = self.system.actuator, np.repeat(feedback_deviations(setting.model)[0], 2, axis=0)

        def cut(deviations: float) -> Setting:
            reserves = np.minimum(setting.share * self.room, deviations * sizes)
            return self.rated(
                replace(setting.model, actuator=narrowed(limits, reserves)), setting.mission, setting.share
            )

        if not (setting.share * self.room).any() or np.isinf(setting.rho):
            return setting
        if not setting.model.K.any():
            return replace(setting, model=replace(setting.model, actuator=narrowed(limits, 0 * self.room)))
        enough = bisect_left(ENOUGH, True, key=lambda deviations: cut(deviations).rho <= 1.003 * setting.rho)
        return cut(ENOUGH[enough]) if enough < len(ENOUGH) else setting

    def rated(self, model: ErrorModel, mission: int | None, share: float) -> Setting:
        found = Allocation(replace(self.request, model=model, mission=mission), self._norms)
        rho = np.inf if found.final is None else found.final.size
        return Setting(model, mission, share, rho, found.final_tightenings)

    def _reserving(self, share: float) -> ErrorModel:
        model = self.system.error_model
        return replace(model, actuator=narrowed(model.actuator, share * self.room))

    def _with_best_gain(self, own: Setting) -> Setting:
        """A pattern search over how many deviations of the feedback the reserve holds."""
        rungs = _rungs(own.model)
        tried: dict[int, Setting] = {}

        def rho(margin: int) -> float:
            if margin not in tried:
                K = self._gain(RATIO ** (rungs - margin)) if LEAST_MARGIN <= margin <= MOST_MARGIN else None
                found = None if K is None else self.rated(own.model.with_gain(K), own.mission, own.share)
                tried[margin] = found or Setting(own.model, own.mission, own.share, np.inf)
            return tried[margin].rho

        margin = next((one for one in self.margin + np.array([0, 6, 16, 36, 70, -8]) if rho(one) < np.inf), self.margin)
        for step in self._effort.strides if rho(margin) < np.inf and np.isfinite(rungs).any() else ():
            for direction in (step, -step):
                while rho(margin + direction) < 0.998 * rho(margin):
                    margin += direction
        self.margin = margin if rho(margin) < np.inf else self.margin
        best = tried[margin]
        if is_schur(self.system.A) and best.model.K.any():
            unfed = self.rated(own.model.with_gain(0 * self.system.K), own.mission, own.share)
            best = unfed if unfed.rho <= self._effort.unfed_tie * best.rho else best
        is_as_good = own.rho <= 1.01 * best.rho + 1e-4 and best.model.K.any()
        return own if is_as_good or own.rho < best.rho else best

    def _gain(self, budgets: Array) -> Array | None:
        if budgets.tobytes() not in self._gains:
            self._gains[budgets.tobytes()] = gain_for(self.system, budgets, self.request.risk, self.request.shape)
        return self._gains[budgets.tobytes()]


def _rungs(model: ErrorModel) -> Array:
    """The powers of RATIO that the reserves hold, so that different shares meet the same budgets."""
    reserves = model.actuator.reserves
    with np.errstate(divide="ignore"):
        return np.floor(np.log(np.minimum(reserves[::2], reserves[1::2])) / np.log(RATIO))
