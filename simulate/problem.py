"""A whole study: the plant, and the settings of its design, controller and simulation."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from os import PathLike
from pathlib import Path
from typing import Literal

from numpy.typing import ArrayLike

from simulate.study.designing import check_tube, design_for
from simulate.study.monte_carlo import checked_size, closed_loop
from simulate.study.result import Result
from smpc import Controller
from smpc.controller import checked_settings
from tightening import InputError, Noise, System, Tube
from tightening.arrays import probability, vector
from tightening.noise import sized_noise
from tightening.options import checked_options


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

    def __post_init__(self) -> None:
        """A mistake in the last table should not wait for a long design to be found."""
        checked_options(
            self.system, self.risk, self.facet_risks, self.method, self.degree, self.stages, self.mission, self.rates
        )
        checked_settings(self.system.n, self.system.m, self.horizon, self.Q, self.R, self.cost)
        checked_size(self.system, self._steps, self.runs, self.seed, trajectories=False)
        for name in ("x0", "x_ref"):
            if getattr(self, name) is not None:
                vector(name, getattr(self, name), self.system.n)
        if self.true_noise is not None:
            sized_noise(self.true_noise, self.system.n)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Problem:
        """Read a TOML problem file."""
        from simulate.files.problem_file import read_problem

        return cls(**read_problem(Path(path)))

    def design(self, *, jobs: int = 1) -> Tube:
        return design_for(self, jobs)

    def controller(self, tube: Tube) -> Controller:
        return Controller(tube, self.horizon, self.Q, self.R, x_ref=self.x_ref, cost=self.cost)

    def simulate(self, controller: Controller, *, trajectories: bool = True, jobs: int = 1) -> Result:
        return closed_loop(
            controller,
            self._start,
            self._steps,
            self.runs,
            self.seed,
            noise=self.true_noise,
            trajectories=trajectories,
            jobs=jobs,
        )

    @property
    def _names_method(self) -> bool:
        return not isinstance(self.method, _Default)

    @property
    def _joint_risk(self) -> float:
        """`risk`, or the bound on it that `facet_risks` gives."""
        if (self.risk is None) == (self.facet_risks is None):
            raise InputError("Give either risk, such as 0.05, or facet_risks with one per facet.")
        if self.facet_risks is None:
            return probability("risk", self.risk)
        facets = len(self.system.states.h) if isinstance(self.system, System) else None
        risks = vector("facet_risks", self.facet_risks, facets).tolist()
        return min(sum(probability("Each of the facet_risks", risk) for risk in risks), 1 - 1e-9)

    @property
    def _steps(self) -> int:
        return min(100, self.mission or 100) if self.steps is None else self.steps

    @property
    def _start(self) -> ArrayLike:
        if self.x0 is not None:
            return self.x0
        return self.system.x_op if self.system.states.contains(self.system.x_op) else self.system._middle

    def _check_simulation(self, trajectories: bool, copies: int = 1) -> None:
        checked_size(self.system, self._steps, self.runs, self.seed, trajectories, copies)

    def _check_tube(self, tube: Tube) -> None:
        check_tube(self, tube)
