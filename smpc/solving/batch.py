"""Many runs of one controller, advanced together as arrays."""

import numpy as np

from smpc.qp.condensed import TrackingQp
from smpc.solving.active_sets import TOLERANCE
from smpc.solving.planner import Planner
from tightening.arrays import Array

CROWD = 24  # fewer runs than this are quicker solved one by one


class Batch:
    """`runs` controllers that start at z = x0, for which `first_plan` is feasible."""

    def __init__(self, qp: TrackingQp, shortcut: bool, x0: Array, first_plan: Array, runs: int) -> None:
        self._planner = Planner(qp, shortcut)
        self.k, self.z = 0, np.tile(x0, (runs, 1))
        self._plans = np.tile(first_plan, (runs, 1))
        self._slots = np.zeros(runs, dtype=np.intp)
        self.fallbacks = self.osqp_solves = 0

    def step(self, x: Array, x_ref: Array) -> tuple[Array, Array]:
        """The applied and the nominal input for each row of `x`."""
        planner = self._planner
        qp, system, active_sets = planner.qp, planner.system, planner.active_sets
        e = x - self.z
        parameters = np.hstack([self.z, e, np.broadcast_to(np.append(x_ref, 1), (len(x), system.n + 1))])
        plans = parameters @ qp.room_and_optimum[-qp.size :].T
        room = parameters @ qp.room_and_optimum[: -qp.size].T
        room += qp.sides(self.k)
        slack = room - plans @ qp.G.T

        def solve_alone(run: int) -> None:
            guess = active_sets.stored[self._slots[run]]
            plans[run], law, status = planner.constrained(
                self.k, guess, plans[run], room[run], slack[run], self._plans[run]
            )
            self._slots[run] = law.slot
            self.fallbacks += status == "fallback"
            self.osqp_solves += status != "affine"

        pending = np.arange(len(x))
        if active_sets.make_room():
            self._slots[:] = 0
        if planner.shortcut:
            free = slack.min(axis=1) >= -TOLERANCE
            self._slots[free] = 0
            pending = active_sets.solve_many(self._slots, plans, room, slack, pending[~free])
        # Runs that met the same large change are alike, so the answer for one is a good start for the others.
        while planner.shortcut and (crowd := len(pending)) > CROWD:
            solve_alone(pending[0])
            self._slots[pending] = self._slots[pending[0]]
            pending = active_sets.solve_many(self._slots, plans, room, slack, pending[1:])
            if len(pending) > 0.9 * crowd:
                break
        for run in pending.tolist():
            solve_alone(run)

        v = np.clip(np.hstack([plans, parameters]) @ qp.inputs[0].T, system.v_min, system.v_max)
        self.k, self.z, self._plans = self.k + 1, self.z @ system.A.T + v @ system.B.T + qp.drift, plans
        return np.clip(v + e @ system.K.T, system.u_min, system.u_max), v
