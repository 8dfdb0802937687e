"""Plain MPC, as a baseline: it plans from the measured state, with soft limits and a back-off tuned by trial."""

from dataclasses import replace
from typing import Any

import numpy as np

from simulate.problem import Problem
from simulate.study.monte_carlo import CHUNK
from simulate.study.result import Result
from smpc import Controller
from smpc.loop import Loop, Memory
from smpc.qp.cost import Means, cost_of_one_input
from smpc.qp.prediction import Prediction
from smpc.qp.size import check_size
from smpc.qp.tail import Tail
from smpc.qp.wish import WishQp
from smpc.solving.planner import Planner, Solution
from smpc.timetable import Outlook
from tightening import Tube
from tightening.common.arrays import Array
from tightening.common.display import progress
from tightening.designing.catalogue import PLAIN

SOFTNESS = 1e3  # the root of what an excess of a limit's whole size costs, against the dearest use of an input
HALVINGS = 7


class PlainQp(WishQp):
    """The wish's cost, with the limits on the predicted state itself, and a slack at each step."""

    def auxiliaries(self) -> int:
        return self.horizon

    def state_rows(self, signals: Prediction) -> list[Array]:
        means = Means(self.nominal, signals)
        slacks = [0 * signals.auxiliaries[0], *signals.auxiliaries]
        rows = self.bounds.H @ self.nominal.state
        return [
            rows @ chi + self.bounds.H @ means.offset - slack for chi, slack in zip(means.states, slacks, strict=True)
        ]

    def residuals(self, signals: Prediction) -> Array:
        nominal, sizes = (
            self.nominal,
            np.where(self.tube.system.scales.nearness > 0, self.tube.system.scales.nearness, np.inf),
        )
        dearest = max(cost_of_one_input(nominal), float((np.sqrt(np.diag(nominal.P)[: len(sizes)]) / sizes).max()))
        return np.vstack([super().residuals(signals), SOFTNESS * dearest * signals.auxiliaries])


class PlainLoop(Loop):
    """Only u matters here. v takes up the difference to the feedback, and nothing holds it or z to any range."""

    promises = False

    def set_up_planners(self) -> None:
        check_size(self.system, self.settings)
        self.wisher = self.keeper = Planner(Tail(self.nominal), PlainQp, self.settings.horizon)

    def planned(
        self, last: Memory, z: Array, e: Array, load: Array, allowed: tuple[Array, Array], outlook: Outlook
    ) -> tuple[Array, Solution]:
        solution, feedback = self.wish(last, z, e, load, outlook), e @ self.system.K.T
        return self.ranges.applied(solution.input + feedback, last.u) - feedback, solution


class PlainController(Controller):
    law = PlainLoop


def plain_controller(problem: Problem, back_off: float) -> Controller:
    """Every limit is pulled in by `back_off` times its error scale."""
    system = problem.system
    system = system.revised(v_min=system.u_min, v_max=system.u_max, dv_min=system.du_min, dv_max=system.du_max)
    delta = max(back_off, 1e-9) * np.linalg.norm(system.states.H * system.scales.errors, axis=1)
    tube = Tube(system, problem.design_options().risk, PLAIN, 2, np.array([delta, delta]), None, ())
    settings: dict[str, Any] = problem.controller_settings() | {"cost": "mean", "borrow": False, "soft": False}
    return PlainController(tube, x0=problem.x0, u0=problem.u0, watchdog=False, **settings)


def tuned(problem: Problem) -> Controller:
    """With the least back-off at which the problem's own runs meet its risk; or the largest that leaves any room."""
    system, trial = problem.system, replace(problem, runs=min(problem.runs, CHUNK))
    spreads = np.linalg.norm(system.states.H * system.scales.errors, axis=1)
    widest = 0.9 * (system.scales.central_margins / spreads).min(initial=1e3)

    def meets_risk(back_off: float) -> bool:
        progress("tuning the back-off of plain MPC")
        result: Result = trial.simulate(plain_controller(problem, back_off), trajectories=False)
        return bool(result.violation[1:].max() <= result.tube.risk)

    low, high = 0.0, 0.0
    while high < widest and not meets_risk(high):
        low, high = high, min(max(3 * high, 1), widest)
    for _ in range(HALVINGS if high else 0):
        middle = (low + high) / 2
        low, high = (low, middle) if meets_risk(middle) else (middle, high)
    return plain_controller(problem, high)
