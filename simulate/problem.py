"""A whole study: the plant, and the settings of its design, controller and simulation."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Literal

from numpy.typing import ArrayLike

from simulate.study.monte_carlo import checked_size, closed_loop
from simulate.study.result import Result
from simulate.study.runs import holding_inputs
from smpc import Controller
from smpc.settings import Settings, checked_last_input, checked_settings
from smpc.timetable import Timetable
from tightening import Noise, System, Tube
from tightening.common.arrays import vector
from tightening.designing.catalogue import AUTO
from tightening.designing.design import warned
from tightening.designing.options import Options, checked_options
from tightening.noise import sized_noise

TRIAL_RUNS, TRIAL_STEPS = 48, 500  # of the simulations by which `auto` picks a reserve


class _Default(str):
    """A value that nobody chose. Its type says so, and survives `dataclasses.replace` and pickling."""


@dataclass(frozen=True, eq=False)
class Problem:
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
    solver: str | None = None
    horizon: int = 20
    Q: ArrayLike = 1.0
    R: ArrayLike = 1.0
    S: ArrayLike = 0.0
    x_ref: ArrayLike | None = None
    cost: Literal["mean", "nominal"] = "mean"
    preview: bool = False
    soft: bool = False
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
    _readings: tuple[str, ...] = ()  # what was read from each log

    def __post_init__(self) -> None:
        """A mistake in the last table should not wait for a long design to be found."""
        system = self.system
        self._options()
        self._settings()
        checked_size(system, self._steps, self.runs, self.seed, trajectories=False)
        checked_last_input(system, self.u0)
        self._timetable()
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
        from tightening.designing.one_method import proved_tube

        system, options = self.system, self._options(jobs)
        if options.method == AUTO:
            short = replace(self, steps=min(self._steps, TRIAL_STEPS), runs=TRIAL_RUNS, seed=0, true_noise=None)
            inputs = holding_inputs(system, self._settings().R, self._timetable(), short._steps)
            return warned(tube_for_task(system, options, self._steps, inputs, short._trial))
        if not self._names_method:
            suggest_auto(system, options)
        return warned(proved_tube(system, options))

    def controller(self, tube: Tube) -> Controller:
        options = {name: getattr(self, name) for name in ("x_ref", "cost", "S", "preview", "soft", "u0")}
        return Controller(tube, self.horizon, self.Q, self.R, x0=self._start, **options)

    def simulate(self, controller: Controller, *, trajectories: bool = True, jobs: int = 1) -> Result:
        options = {name: getattr(self, name) for name in ("steps", "runs", "seed", "u0", "d", "x_min", "x_max", "h")}
        options |= {"steps": self._steps, "noise": self.true_noise, "x_ref": self.reference}
        return closed_loop(controller, self._start, trajectories=trajectories, jobs=jobs, **options)

    def _trial(self, tube: Tube) -> Result:
        return self.simulate(self.controller(tube), trajectories=False)

    def _options(self, jobs: int = 1) -> Options:
        names = ("risk", "facet_risks", "method", "degree", "stages", "mission", "rates", "solver")
        return checked_options(self.system, jobs=jobs, **{name: getattr(self, name) for name in names})

    def _settings(self) -> Settings:
        return checked_settings(self.system, self.horizon, self.Q, self.R, self.S, self.cost, self.preview, self.soft)

    def _timetable(self) -> Timetable:
        setpoint = self.system.x_op if self.x_ref is None else vector("x_ref", self.x_ref, self.system.n)
        return Timetable.constant(self.system, setpoint).revised(
            0, self.reference, self.d, self.x_min, self.x_max, self.h
        )

    @property
    def _names_method(self) -> bool:
        return not isinstance(self.method, _Default)

    @property
    def _steps(self) -> int:
        return min(100, self.mission or 100) if self.steps is None else self.steps

    @property
    def _start(self) -> ArrayLike:
        return self.system._default_start if self.x0 is None else self.x0

    def _check_simulation(self, trajectories: bool, copies: int = 1) -> None:
        checked_size(self.system, self._steps, self.runs, self.seed, trajectories, copies)
