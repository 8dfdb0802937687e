"""Many runs of one controller, advanced together as arrays."""

import numpy as np

from smpc.loop import Loop
from smpc.qp.condensed import TrackingQp
from smpc.solving.daqp_solver import TOLERANCE
from smpc.solving.laws import by_active_set
from smpc.solving.projection import ACCEPTED, FARTHEST, Projection
from smpc.timetable import Outlook
from tightening.arrays import Array, Indices, Mask


class Batch:
    """`runs` controllers that start at z = x0 after the input u0."""

    def __init__(self, loop: Loop, x0: Array, u0: Array, runs: int) -> None:
        self._loop, self.k = loop, 0
        self.z, self.u = np.tile(x0, (runs, 1)), np.tile(loop.start(x0, u0).u, (runs, 1))
        self.v, self.estimate, self.surprise, self._prior = self.u, self.z, self.z, self.z
        self._last: tuple[TrackingQp, Array] | None = None
        self._lasting = np.zeros(runs, dtype=bool)
        self.fallbacks = self.osqp_solves = 0

    def step(self, measured: Array, outlook: Outlook) -> None:
        """Sets `u` and `v`, and the `estimate` and `surprise` behind them, and moves `z` on."""
        loop, has_sensor = self._loop, self._loop.system.sensor is not None
        x, innovation = loop.corrected(self._prior, measured) if has_sensor else (measured, None)
        e = x - self.z
        memory = (self.z, self.v, e, self.u - self.v) if loop.planner.nominal.extra else (self.z, e)
        parameters = np.hstack([*memory, np.broadcast_to(outlook.data, (len(x), len(outlook.data)))])
        posed = loop.planner.posed(self.k, outlook.h)
        both = parameters @ posed.fused.T
        plans = self._plans(posed, outlook.h, parameters, both)

        self.u, self.v = loop.inputs(plans @ posed.first_input.T + both[:, posed.ends :], e, self.u, self.v)
        self.k, self.z = self.k + 1, loop.successor(self.z, self.v, outlook.data)
        self.estimate, self.surprise = x, e if innovation is None else innovation
        if has_sensor:
            self._prior = loop.successor(x, self.u, outlook.data)

    def _plans(self, posed: Projection, h: Array | None, parameters: Array, both: Array) -> Array:
        planner, qp, k = self._loop.planner, posed.qp, self.k
        plans, slack = both[:, posed.rows : posed.ends].copy(), both[:, : posed.rows] + qp.sides(k, h)
        least = slack.min(axis=1, initial=0)
        slow = (least < -FARTHEST) | (posed.daqp is None and posed.rows > 0)
        if not (qp.kind == "steady" and self._lasting.all()):
            slow |= planner.is_blocked(qp, k, h, parameters)
        (pending,) = np.nonzero(~slow & (least < -TOLERANCE))
        steps, solved = _shortest_steps(posed, slack[pending])
        plans[pending[solved]] += steps[solved]
        slow[pending[~solved]] = True

        lasting, answers = ~slow, {}
        for run in np.flatnonzero(slow).tolist():
            if (key := parameters[run].tobytes()) not in answers:  # at the start, all runs are alike
                last = None if self._last is None else self._last[0].to_decisions @ self._last[1][run]
                answers[key] = planner.slowly(posed, k, h, parameters[run], last, bool(self._lasting[run]))
            plans[run], status, lasting[run] = answers[key]
            self.fallbacks += status == "fallback"
            self.osqp_solves += status != "affine"
        self._last, self._lasting = (qp, plans), lasting
        return plans


def _shortest_steps(posed: Projection, slack: Array) -> tuple[Array, Mask]:
    """The step from ξ* for each row of `slack`, and whether it was found."""
    steps, solver = np.full((len(slack), posed.qp.size), np.nan), posed.daqp
    pending: Indices = np.arange(len(slack))
    patience = 3
    while solver and len(pending) > 12 and patience:
        if solver.solve(slack[pending[0]]) is None:
            break
        runs, found = by_active_set(posed.G, np.flatnonzero(solver.multipliers), slack[pending])
        steps[pending[runs]] = found
        patience -= len(runs) < 6 + len(pending) / 100
        pending = np.delete(pending, runs) if len(runs) else np.roll(pending, 1)
    for run in pending.tolist():
        if solver and (step := solver.solve(slack[run])) is not None:
            steps[run] = step
    solved = np.ones(len(slack), dtype=bool)
    solved[pending] = (slack[pending] - steps[pending] @ posed.G.T).min(axis=1, initial=0) >= -ACCEPTED
    return steps, solved
