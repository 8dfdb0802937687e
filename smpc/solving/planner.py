"""One control step, from the cheapest way of solving the QP to the fallback."""

from typing import Literal, NamedTuple

import numpy as np

from smpc.qp.bounds import BACK_OFF
from smpc.qp.condensed import TrackingQp
from smpc.solving.active_sets import TOLERANCE, ActiveSets, Law
from smpc.solving.osqp_solver import Osqp
from tightening.arrays import Array

Status = Literal["affine", "osqp", "fallback"]

NEARBY = 20  # active sets that the shortcut tries before the step goes to OSQP
# OSQP's tolerance and iteration limit: for finding the active set, and for the plan itself.
ROUGH = (1e-4, 1000)
FINE = ((1e-8, 30_000), (1e-10, 30_000))
FARTHEST = 1e6  # beyond this only the direction of ξ* matters, and its size would drown the constraints in rounding


class Step(NamedTuple):
    u: Array
    v: Array
    next_z: Array
    plan: Array
    parameters: Array
    status: Status


class Planner:
    """It remembers only what speeds it up: a step's result depends on its arguments alone, to solver tolerance."""

    def __init__(self, qp: TrackingQp, shortcut: bool) -> None:
        self.qp, self.shortcut, self.system = qp, shortcut, qp.tube.system
        self.active_sets = ActiveSets(qp.G)
        self._osqp = Osqp(qp.G)
        self._law = self.active_sets.unconstrained
        self._from_osqp: Law | None = None
        self._first_input = qp.inputs[0]
        self._one = np.ones(1)

    def step(self, k: int, z: Array, x: Array, x_ref: Array, previous: Array) -> Step:
        qp, system = self.qp, self.system
        e = x - z
        parameters = np.concatenate((z, e, x_ref, self._one))
        both = qp.room_and_optimum.dot(parameters)
        room, plan = qp.sides(k) + both[: -qp.size], both[-qp.size :]
        slack = room - qp.G.dot(plan)
        status: Status = "affine"
        if self.shortcut and slack[slack.argmin()] >= -TOLERANCE:
            self._law = self.active_sets.unconstrained
        else:
            self.active_sets.make_room()
            plan, self._law, status = self.constrained(k, self._law, plan, room, slack, previous)
        v = np.minimum(
            np.maximum(self._first_input.dot(np.concatenate((plan, parameters))), system.v_min), system.v_max
        )
        u = np.minimum(np.maximum(v + system.K.dot(e), system.u_min), system.u_max)
        return Step(u, v, system.A.dot(z) + system.B.dot(v) + qp.drift, plan, parameters, status)

    def constrained(
        self, k: int, law: Law, optimum: Array, room: Array, slack: Array, previous: Array
    ) -> tuple[Array, Law, Status]:
        """The plan when the unconstrained optimum will not do. `previous` is, at step 0, any feasible plan."""
        if (distance := optimum.dot(optimum) ** 0.5) > FARTHEST:
            optimum = optimum * (FARTHEST / distance)
            slack = room - self.qp.G @ optimum
        if self.shortcut:
            # In a batch, the runs of one step are alike: what OSQP found for one often serves the next.
            for guess in (law,) if self._from_osqp is None else (law, self._from_osqp):
                if found := self.active_sets.solve(guess, optimum, room, slack, NEARBY):
                    return *found, "affine"
        safe = self.qp.shifted(previous) if k else previous
        if not self._osqp.load(optimum, room, safe):
            return safe, law, "fallback"
        if self.shortcut:
            plan, multipliers, _ = self._osqp.solve(*ROUGH)
            guess = self._law_of(multipliers, optimum - plan) or law
            if found := self.active_sets.solve(guess, optimum, room, slack, NEARBY + 4 * self.qp.size):
                self._from_osqp = found[1]
                return *found, "osqp"
        for accuracy in FINE:
            plan, _, converged = self._osqp.solve(*accuracy)
            if not converged:
                break
            if (self.qp.G @ plan - room).max() <= BACK_OFF / 2:
                return plan, law, "osqp"
        return safe, law, "fallback"

    def _law_of(self, multipliers: Array, pull: Array) -> Law | None:
        """The law of independent rows, among those that OSQP found active, that balance the pull of the cost."""
        from scipy.optimize import nnls

        (active,) = np.nonzero(multipliers > 0)
        if not len(active) or not np.isfinite(pull).all():
            return None
        try:
            needed = active[nnls(self.qp.G[active].T, pull)[0] > 0]
        except RuntimeError:  # out of iterations
            return None
        return self.active_sets.law(sum(1 << row for row in needed.tolist()))
