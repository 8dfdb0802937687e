"""Many runs of one controller, advanced together as arrays."""

import numpy as np

from smpc.loop import Loop
from smpc.qp.condensed import TrackingQp
from smpc.solving.daqp_solver import TOLERANCE
from smpc.solving.laws import shortest_steps
from smpc.solving.projection import FARTHEST, Projection
from smpc.timetable import Outlook
from tightening.common.arrays import Array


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
        results = self._solved(posed, outlook.h, parameters)

        planned, feedback, unforced = (
            results[:, part.start - posed.rows : part.stop - posed.rows]
            for part in (posed.input, posed.feedback, posed.unforced)
        )
        self.u, self.v = loop.inputs(planned, feedback, self.u, self.v)
        self.k, self.z = self.k + 1, unforced + self.v @ loop.system.B.T
        self.estimate, self.surprise = x, e if innovation is None else innovation
        if has_sensor:
            self._prior = loop.predicted(self.z, e, self.u - self.v)

    def _solved(self, posed: Projection, h: Array | None, parameters: Array) -> Array:
        """For each run, the vector of `Projection` at the optimal plan, without its slack."""
        planner, qp, k, rows = self._loop.planner, posed.qp, self.k, posed.rows
        results, slack = parameters @ posed.fused[rows:].T, parameters @ posed.fused[:rows].T
        slack += posed.offsets(k, h)[:rows]
        least = slack.min(axis=1, initial=0)
        slow = (least < -FARTHEST) | (posed.daqp is None and rows > 0)
        if not (qp.kind == "steady" and self._lasting.all()):
            slow |= posed.is_blocked(k, h, parameters)
        (pending,) = np.nonzero(~slow & (least < -TOLERANCE))
        if posed.daqp is not None and len(pending):
            steps, solved = shortest_steps(posed.daqp, slack, pending)
            results -= steps @ posed.moved[rows:].T
            slow[pending[~solved[pending]]] = True

        lasting, answers, vector = ~slow, {}, np.zeros(len(posed.fused))
        for run in np.flatnonzero(slow).tolist():
            if (key := parameters[run].tobytes()) not in answers:  # at the start, all runs are alike
                last = None if self._last is None else self._last[0].to_decisions @ self._last[1][run]
                answers[key] = planner.slowly(posed, k, h, parameters[run], last, bool(self._lasting[run]))
            plan, status, lasting[run] = answers[key]
            vector[rows:] = results[run]
            posed.adopt(vector, plan, parameters[run])
            results[run] = vector[rows:]
            self.fallbacks += status == "fallback"
            self.osqp_solves += status != "affine"
        self._last, self._lasting = (qp, results[:, : qp.size]), lasting
        return results
