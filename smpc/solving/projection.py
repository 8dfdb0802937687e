"""One QP and its two solvers. A plan is accepted only if it meets the constraints."""

from functools import cached_property
from typing import Literal

import numpy as np

from smpc.qp.bounds import BACK_OFF
from smpc.qp.condensed import TrackingQp
from smpc.solving.daqp_solver import TOLERANCE, Daqp
from smpc.solving.osqp_solver import Osqp
from tightening.arrays import Array

Status = Literal["affine", "osqp", "fallback"]

ACCEPTED = BACK_OFF / 2  # the excess over a backed-off limit that a plan may have
ACCURACIES = ((1e-8, 30_000), (1e-10, 30_000))  # OSQP's tolerance and iteration limit, in turn
FARTHEST = 1e6  # beyond this only the direction of ξ* matters, and its size would drown the constraints in rounding


class Projection:
    """`fused` · p holds, in this order: the slack at ξ* less the sides, ξ*, and the part of v₀ that ξ does not move."""

    def __init__(self, qp: TrackingQp) -> None:
        self.qp, self.G, self.shortcut = qp, qp.G, qp.nominal.settings.shortcut
        self.first_input, rest = np.split(qp.inputs[0], [qp.size], axis=1)
        self.first_input = np.ascontiguousarray(self.first_input)
        self.fused = np.vstack([qp.room - qp.G @ qp.optimum, qp.optimum, rest])
        self.rows, self.ends = len(qp.G), len(qp.G) + qp.size
        self.daqp = Daqp(qp.G) if self.shortcut and len(qp.G) else None

    def quick(self, optimum: Array, slack: Array) -> Array | None:
        """The optimal plan if it is ξ* itself or DAQP finds it. `slack` is room − G ξ*."""
        if self.daqp is None:
            return None if self.rows else optimum
        least = slack[slack.argmin()]
        if least >= -TOLERANCE:
            return optimum
        if least < -FARTHEST or (step := self.daqp.solve(slack)) is None:
            return None
        left = slack - self.G.dot(step)
        if left[left.argmin()] >= -ACCEPTED:
            return optimum + step
        self.daqp.forget()
        return None

    def careful(self, optimum: Array, room: Array, safe: Array) -> tuple[Array, Status]:
        """The best plan that can be found, given one that is feasible."""
        pull, size = optimum - safe, np.linalg.norm(self.G @ (optimum - safe), np.inf) if self.rows else 0.0
        target = safe + pull * (FARTHEST / 2 / max(size, FARTHEST / 2))
        plan = self.quick(target, room - self.G @ target)
        if plan is not None and self._meets(plan, room):
            return plan, "affine"
        for accuracy in ACCURACIES if self._osqp.load(target, room, safe) else ():
            plan, converged = self._osqp.solve(*accuracy)
            if not converged:
                break
            if self._meets(plan, room):
                return plan, "osqp"
        return safe, "fallback"

    def _meets(self, plan: Array, room: Array) -> bool:
        return bool((self.G @ plan - room).max(initial=0) <= ACCEPTED)

    @cached_property
    def _osqp(self) -> Osqp:
        return Osqp(self.G)
