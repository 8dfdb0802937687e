"""A whole study: the plant, and the settings of its design, controller and simulation."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from simulate.files.time_units import check_time_unit
from simulate.study.monte_carlo import checked_size, closed_loop
from simulate.study.result import Result
from simulate.study.targets import holding_inputs
from smpc import Controller
from smpc.qp.size import check_size
from smpc.settings import CheckedSettings, Settings, as_arguments, checked_last_input, checked_settings
from smpc.timetable import Outlook, Timetable
from tightening import Noise, System, Tube
from tightening.common.arrays import vector
from tightening.designing.catalogue import AUTO
from tightening.designing.design import warned
from tightening.designing.options import Options, checked_options
from tightening.model.polytope import UNKNOWN
from tightening.noise import sized_noise

TRIAL_RUNS, TRIAL_STEPS = 48, 500  # of the simulations by which `auto` picks a reserve


class _Default(str):
    """A value that nobody chose. Its type says so, and survives `dataclasses.replace` and pickling."""


@dataclass(frozen=True, eq=False)
class Problem(Settings):
    """The contents of a problem file. The fields mean what they do in `design`, `Controller` and `closed_loop`.

    By default x0 is the operating point (the middle of X if that is outside), and `steps` is 100 or the mission.
    `reference` is the `x_ref` of `closed_loop`, with a row per step.
    """

    system: System
    risk: float | None = None
    _: KW_ONLY
    facet_risks: ArrayLike | None = None
    method: str = _Default("cascade")
    degree: int | None = None
    stages: int | None = None
    mission: int | None = None
    rates: ArrayLike | None = None
    shape: ArrayLike | None = None
    solver: str | None = None
    x0: ArrayLike | None = None
    u0: ArrayLike | None = None
    reference: ArrayLike | None = None
    d: ArrayLike | None = None
    x_min: ArrayLike | None = None
    x_max: ArrayLike | None = None
    h: ArrayLike | None = None
    steps: int | None = None
    runs: int = 500
    seed: int = 0
    true_noise: Noise | None = None
    time_unit: str | None = None
    readings: tuple[str, ...] = ()  # what was read from each log

    def __post_init__(self) -> None:
        """A mistake in the last table should not wait for a long design to be found."""
        system = self.system
        self.design_options()
        self.checked_settings()
        checked_size(system, self.step_count, self.runs, self.seed, trajectories=False)
        checked_last_input(system, self.u0)
        self.timetable()
        check_time_unit(self.time_unit, system.dt)
        if self.x0 is not None:
            vector("x0", self.x0, system.n)
        if self.true_noise is not None:
            sized_noise(self.true_noise, system.n)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Problem:
        """Read a TOML problem file."""
        from simulate.files.problem_file import read_problem

        return cls(**read_problem(Path(path)))

    def design(self, *, jobs: int = 1) -> Tube:
        from simulate.study.designing import suggest_auto, tube_for_task  # imported on use, like the methods
        from tightening.auto import Task
        from tightening.designing.one_method import proved_tube

        system, options = self.system, self.design_options(jobs)
        if options.method == AUTO:
            check_size(system, self.checked_settings())
            short = replace(self, steps=min(self.step_count, TRIAL_STEPS), runs=TRIAL_RUNS, seed=0, true_noise=None)
            inputs = holding_inputs(system, self.checked_settings().R, self.timetable(), short.step_count)
            return warned(
                tube_for_task(system, options, Task(self.step_count, inputs, borrow=self.borrow), short._trial)
            )
        if not self.names_method:
            suggest_auto(system, options)
        return warned(proved_tube(system, options))

    def controller(self, tube: Tube) -> Controller:
        ours, theirs = self.system.states, tube.system.states if isinstance(tube, Tube) else self.system.states
        if UNKNOWN in theirs.origins and np.array_equal(ours.H, theirs.H) and np.array_equal(ours.h, theirs.h):
            tube = replace(
                tube, system=tube.system.revised(states=ours)
            )  # this problem knows what an old file does not
        return Controller(tube, x0=self.start, u0=self.u0, **as_arguments(self))

    def simulate(self, controller: Controller, *, trajectories: bool = True, jobs: int = 1) -> Result:
        options = {name: getattr(self, name) for name in ("steps", "runs", "seed", "u0", "d", "x_min", "x_max", "h")}
        options |= {"steps": self.step_count, "noise": self.true_noise, "x_ref": self.reference}
        return closed_loop(controller, self.start, trajectories=trajectories, jobs=jobs, **options)

    def _trial(self, tube: Tube) -> Result | None:
        """The start is checked first, since to say why it fails would take longer than the trial."""
        controller, start = self.controller(tube), vector("x0", self.start, self.system.n)
        if not (self.soft or controller.loop.can_start(start, controller.u0, Outlook(self.timetable(), 0))):
            return None
        return self.simulate(controller, trajectories=False)

    def design_options(self, jobs: int = 1) -> Options:
        names = ("risk", "facet_risks", "method", "degree", "stages", "mission", "rates", "solver", "shape")
        return checked_options(self.system, jobs=jobs, **{name: getattr(self, name) for name in names})

    def checked_settings(self) -> CheckedSettings:
        return checked_settings(self, self.system)

    def timetable(self) -> Timetable:
        timetable = Timetable.constant(self.system, self.checked_settings().x_ref)
        return timetable.revised(0, x_ref=self.reference, d=self.d, x_min=self.x_min, x_max=self.x_max, h=self.h)

    @property
    def names_method(self) -> bool:
        return not isinstance(self.method, _Default)

    @property
    def step_count(self) -> int:
        return min(100, self.mission or 100) if self.steps is None else self.steps

    @property
    def start(self) -> ArrayLike:
        return self.system.scales.default_start if self.x0 is None else self.x0

    def check_simulation(self, trajectories: bool, copies: int = 1) -> None:
        check_size(self.system, self.checked_settings())
        checked_size(self.system, self.step_count, self.runs, self.seed, trajectories, copies)
