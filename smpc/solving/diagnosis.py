"""Why a step has no plan, and a remedy that works."""

from bisect import bisect_left
from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

import numpy as np

from smpc.qp.bounds import BACK_OFF
from smpc.qp.condensed import NO_LIMIT
from smpc.qp.escape import must_escape
from smpc.qp.feasibility import ROUNDING, least_excess, plan_within
from smpc.solving.projection import Projection
from smpc.timetable import Outlook
from tightening import InfeasibleError
from tightening.common.arrays import Array

SOFT_HINT = "With soft = true, the controller steers back instead of stopping."
CONTRADICTION = 1e-9  # what rounding leaves of a combination of limits that reads 0 ≤ −1


class Posing(NamedTuple):
    """A problem with the data of one step: the limits over its horizon, and the room in all of its rows."""

    problem: Projection
    parameters: Array
    h: Array | None
    room: Array


def infeasibility(failed: Posing, longer: Iterable[Posing], k: int, outlook: Outlook) -> InfeasibleError:
    """`longer` poses the same step with ever longer horizons."""
    system = failed.problem.qp.tube.system
    z = failed.parameters[: system.n]
    reason = _escape(failed, z, outlook) or f"{_empty_row(failed, k) or _obstacle(failed, longer, k)} {SOFT_HINT}"
    where, symbol = (f"At step {k}, the nominal state", "z") if k else ("The start", "x")
    if system.extension.shown:
        where += f" {symbol} = {_printed(z[: system.extension.shown])}"
    return InfeasibleError(f"{where} is infeasible: {reason}")


def _printed(values: Array) -> str:
    return np.array2string(values, precision=4, separator=", ")


def _empty_row(failed: Posing, k: int) -> str | None:
    """The first row of the tables whose tightened limits contradict each other, by Farkas' lemma."""
    from scipy.optimize import nnls

    qp, system = failed.problem.qp, failed.problem.qp.tube.system
    if failed.h is None:
        return None
    normals = qp.bounds.H * system.scales.natural_units[0]
    target = -np.eye(system.n + 1)[-1]
    for step, h in enumerate(failed.h, start=k):
        if qp.kind == "ending" and step > (qp.tube.mission or np.inf):
            break
        tightening = qp.tube.delta_at(step)
        sides = (h - tightening - system.states.H @ system.scales.centre) / qp.bounds.state_sizes
        (finite,) = np.nonzero(sides < NO_LIMIT)
        if not len(finite):
            continue
        weights, residual = nnls(np.column_stack([normals, sides])[finite].T, target)
        if residual < CONTRADICTION:
            limits = " and ".join(
                f"{system.facets.describe(facet, h[facet])} (tightened by {tightening[facet]:.4g})"
                for facet in finite[weights > CONTRADICTION * weights.max()]
            )
            return (
                f"the tables' row for step {step} leaves no room between {limits}. Move those limits further apart "
                "than their tightenings add up to, or raise the risk."
            )
    return None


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
    missed = f"at step {k + ahead}, {limit} (tightened by {tightening:.4g}) is missed by at least {amount:.4g}."
    remedy = "Give notice of changes earlier, with a horizon that sees them" if k else "Start further inside"
    if qp.movable[excess.argmax()]:
        return f"{missed} {remedy}, widen the nominal input range, or raise the risk."
    if k == 0 and not qp.tube.system.extension.shown:
        remedy = "Give a u0 under which the plant rests further inside"
    elif k == 0 and (start := _nearest_start(one)) is not None:
        remedy = f"The nearest start with a plan is x = [{', '.join(f'{value:.12g}' for value in start)}]"
    return f"{missed} No input arrives in time to change that. {remedy}."


def _nearest_start(one: Posing) -> Array | None:
    """A start that has a plan, with the user's states moved as little as can be, and rounded to few digits."""
    qp, system = one.problem.qp, one.problem.qp.tube.system
    shown = system.extension.shown
    start, units = one.parameters[:shown], system.scales.natural_units[0][:shown]
    on_plan, on_start = np.split(qp.all_rows[:, : qp.size + shown], [qp.size], axis=1)
    moves = np.kron([[1], [-1]], np.eye(shown, qp.size + shown, qp.size))
    rows = np.vstack([np.hstack([on_plan, on_start * units]), moves])
    groups = np.concatenate([np.full(len(on_plan), -1), np.tile(np.arange(shown), 2)])
    room = np.append(one.room - BACK_OFF * ~qp.movable, np.zeros(2 * shown))
    if (found := least_excess(rows, room, groups, np.ones(shown))) is None:
        return None
    move = found[qp.size :] * units
    is_moved = np.abs(move) > BACK_OFF * BACK_OFF * units
    for digits in (3, 6, 9):
        grid = 10.0 ** (np.floor(np.log10(np.where(is_moved, np.abs(move), 1))) + 1 - digits)
        away = np.sign(move) * np.ceil(np.sign(move) * (start + move) / grid) * grid
        rounded = np.where(is_moved, away, start)
        if plan_within(qp, one.room - on_start @ (rounded - start)) is not None:
            return rounded
    return None
