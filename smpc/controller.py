"""The controller that users step."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from math import hypot
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from smpc.alarms import checked_measurement, warn_past_mission
from smpc.coverage import Coverage
from smpc.loop import Loop, Memory, Step
from smpc.plan import Plan, plan_of
from smpc.qp.nominal import Nominal
from smpc.settings import Settings, checked_settings, with_settings_in_signature
from smpc.starts import checked_last_input, has_stated_start, uncovered_rest
from smpc.tables import Lookahead, Timetable
from smpc.watchdog import Watchdog
from tightening import GuaranteeWarning, InputError, Tube
from tightening.common.arrays import LARGEST_NUMBER, Array, numbers, vector
from tightening.model.omissions import omission_text


class Controller:
    """Stochastic MPC with indirect feedback: u = sat(v + K e), where v keeps the nominal z inside the tightened sets.

    Q, R and S weight the state, the input and its moves; a number or a vector stands for a diagonal matrix. `x_ref` is
    the setpoint (default: the operating point). `cost` is "mean" to weigh the predicted mean of the state, which uses
    the measurement, or "nominal" to weigh z alone. `preview` looks ahead along a reference. `soft` steers back where
    no plan meets the limits. `borrow` lets v use the reserve that the feedback does not need; by default it does if
    `auto` chose that reserve. `offset_free` estimates a steady load and cancels it; by default it does if the system
    has an uncertainty. `y_ref` and `Qy` are a setpoint and a weight for the outputs, `u_ref` is a target for the input,
    and `price` adds price · u to the cost of each step. `x0` and `u0` are as in `reset`. `shortcut=False` sends every
    step to OSQP.
    """

    law: ClassVar[type[Loop]] = Loop
    _memory: Memory
    _timetable: Timetable
    _ahead: Lookahead | None  # kept for as long as no table changes
    _last: Step | None
    _waited: int  # steps that were skipped before the first measurement
    _is_intact: bool  # whether the premises that stay broken until the next reset have all held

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
        checked = checked_settings(Settings(horizon=horizon, Q=Q, R=R, **settings), system, borrow=tube.borrow)
        self.loop = self.law(Nominal(tube, checked, bool(shortcut)))
        self.watchdog = Watchdog(system) if watchdog else None
        self._tube, self._coverage = tube, Coverage(self.loop.nominal)
        self._shape = (len(system.measurement_names),)
        self._x0: ArrayLike | None = None
        self.u0 = checked_last_input(system, u0)
        self._begin(Timetable.constant(system, checked), x0, None)
        if system.provenance.omitted:
            warnings.warn(omission_text(system), GuaranteeWarning, stacklevel=2)

    def reset(self, *, x0: ArrayLike | None = None, u0: ArrayLike | None = None) -> None:
        """Begin a new run, from which the guarantee counts. Tables are forgotten, but for the present setpoints.

        z₀ is the next measurement, or with a sensor the stated start `x0`. A sensor with `start="reading"` needs no
        `x0`, and corrects one by its next reading. `u0` is the input before step 0. Both default to those of the last
        run, and at first to the operating point.
        Never use this to pull z back to x within a run; that voids the guarantee.
        """
        self._begin(self.setpoints, x0, u0)

    def step(
        self,
        x: ArrayLike,
        *,
        x_ref: ArrayLike | None = None,
        d: ArrayLike | None = None,
        x_min: ArrayLike | None = None,
        x_max: ArrayLike | None = None,
        h: ArrayLike | None = None,
        **tables: ArrayLike | None,
    ) -> Array:
        """The input for the measured state `x`, or the sensor's y. If this raises, the controller is as it was.

        The others are tables with a row per step from this one on: the reference, the known disturbance and the
        limits; and likewise `y_ref`, `y_min`, `y_max` and `price`. Each stays in force, holding its last row, until it
        is given again.
        """
        if not (x_ref is None and d is None and x_min is None and x_max is None and h is None):
            tables |= {"x_ref": x_ref, "d": d, "x_min": x_min, "x_max": x_max, "h": h}
        return self._advance(self._measurement(x), tables, None)

    def filter(self, x: ArrayLike, u: ArrayLike, **tables: ArrayLike | None) -> Array:
        """A step that returns the admissible input nearest to `u`: `u` itself, unless `intervened` says otherwise."""
        return self._advance(self._measurement(x), tables, vector("u", u, self._tube.system.m))

    def skip(self, u: ArrayLike | None = None, **tables: ArrayLike | None) -> Array:
        """The input for a step whose measurement was lost. With `u`, that input is filtered as by `filter`.

        The plan, the filter and the tables move on. Unless K = 0 and there is no sensor, no step is `covered` from
        here until the next `reset`.
        """
        wanted = None if u is None else vector("u", u, self._tube.system.m)
        if self._has_begun:
            return self._advance(None, tables, wanted)
        # Nothing has been measured yet, so there is nothing to plan from: the run begins a step later.
        self._set(**tables)
        self._waited += 1
        self._is_intact &= self._coverage.survives_lost_samples
        self._memory = self.loop.waited(self._memory)
        return self._memory.u.copy()

    @property
    def x_ref(self) -> Array:
        """The setpoint for the next step. It may be changed between any two steps."""
        return vector("x_ref", self._shown(self._timetable.x_ref.window(self.k, 1)[0]))

    @x_ref.setter
    def x_ref(self, value: ArrayLike) -> None:
        self._tube.system.extension.require_states("x_ref")
        self._set(x_ref=vector("x_ref", value, self._tube.system.extension.shown))

    @property
    def y_ref(self) -> Array:
        """The same for the outputs, if the cost weighs them."""
        return self._timetable.y_ref.window(self.k, 1)[0]

    @y_ref.setter
    def y_ref(self, value: ArrayLike) -> None:
        self._set(y_ref=vector("y_ref", value, len(self.y_ref) or None))

    @property
    def setpoints(self) -> Timetable:
        return self._timetable.setpoints_at(self.k)

    @property
    def load(self) -> Array | None:
        """With `offset_free`, the steady load that would explain the measurements: an entry for each column of G."""
        return self.loop.nominal.offsets.load @ self._memory.load if self.loop.settings.offset_free else None

    @property
    def tube(self) -> Tube:
        return self._tube

    @property
    def k(self) -> int:
        """The number of steps taken since the last reset."""
        return self._waited + self._memory.k

    @property
    def z(self) -> Array | None:
        """The nominal state for the next step; None before the first, unless a sensor's start is stated."""
        return self._shown(self._memory.z) if self._has_begun else None

    @property
    def estimate(self) -> Array | None:
        """The filter's estimate of the state at the last step; None before the first, and without a sensor."""
        return None if self._last is None or self._tube.system.sensor is None else self._shown(self._last.estimate)

    @property
    def covered(self) -> bool:
        """Whether the guarantee covers the last step: every premise of the theorem has held so far."""
        if (last := self._last) is None:
            return False
        is_intact = self._is_intact and not (self.watchdog and self.watchdog.alarm)
        return self._coverage.covers(last.z, last.before.k, last.ahead.limits(0), is_intact=is_intact)

    @property
    def intervened(self) -> bool:
        """Whether the last step was one of `filter`, and changed the input that it was given."""
        last = self._last
        return last is not None and last.wanted is not None and bool(self.loop.differs(self._memory.u, last.wanted))

    @property
    def fallbacks(self) -> int:
        """How many steps since the last reset used the shifted plan because the solvers failed."""
        return self._fallbacks

    @property
    def plan(self) -> Plan | None:
        """The plan of the last step; None before the first."""
        return None if self._last is None else plan_of(self.loop, self._last)

    def to_iosystem(
        self, name: str = "smpc", *, inputs: Sequence[str] | None = None, outputs: Sequence[str] | None = None
    ) -> Any:
        """A python-control I/O system from the measurements to the inputs, with the present setpoint.

        Its signals carry the plant's names unless `inputs` and `outputs` give others. Its initial state is zero.
        """
        from smpc.iosystem import iosystem

        return iosystem(self.loop, self._start, self.setpoints, name, inputs, outputs)

    def export(
        self,
        folder: str | PathLike[str],
        *,
        x_ref: ArrayLike | None = None,
        d: ArrayLike | None = None,
        unverified: bool = False,
        prefix: str | None = None,
        single: bool = False,
        **tables: ArrayLike | None,
    ) -> Path:
        """Write this controller as self-contained C99, with a Makefile, and return the path of its header.

        The tables are those of `step`, from step 0, for the replay program. With a table of limits, given or in force,
        any program can set such tables. `unverified` allows a tube with no proof. `prefix` replaces smpc in the names
        of the files and the symbols. `single` computes in single precision.
        """
        from smpc.export import export

        in_force = {key: one.window(self.k, one.left(self.k)) for key, one in self._timetable.given_limits.items()}
        shown = self._tube.system.extension.shown
        in_force = {key: rows[:, :shown] if key.startswith("x_") else rows for key, rows in in_force.items()}
        return export(
            self.loop,
            self._x0,
            self.u0,
            self.setpoints.revised(0, **in_force).revised(0, x_ref=x_ref, d=d, **tables),
            Path(folder),
            unverified=unverified,
            prefix=prefix,
            single=single,
            has_watchdog=self.watchdog is not None,
        )

    def __repr__(self) -> str:
        return f"Controller({self._tube.method} tube, horizon {self.loop.settings.horizon}, at step {self.k})"

    def _begin(self, setpoints: Timetable, x0: ArrayLike | None, u0: ArrayLike | None) -> None:
        system, x0 = self._tube.system, self._x0 if x0 is None else numbers("x0", x0)
        u0 = checked_last_input(system, self.u0 if u0 is None else u0)
        self._memory = self._start = self.loop.start(x0, u0)
        self._x0, self.u0, self._timetable = x0, u0, setpoints
        self._fallbacks = self._waited = 0
        if warning := uncovered_rest(system, u0):
            warnings.warn(warning, GuaranteeWarning, stacklevel=3)
        self._is_intact, self._is_inside = not warning, True
        self._ahead = self._last = None
        if self.watchdog:
            self.watchdog.reset()

    @property
    def _has_begun(self) -> bool:
        """Whether there is a nominal state to plan from."""
        return self._memory.k > 0 or has_stated_start(self._tube.system)

    def _set(self, **tables: ArrayLike | None) -> None:
        self._timetable, self._ahead = self._timetable.revised(self.k, **tables), None

    def _shown(self, state: Array) -> Array:
        """Without the added states; but a transfer function has no others."""
        return state[: self._tube.system.extension.shown or None].copy()

    def _measurement(self, x: ArrayLike) -> Array:
        """The usual one is recognised without the full checks, which would cost more than the step."""
        is_usual = type(x) is np.ndarray and x.shape == self._shape and x.dtype == float
        if is_usual and hypot(*x.tolist()) < LARGEST_NUMBER:  # type: ignore[union-attr]
            return x  # type: ignore[return-value]
        return checked_measurement(x, self._tube.system)

    def _advance(self, measured: Array | None, tables: dict[str, Any] | None, wanted: Array | None) -> Array:
        last, timetable, ahead, coverage = self._memory, self._timetable, self._ahead, self._coverage
        if tables:
            timetable, ahead = timetable.revised(self.k, **tables), None
        seen = ahead or Lookahead(timetable, self.k)
        step = self.loop.step(last, measured, seen, wanted)
        memory = step.memory
        k, z, u, v, solution = memory.k, memory.z, memory.u, memory.v, memory.solution
        assert solution is not None

        if last.k == self._tube.mission:
            warn_past_mission(last.k, stacklevel=4)
        h = seen.limits(1) if seen.is_scheduled else None
        is_inside = coverage.is_one_inside(z, k, h)
        if self._is_inside and not is_inside and not self.loop.settings.soft and coverage.is_in_mission(k):
            warnings.warn(coverage.outside_message(z, k, h), GuaranteeWarning, stacklevel=3)
        is_plausible = step.first_innovation is None or coverage.first_reading.is_plausible(step.first_innovation)
        if not is_plausible:
            assert step.first_innovation is not None
            warnings.warn(coverage.first_reading.message(step.first_innovation), GuaranteeWarning, stacklevel=3)
        if self.watchdog and (alarm := self.watchdog.observe(step.innovation, u, v, measured is not None)):
            warnings.warn(alarm, GuaranteeWarning, stacklevel=3)

        if ahead is None:
            self._timetable, self._ahead = timetable, seen if timetable.is_constant_from(seen.k) else None
        if not (step.is_admissible and is_plausible) or (measured is None and not coverage.survives_lost_samples):
            self._is_intact = False
        if coverage.has_corner_premise and not coverage.keeps_corner_premise(step.z):
            self._is_intact = False
        self._memory, self._last, self._is_inside = memory, step, is_inside
        self._fallbacks += solution.status == "fallback"
        return u.copy()
