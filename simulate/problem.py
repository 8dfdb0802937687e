"""A whole study: the plant, and the settings of its design, controller and simulation."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from simulate.study.monte_carlo import checked_size, closed_loop
from simulate.study.result import Result
from smpc import Controller
from smpc.controller import checked_settings
from tightening import InputError, Noise, System, Tube, design
from tightening.model.arrays import vector
from tightening.model.system import sized_noise
from tightening.synthesis.request import check_options


@dataclass(frozen=True, eq=False)
class Problem:
    """The contents of a problem file. The fields mean what they do in `design`, `Controller` and `closed_loop`.

    By default x0 is the operating point (the middle of X if that is outside), and `steps` is 100 or the mission.
    """

    system: System
    risk: float
    _: KW_ONLY
    method: str = "cascade"
    degree: int | None = None
    stages: int | None = None
    mission: int | None = None
    rates: ArrayLike | None = None
    solver: str | None = None
    horizon: int = 20
    Q: ArrayLike = 1.0
    R: ArrayLike = 1.0
    x_ref: ArrayLike | None = None
    cost: Literal["mean", "nominal"] = "mean"
    x0: ArrayLike | None = None
    steps: int | None = None
    runs: int = 500
    seed: int = 0
    true_noise: Noise | None = None

    def __post_init__(self) -> None:
        """A mistake in the last table should not wait for a long design to be found."""
        check_options(self.system, self.risk, self.method, self.degree, self.stages, self.mission, self.rates)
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
        return design(
            self.system,
            self.risk,
            method=self.method,
            degree=self.degree,
            stages=self.stages,
            mission=self.mission,
            rates=self.rates,
            solver=self.solver,
            jobs=jobs,
        )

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
        """Refuse a saved tube whose guarantee is about some other problem."""
        from tightening.tube.file import problem_data

        ours, theirs = problem_data(self.system), problem_data(tube.system)
        if tube.method == "linear":  # it narrows the nominal range itself
            theirs |= {"v_min": ours["v_min"], "v_max": ours["v_max"]}
        different = [key for key in ours if not key.endswith("_names") and not _same(key, ours[key], theirs[key])]
        different += ["risk"] if tube.risk > self.risk else []
        different += ["mission"] if (tube.mission or np.inf) < (self.mission or np.inf) else []
        if different:
            raise InputError(
                f"The tube was designed for another problem: it differs in {', '.join(different)}. "
                "Design it again, or use the problem file that it came from."
            )


def _same(key: str, first: Any, second: Any) -> bool:
    """A, B and K may have been computed, and another machine's linear algebra rounds differently."""
    if key not in ("A", "B", "K") or np.shape(first) != np.shape(second):
        return bool(first == second)
    return np.allclose(first, second, rtol=1e-9, atol=1e-16 * np.abs(first).max())
