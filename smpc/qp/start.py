"""Whether the controller can start from a state, and if not, why."""

from bisect import bisect_left

import numpy as np
from numpy.typing import NDArray

from smpc.qp.bounds import BACK_OFF
from smpc.qp.condensed import TrackingQp
from tightening import InfeasibleError
from tightening.arrays import Array

Mask = NDArray[np.bool_]

ROUNDING = 1e-12  # a start exactly on a limit is inside


def feasible_plan(qp: TrackingQp, x: Array) -> Array:
    """An admissible plan from z = x at step 0. Otherwise raises, naming the first constraint that cannot be met."""
    room = _room(qp, x)
    plan = _plan_within(qp, room, np.ones(len(room), dtype=bool))
    if plan is None:
        start = np.array2string(x, precision=4, separator=", ")
        raise InfeasibleError(f"The start x = {start} is infeasible: {_obstacle(qp, room)}")
    return plan


def can_start(qp: TrackingQp, x: Array) -> bool:
    room = _room(qp, x)
    return _plan_within(qp, room, np.ones(len(room), dtype=bool)) is not None


def _room(qp: TrackingQp, x: Array) -> Array:
    sides = qp.all_sides(0)
    sides[qp.movable] = qp.sides(0)
    return sides - qp.all_rows[:, qp.size :] @ np.concatenate([x, np.zeros(2 * len(x)), [1]])


def _plan_within(qp: TrackingQp, room: Array, rows: Mask) -> Array | None:
    """The shortest plan that meets `rows`, by non-negative least squares, which is far quicker here than an LP."""
    from scipy.optimize import nnls

    if (room[rows & ~qp.movable] < -ROUNDING).any():
        return None
    G, room = qp.all_rows[rows & qp.movable, : qp.size], room[rows & qp.movable]
    if (room >= 0).all():
        return np.zeros(qp.size)
    norms = np.linalg.norm(G, axis=1)
    unit = -(room / norms).min()
    columns, target = np.column_stack([G, room / unit]).T / norms, -np.eye(1, qp.size + 1, qp.size)[0]
    try:
        residual = columns @ nnls(columns, target)[0] - target
        if np.linalg.norm(residual) < 1e-9:  # Farkas' lemma
            return None
        plan = -unit * residual[:-1] / residual[-1]
        if (G @ plan - room).max() <= BACK_OFF / 10:
            return plan
    except RuntimeError:  # out of iterations
        pass
    shortfall, plan = _least_shortfall(G, room, np.ones(len(G)))
    return plan if shortfall <= 0 else None


def _obstacle(qp: TrackingQp, room: Array) -> str:
    """The earliest step whose limits cannot be met, the limit that is missed by most there, and the remedy."""
    system, N, facets = qp.tube.system, qp.horizon, len(qp.bounds.H)
    # The step at which each row applies; an input counts with the state that it leads to.
    steps = np.concatenate([np.repeat(np.arange(N), facets), np.repeat(np.arange(1, N + 1), 2 * system.m)])
    is_input = np.pad(np.arange(len(steps)) >= N * facets, (0, len(room) - len(steps)))
    steps = np.pad(steps, (0, len(room) - len(steps)), constant_values=N)
    k = bisect_left(range(N), True, key=lambda step: _plan_within(qp, room, steps <= step) is None)

    G, blamed = qp.all_rows[:, : qp.size], (steps == k) & ~is_input
    excess = np.where(blamed & ~qp.movable, -room, -np.inf)
    if excess.max() <= ROUNDING:
        used = qp.movable & (steps <= k)
        excess = np.where(blamed, G @ _least_shortfall(G[used], room[used], 1.0 * blamed[used])[1] - room, -np.inf)
    if k == N:
        return (
            f"the terminal set cannot be reached in {N} steps; it is missed by {100 * excess.max():.3g} % of the "
            "size of a limit. Use a longer horizon, or start nearer to a steady state."
        )
    facet = int(excess.argmax()) % facets
    limit, amount = system._describe_facet(facet), excess.max() * qp.bounds.state_sizes[facet]
    if k == 0:
        return f"it breaks {limit} by {amount:.4g}. Start inside the state limits."
    tightening = qp.tube.delta[min(k, len(qp.tube.delta) - 1), facet]
    return (
        f"at step {k}, {limit} (tightened by {tightening:.4g}) is missed by at least {amount:.4g}. "
        "Start further inside, widen the nominal input range, or raise the risk."
    )


def _least_shortfall(G: Array, room: Array, relaxed: Array) -> tuple[float, Array]:
    """The least t ≥ −1 with G ξ ≤ room + t · relaxed for some ξ, and that ξ."""
    from scipy.optimize import linprog

    cost, limits = np.eye(1, G.shape[1] + 1, G.shape[1])[0], [(None, None)] * G.shape[1] + [(-1, None)]
    result = linprog(cost, A_ub=np.column_stack([G, -relaxed]), b_ub=room, bounds=limits)
    return (float(result.x[-1]), result.x[:-1]) if result.status == 0 else (np.inf, np.zeros(G.shape[1]))
