"""The controller that users step."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from smpc.alarms import checked_measurement, warn_outside, warn_past_mission
from smpc.loop import Loop, Memory
from smpc.qp.nominal import Nominal
from smpc.settings import Settings, checked_last_input, checked_settings, with_settings_in_signature
from smpc.solving.planner import Planner
from smpc.solving.projection import Status
from smpc.timetable import Outlook, Timetable
from smpc.watchdog import BLOCK, Watchdog
from tightening import GuaranteeWarning, InputError, Tube
from tightening.common.arrays import LARGEST_NUMBER, Array, vector


@dataclass(frozen=True)
class Plan:
    """The nominal plan of one step: `z` is (horizon + 1) × n and `v` is horizon × m.

    `status` is "affine" (optimal, from an active set's exact solution, without OSQP), "osqp" (optimal) or "fallback"
    (the last plan, shifted).
    """

    z: Array
    v: Array
    steady_state: Array
    steady_input: Array
    status: Status


class Controller:
    """Stochastic MPC with indirect feedback: u = sat(v + K e), where v keeps the nominal z inside the tightened sets.

    Q, R and S weight the state, the input and its moves; a number or a vector stands for a diagonal matrix. `x_ref` is
    the setpoint (default: the operating point). `cost` is "mean" to weigh the predicted mean of the state, which uses
    the measurement, or "nominal" to weigh z alone. `preview` looks ahead along a reference. `soft` steers back where
    no plan meets the limits. `x0` and `u0` are as in `reset`. `shortcut=False` sends every step to OSQP.
    """

    @with_settings_in_signature
    def __init__(
        self,
        tube: Tube,
        horizon: int = Settings.horizon,
        Q: ArrayLike = Settings.Q,
        R: ArrayLike = Settings.R,
        *,
        shortcut: bool = True,
        watchdog: bool = True,
        x0: ArrayLike | None = None,
        u0: ArrayLike | None = None,
        **settings: Any,
    ) -> None:
        if not isinstance(tube, Tube):
            raise InputError("The first argument must be a Tube. Get one from design(...) or Tube.load(path).")
        system = tube.system
        self._tube, self._settings = tube, checked_settings(Settings(horizon=horizon, Q=Q, R=R, **settings), system)
        self._shape = (system.n if system.sensor is None else len(system.sensor.C),)
        self._timetable = Timetable.constant(system, self._settings.x_ref)
        self._loop = Loop(Planner(Nominal(tube, self._settings, bool(shortcut))))
        self._watchdog = Watchdog(system) if watchdog else None
        self._x0, self._u0 = system.scales.default_start, checked_last_input(system, u0)
        self._memory = Memory(0, None, None, system.u_op, system.u_op)
        self.reset(x0=x0)

    def reset(self, *, x0: ArrayLike | None = None, u0: ArrayLike | None = None) -> None:
        """Begin a new run, from which the guarantee counts. Tables are forgotten, but for the present setpoint.

        z₀ is the next measurement, or with a sensor the stated start `x0`. `u0` is the input before step 0. Both
        default to those of the last run, and at first to the operating point.
        Never use this to pull z back to x within a run; that voids the guarantee.
        """
        system, setpoint = self._tube.system, self.x_ref
        x0 = self._x0 if x0 is None else vector("x0", x0, system.n)
        u0 = checked_last_input(system, self._u0 if u0 is None else u0)
        self._memory = self._loop.start(x0, u0)
        self._x0, self._u0, self._fallbacks = x0, u0, 0
        self._timetable = Timetable.constant(system, setpoint)
        self._outlook: Outlook | None = None  # kept for as long as no table changes
        self._unwatched: list[Memory] = []
        if self._watchdog:
            self._watchdog.reset()

    def step(
        self,
        x: ArrayLike,
        *,
        x_ref: ArrayLike | None = None,
        d: ArrayLike | None = None,
        x_min: ArrayLike | None = None,
        x_max: ArrayLike | None = None,
        h: ArrayLike | None = None,
    ) -> Array:
        """The input for the measured state `x`, or the sensor's y. If this raises, the controller is as it was.

        The others are tables with a row per step from this one on: the reference, the known disturbance and the
        limits. Each stays in force, holding its last row, until it is given again.
        """
        last, timetable, outlook, settings = self._memory, self._timetable, self._outlook, self._settings
        # The usual measurement is recognised without the full checks, which would cost more than the step.
        if not (
            type(x) is np.ndarray
            and x.shape == self._shape
            and x.dtype == float
            and sum(map(abs, x.tolist())) < LARGEST_NUMBER
        ):
            x = checked_measurement(x, self._tube.system)
        if not (x_ref is None and d is None and x_min is None and x_max is None and h is None):
            timetable, outlook = timetable.revised(last.k, x_ref, d, x_min, x_max, h), None
        seen = outlook or timetable.outlook(last.k, settings.horizon, settings.preview)
        memory = self._loop.step(last, x, seen)
        if last.k == self._tube.mission:
            warn_past_mission(last.k)
        if not memory.inside and last.inside and not settings.soft and memory.k <= (self._tube.mission or np.inf):
            warn_outside(self._loop, memory.z, memory.k, None if seen.h is None else seen.h[1])
        if self._watchdog:
            if len(self._unwatched) == BLOCK - 1:
                self._watch(self._watchdog, [*self._unwatched, memory])
            else:
                self._unwatched.append(memory)
        if outlook is None:
            self._timetable, self._outlook = timetable, seen if timetable.is_constant_from(last.k) else None
        self._memory = memory
        self._fallbacks += memory.status == "fallback"
        return memory.u.copy()

    @property
    def x_ref(self) -> Array:
        """The setpoint for the next step. It may be changed between any two steps."""
        return vector("x_ref", self._timetable.x_ref.window(self.k, 1)[0])

    @x_ref.setter
    def x_ref(self, value: ArrayLike) -> None:
        self._timetable = self._timetable.revised(self.k, vector("x_ref", value, self._tube.system.n))
        self._outlook = None

    @property
    def tube(self) -> Tube:
        return self._tube

    @property
    def k(self) -> int:
        """The number of steps taken since the last reset."""
        return self._memory.k

    @property
    def z(self) -> Array | None:
        """The nominal state for the next step; None before the first, unless there is a sensor."""
        return None if self._memory.z is None else self._memory.z.copy()

    @property
    def estimate(self) -> Array | None:
        """The filter's estimate of the state at the last step; None before the first, and without a sensor."""
        memory = self._memory
        return None if memory.prior is None or memory.estimate is None else memory.estimate.copy()

    @property
    def covered(self) -> bool:
        """Whether the guarantee covers the last step: its z was in Z_k, within the mission of a verified tube."""
        return self._memory.was_inside and self.k - 1 <= (self._tube.mission or np.inf) and self._tube.verified

    @property
    def fallbacks(self) -> int:
        """How many steps since the last reset used the shifted plan because the solvers failed."""
        return self._fallbacks

    @property
    def plan(self) -> Plan | None:
        """The plan of the last step; None before the first."""
        qp, plan, parameters = self._memory.qp, self._memory.plan, self._memory.parameters
        if qp is None or plan is None or parameters is None:
            return None
        maps, point = (qp.states, qp.inputs, qp.steady_state, qp.steady_input), np.concatenate([plan, parameters])
        z, v, steady_state, steady_input = (one @ point for one in maps)
        return Plan(z, v, steady_state, steady_input, self._memory.status)

    def to_iosystem(
        self, name: str = "smpc", *, inputs: Sequence[str] | None = None, outputs: Sequence[str] | None = None
    ) -> Any:
        """A python-control I/O system from the measurements to the inputs, with the present setpoint.

        Its signals carry the plant's names unless `inputs` and `outputs` give others. Its initial state is zero.
        """
        from smpc.iosystem import iosystem

        return iosystem(self._loop, self._loop.start(self._x0, self._u0), self.x_ref, name, inputs, outputs)

    def export(
        self,
        folder: str | PathLike[str],
        *,
        x_ref: ArrayLike | None = None,
        d: ArrayLike | None = None,
        unverified: bool = False,
    ) -> None:
        """Write this controller as self-contained C99, with a Makefile. `unverified` allows a tube with no proof.

        `x_ref` and `d` are tables from step 0 for the replay program.
        """
        from smpc.export import export

        timetable = replace(Timetable.constant(self._tube.system, self.x_ref), h=self._timetable.h).revised(0, x_ref, d)
        export(self._loop, self._loop.start(self._x0, self._u0), timetable, Path(folder), unverified)

    def __repr__(self) -> str:
        return f"Controller({self._tube.method} tube, horizon {self._settings.horizon}, at step {self.k})"

    def _watch(self, watchdog: Watchdog, block: list[Memory]) -> None:
        self._unwatched = []
        m = self._tube.system.m
        rows = np.concatenate([part for one in block for part in (one.u, one.v, one.surprise)]).reshape(BLOCK, -1)
        if alarm := watchdog.watch(rows[:, 2 * m :], rows[:, :m] - rows[:, m : 2 * m]):
            warnings.warn(alarm, GuaranteeWarning, stacklevel=3)
