"""Why a step has no plan, and a remedy that works."""

from bisect import bisect_left
from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

import numpy as np

from smpc.qp.escape import must_escape
from smpc.qp.feasibility import ROUNDING, least_excess, plan_within
from smpc.solving.projection import Projection
from smpc.timetable import Outlook
from tightening import InfeasibleError
from tightening.common.arrays import Array

SOFT_HINT = "With soft = true, the controller steers back instead of stopping."


class Posing(NamedTuple):
    """A problem with the data of one step: the limits over its horizon, and the room in all of its rows."""

    problem: Projection
    parameters: Array
    h: Array | None
    room: Array


def infeasibility(failed: Posing, longer: Iterable[Posing], k: int, outlook: Outlook) -> InfeasibleError:
    """`longer` poses the same step with ever longer horizons."""
    z = failed.parameters[: failed.problem.qp.tube.system.n]
    shown = np.array2string(z, precision=4, separator=", ")
    where = f"At step {k}, the nominal state z = {shown}" if k else f"The start x = {shown}"
    reason = _escape(failed, z, outlook) or f"{_obstacle(failed, longer, k)} {SOFT_HINT}"
    return InfeasibleError(f"{where} is infeasible: {reason}")


def _escape(failed: Posing, z: Array, outlook: Outlook) -> str | None:
    qp = failed.problem.qp
    system = qp.tube.system
    if (failed.room[qp.steps == 0] < -ROUNDING).any() or not must_escape(
        system, z, outlook, system.v_min, system.v_max
    ):
        return None
    if must_escape(system, z, outlook, system.u_min, system.u_max):
        return (
            "the plant is unstable, and no input can recover this start: within u_min and u_max, it runs away whatever "
            "the horizon. Start nearer to the operating point, or use a stronger actuator."
        )
    return (
        "the plant is unstable, and no input within the nominal range can recover it, whatever the horizon. "
        "Widen v_min and v_max, or start nearer to the operating point."
    )


def _obstacle(failed: Posing, longer: Iterable[Posing], k: int) -> str:
    """The earliest limit that cannot be met; or if it is only the terminal set, a horizon that reaches it."""
    unreached = f"the terminal set cannot be reached in {failed.problem.qp.horizon} steps"
    for one in chain([failed], longer):
        qp = one.problem.qp
        if one is not failed and plan_within(qp, one.room) is not None:
            return f"{unreached}. Use a longer horizon ({qp.horizon} is enough), or start nearer to a steady state."
        if missed := _missed_limit(one, k):
            return missed
    return (
        f"{unreached}, and none up to {qp.horizon} is enough. Start nearer to a steady state, or widen v_min and v_max."
    )


def _missed_limit(one: Posing, k: int) -> str | None:
    qp, room = one.problem.qp, one.room
    ahead = bisect_left(range(qp.horizon + 1), True, key=lambda step: plan_within(qp, room, qp.steps <= step) is None)
    G, blamed = qp.all_rows[:, : qp.size], (qp.steps == ahead) & qp.is_state
    excess = np.where(blamed & ~qp.movable, -room, -np.inf)
    if blamed.any() and excess.max() <= ROUNDING:
        used = qp.movable & (qp.steps <= ahead)
        plan = least_excess(G[used], room[used], np.where(blamed[used], 0, -1), np.ones(1))
        excess = excess if plan is None else np.where(blamed, G @ plan - room, -np.inf)
    if excess.max(initial=0) <= 0:
        return None
    facet = int(qp.facets[excess.argmax()])
    limit = qp.tube.system.facets.describe(facet, None if one.h is None else one.h[ahead, facet])
    amount, tightening = excess.max() * qp.bounds.state_sizes[facet], qp.tube.delta_at(k + ahead)[facet]
    if k + ahead == 0 and not tightening:
        return f"it breaks {limit} by {amount:.4g}. Start inside the state limits."
    remedy = "Give notice of changes earlier, with a horizon that sees them" if k else "Start further inside"
    return (
        f"at step {k + ahead}, {limit} (tightened by {tightening:.4g}) is missed by at least {amount:.4g}. "
        f"{remedy}, widen the nominal input range, or raise the risk."
    )
