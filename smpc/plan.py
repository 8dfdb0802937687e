"""The plan of a step, as a user reads it."""

from dataclasses import dataclass

import numpy as np

from smpc.loop import Loop, Step
from smpc.qp.settling import settling
from smpc.solving.planner import Solution
from smpc.solving.projection import Status
from tightening.common.arrays import Array


@dataclass(frozen=True)
class Plan:
    """The nominal plan of one step: `z` is (horizon + 1) × n and `v` is horizon × m.

    `status` is "affine" (optimal, from an active set's exact solution, without OSQP), "osqp" (optimal) or "fallback"
    (the last plan, shifted). With borrowing, this is the admissible plan nearest to the wish, and the steady state is
    the one nearest to the setpoint that the tightened limits and the actuator allow.
    """

    z: Array
    v: Array
    steady_state: Array
    steady_input: Array
    status: Status


def plan_of(loop: Loop, step: Step) -> Plan:
    assert step.memory.solution is not None
    solution, horizon, steady = step.memory.solution, loop.settings.horizon, None
    if loop.settings.borrow and step.wanted is None:
        tables, end = step.outlook.timetable, step.outlook.k + horizon
        seen = end if loop.settings.preview else step.outlook.k
        (x_ref,) = loop.nominal.targets.state_target(tables.x_ref.window(seen, 1), tables.y_ref.window(seen, 1))
        (d,), (h,) = tables.d.window(end, 1), tables.limits(end, 1)
        _, steady = settling(loop.nominal, x_ref, d, h, step.memory.load)
        solution = _nearest_to_the_wish(loop, step, steady) or solution
    qp, point = solution.qp, np.append(solution.decisions, solution.parameters)
    z_s, v_s = (qp.steady_state @ point, qp.steady_input @ point) if steady is None else np.split(steady, [len(step.z)])
    z, shown = qp.states[: horizon + 1] @ point, loop.system.extension.shown or loop.system.n
    return Plan(z[:, :shown], qp.inputs[:horizon] @ point, z_s[:shown], v_s, step.memory.solution.status)


def _nearest_to_the_wish(loop: Loop, step: Step, steady: Array | None) -> Solution | None:
    """The guard keeps any admissible continuation, since that spares it most solves. This one is worth looking at."""
    before, outlook, memory, guarded = step.before, step.outlook, step.memory, step.memory.solution
    assert guarded is not None
    if steady is None or guarded.status == "fallback":
        return None
    wish = loop.wish(before, step.z, memory.error, memory.load, outlook)
    inputs = wish.qp.inputs @ np.append(wish.decisions, wish.parameters)
    rest = guarded.decisions[guarded.qp.horizon * loop.system.m :].copy()
    rest[: loop.system.m] = loop.nominal.nearest_theta(steady[: len(step.z)])
    near = guarded.qp.decisions_for(inputs, rest, guarded.parameters)
    allowed = loop.ranges.admissible(loop.system.K @ memory.error, before.u, before.v)
    found, is_kept = loop.exactly_guarded(before, step.z, allowed, memory.v, outlook, near)
    return found if is_kept.all() and found.status != "fallback" else None
