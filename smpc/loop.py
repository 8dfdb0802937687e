"""The control law around the plan: the filter, the actuator's limits, and the nominal model with its check."""

from typing import NamedTuple

import numpy as np

from smpc.qp.condensed import TrackingQp
from smpc.qp.feasibility import ROUNDING
from smpc.solving.planner import Planner
from smpc.solving.projection import Status
from smpc.timetable import Outlook
from tightening import InfeasibleError
from tightening.common.arrays import Array, Mask


class Memory(NamedTuple):
    """All that the controller carries to step `k`, and then how it planned the step before.

    `z` and `prior` are None where they are not known yet or not needed. `u` and `v` are the last inputs. `inside` says
    whether z ∈ Z_k, and `was_inside` the same of the step before. `surprise` is e, or the innovation with a sensor.
    """

    k: int
    z: Array | None
    prior: Array | None
    u: Array
    v: Array
    inside: bool = True
    was_inside: bool = True
    qp: TrackingQp | None = None
    plan: Array | None = None
    lasting: bool = False
    parameters: Array | None = None
    status: Status = "affine"
    estimate: Array | None = None
    surprise: Array = np.zeros(0)


class Loop:
    """Apart from `step`, each method takes one run, or many with a row each."""

    def __init__(self, planner: Planner) -> None:
        self.planner, self.tube = planner, planner.nominal.tube
        self.system = system = self.tube.system
        self._A, self._B, self._H = (np.array(one.T) for one in (system.A, system.B, system.states.H))
        self._remembers, self._limits_moves = bool(planner.nominal.extra), system.actuator.limits_moves
        self._sides, self._settled = list(system.states.h - self.tube.delta), len(self.tube.delta)

    def start(self, x0: Array, u0: Array) -> Memory:
        """With a sensor, x0 is the stated start. Without one, the first measurement is."""
        system = self.system
        out_of_reach = (u0 + system.dv_max <= system.v_min) | (u0 + system.dv_min >= system.v_max)
        if out_of_reach.any():
            j = int(out_of_reach.argmax())
            raise InfeasibleError(
                f"From u0 = {u0[j]:g}, input {system.input_names[j]} cannot reach its nominal range "
                f"[{system.v_min[j]:g}, {system.v_max[j]:g}] in one nominal move. Widen that range, or start nearer."
            )
        stated = None if system.sensor is None else x0
        return Memory(0, stated, stated, u0, u0)

    def step(self, last: Memory, measured: Array, outlook: Outlook) -> Memory:
        k, (data, h), planner = last.k, outlook, self.planner
        z = measured if last.z is None else last.z
        x, innovation = (measured, None) if last.prior is None else self.corrected(last.prior, measured)
        e = x - z
        parameters = np.concatenate((z, last.v, e, last.u - last.v, data) if self._remembers else (z, e, data))

        posed = planner.posed(k, h)
        qp, vector = posed.qp, posed.fused.dot(parameters)
        vector += posed.offsets(k, h)
        assured = last.lasting and qp.kind == "steady"
        solved = posed.quick(vector) if assured or not posed.is_blocked(k, h, parameters) else None
        status: Status = "affine"
        lasting = True
        if solved is None:
            decisions = None if last.qp is None or last.plan is None else last.qp.to_decisions @ last.plan
            plan, status, lasting = planner.slowly(posed, k, h, parameters, decisions, last.lasting)
            posed.adopt(solved := vector, plan, parameters)

        u, v = self.inputs(solved[posed.input], solved[posed.feedback], last.u, last.v)
        following = solved[posed.unforced] + v.dot(self._B)
        prior = None if innovation is None else self.predicted(following, e, u - v)
        inside = min(self.room(following, k + 1, None if h is None else h[1]).tolist() or [0]) >= 0
        was_inside = last.inside if k and h is None else bool(self.is_inside(z, k, None if h is None else h[0]))
        plan, surprise = solved[posed.plan], e if innovation is None else innovation
        return Memory(
            k + 1, following, prior, u, v, inside, was_inside, qp, plan, lasting, parameters, status, x, surprise
        )

    def corrected(self, prior: Array, y: Array) -> tuple[Array, Array]:
        """The estimate after measuring y, and the innovation."""
        sensor = self.system.sensor
        assert sensor is not None
        innovation = y - prior.dot(sensor.C.T) - sensor.noise.mean
        return prior + innovation.dot(sensor.L.T), innovation

    def inputs(self, planned: Array, feedback: Array, u_last: Array, v_last: Array) -> tuple[Array, Array]:
        """u and v, each within its own limits whatever was planned."""
        system = self.system
        if self._limits_moves:
            planned = _within_move(planned, v_last, system.dv_min, system.dv_max)
        v = np.minimum(np.maximum(planned, system.v_min), system.v_max)
        wanted = v + feedback
        if self._limits_moves:
            wanted = _within_move(wanted, u_last, system.du_min, system.du_max)
        return np.minimum(np.maximum(wanted, system.u_min), system.u_max), v

    def predicted(self, following: Array, e: Array, feedback: Array) -> Array:
        """The filter's next prior, from the next z."""
        return following + e.dot(self._A) + feedback.dot(self._B)

    def room(self, z: Array, k: int, h: Array | None) -> Array:
        """How far z is inside each facet of Z_k, in the user's own units and without the QP's matrices."""
        sides = self._sides[k if k < self._settled else -1] if h is None else h - self.tube.delta_at(k)
        return sides - z.dot(self._H)

    def is_inside(self, z: Array, k: int, h: Array | None) -> Mask:
        allowed = 0 if k else ROUNDING * self.planner.nominal.bounds.state_sizes
        return (self.room(z, k, h) + allowed).min(axis=-1, initial=0) >= 0


def _within_move(value: Array, last: Array, down: Array, up: Array) -> Array:
    """The ends are rounded inwards, so that not even rounding makes a move too large."""
    return np.minimum(np.maximum(value, np.nextafter(last + down, last)), np.nextafter(last + up, last))
