"""One QP and its two solvers. A plan is accepted only if it meets the constraints."""

from functools import cached_property
from typing import Literal

import numpy as np

from smpc.qp.bounds import BACK_OFF
from smpc.qp.condensed import CondensedQp
from smpc.qp.feasibility import ROUNDING, plan_within
from smpc.solving.daqp_solver import TOLERANCE, Daqp
from smpc.solving.osqp_solver import Osqp
from smpc.solving.recurring import RecurringLaws
from tightening.common.arrays import Array, Mask

Status = Literal["affine", "osqp", "fallback"]

ACCEPTED = BACK_OFF / 2  # the excess over a backed-off limit that a plan may have
ACCURACIES = (1e-8, 1e-10)  # OSQP's tolerance; the second is for an answer to the first that breaks a limit
REFERENCE_ITERATIONS = 30_000  # of OSQP, where it is the only solver
RESCUE_WORK = 5e6  # OSQP's iterations times the entries of G, after DAQP has failed: about 15 ms
FARTHEST = 1e8  # beyond this only the direction of ξ* matters, and its size would drown the constraints in rounding
REMEMBERED = 2**20  # numbers, in the offsets of early steps


class Projection:
    """A step works on one vector, to take few calls: the slack in DAQP's rows, the decisions, v₀ and z⁺ − B v₀.

    At ξ* that vector is `fused` · p + `offsets`, and a step away from ξ* takes `moved` · step off it. The offsets are
    zero from step `offsets_until` on.
    """

    def __init__(self, qp: CondensedQp) -> None:
        self.qp, self.G, self.rows = qp, qp.G, len(qp.G)
        self.daqp = Daqp(qp.G) if qp.nominal.shortcut and self.rows else None
        first_input, on_parameters = qp.inputs[0][:, : qp.size] @ qp.to_decisions, qp.inputs[0][:, qp.size :]
        slack = self._arranged((qp.room - qp.G @ qp.optimum).T).T
        parts = (slack, qp.to_decisions @ qp.optimum, first_input @ qp.optimum + on_parameters, qp.unforced)
        ends = np.cumsum([len(part) for part in parts]).tolist()
        self.decisions, self.input, self.unforced = map(slice, ends, ends[1:])
        self.fused, self._length = np.asfortranarray(np.vstack(parts)), ends[-1]
        moved = np.vstack([self._arranged(qp.G.T).T, -qp.to_decisions, -first_input])
        self.moved = np.pad(moved, ((0, self._length - len(moved)), (0, 0)))
        self._fixed = ~qp.movable & (not (qp.nominal.settings.soft or qp.is_optional))
        self.can_be_blocked = bool(self._fixed.any())
        self._fixed_rows, self._first_sides = qp.all_rows[self._fixed, qp.size :].T, qp.all_sides(0)[self._fixed]
        self._offsets: dict[int, Array] = {}
        self._settled = len(qp.tube.delta) - 1 if qp.kind != "ending" else np.inf
        self._folded, self.offsets_until = np.zeros(self.rows), np.inf
        if qp.kind == "usual":  # its sides settle, and those go into the column of the parameter that is always one
            self._folded, self.offsets_until = self._arranged(qp.sides(len(qp.tube.delta))), self._settled
            self.fused[: self.rows, qp.place_of_one] += self._folded

    def at_optimum(self, parameters: Array, k: int, h: Array | None) -> Array:
        """The vector at ξ*."""
        vector = self.fused.dot(parameters)
        if k < self.offsets_until:
            vector += self.offsets(k, h)
        return vector

    def offsets(self, k: int, h: Array | None) -> Array:
        key = k if k < self._settled else -1
        if h is None and key in self._offsets:
            return self._offsets[key]
        found = np.zeros(self._length)
        found[: self.rows] = self._arranged(self.qp.sides(k, h)) - self._folded
        if h is None and (key < 0 or len(self._offsets) * self._length < REMEMBERED):
            self._offsets[key] = found
        return found

    def is_blocked(self, k: int, h: Array | None, parameters: Array) -> Mask:
        """For each row of `parameters`, whether a hard limit is broken that no decision can move."""
        sides = self._first_sides if k == 0 and h is None else self.qp.all_sides(k, h)[self._fixed]
        return (parameters.dot(self._fixed_rows) - sides).max(axis=-1, initial=0) > ROUNDING

    def quick(self, vector: Array) -> Array | None:
        """The vector at the optimal plan, if that is ξ* itself, a known law gives it or DAQP finds it."""
        if self.daqp is None:
            return None if self.rows else vector
        if (found := self._recurring.attempt(vector)) is not None:
            return found
        slack = vector[: self.rows]
        least = slack.item(slack.argmin())
        if least >= -TOLERANCE:
            return vector
        if least < -FARTHEST or (step := self.daqp.solve(slack)) is None:
            return None
        vector = vector - self.moved.dot(step)
        if vector.item(vector[: self.rows].argmin()) >= -ACCEPTED:
            self._recurring.learn()
            return vector
        self.daqp.forget()
        return None

    def adopt(self, vector: Array, decisions: Array, parameters: Array) -> None:
        """Put a plan from elsewhere into the vector."""
        vector[self.decisions], vector[self.input] = decisions, self.qp.inputs[0] @ np.append(decisions, parameters)

    def attempt(self, parameters: Array, room: Array) -> Array | None:
        """The optimal ξ for the room in all rows, if DAQP finds it."""
        if self.daqp is None or (room[self._fixed] < -ROUNDING).any():
            return None
        optimum, room = self.qp.optimum @ parameters, room[self.qp.movable]
        step = self.daqp.solve(self._arranged(room - self.G @ optimum))
        return optimum + step if step is not None and self._meets(optimum + step, room) else None

    @property
    def is_refuted(self) -> bool:
        """Whether DAQP's last solve found that there is no plan."""
        return self.daqp is not None and self.daqp.found_infeasible

    def careful(self, optimum: Array, room: Array, safe: Array, *, is_feasible: bool = True) -> tuple[Array, Status]:
        """The best ξ that can be found, or else `safe`. Unless it `is_feasible`, OSQP is spared a vain search."""
        outside = (self.G @ optimum - room).max(initial=0)
        target = optimum if outside <= FARTHEST else safe + (optimum - safe) * (FARTHEST / 2 / outside)
        if not self.rows:
            return optimum, "affine"
        step = None if self.daqp is None else self.daqp.solve(self._arranged(room - self.G @ target))
        if step is not None and self._meets(target + step, room):
            return target + step, "affine"
        if not is_feasible and self._seems_infeasible(room):
            return safe, "fallback"
        iterations = REFERENCE_ITERATIONS if self.daqp is None else min(int(RESCUE_WORK / self.G.size) + 1, 2000)
        for accuracy in ACCURACIES if self._osqp.load(target, room, safe) else ():
            plan, converged = self._osqp.solve(accuracy, iterations)
            if not converged:
                break
            if self._meets(plan, room):
                return plan, "osqp"
        return safe, "fallback"

    def is_feasible(self, room: Array) -> bool:
        """For the room in all rows. It takes DAQP's word for a no, so it serves statistics, not control."""
        if self.daqp is not None and (room[~self.qp.movable] >= -ROUNDING).all():
            plan = self.daqp.solve(self._arranged(room[self.qp.movable]))
            if self.daqp.found_infeasible or (plan is not None and self._meets(plan, room[self.qp.movable])):
                return plan is not None
        return plan_within(self.qp, room) is not None

    def _seems_infeasible(self, room: Array) -> bool:
        if self.is_refuted:
            return True
        in_all_rows = np.zeros(len(self.qp.movable))
        in_all_rows[self.qp.movable] = room
        return plan_within(self.qp, in_all_rows) is None

    def _arranged(self, slack: Array) -> Array:
        return slack if self.daqp is None else self.daqp.arranged(slack)

    def _meets(self, plan: Array, room: Array) -> bool:
        return bool((self.G @ plan - room).max(initial=0) <= ACCEPTED)

    @cached_property
    def _recurring(self) -> RecurringLaws:
        assert self.daqp is not None
        return RecurringLaws(self.daqp, self.moved, FARTHEST)

    @cached_property
    def _osqp(self) -> Osqp:
        return Osqp(self.G)
