"""Whether the controller can start from a state, and if not, why."""

import numpy as np

from smpc.qp.condensed import TrackingQp
from tightening import InfeasibleError
from tightening.model.arrays import Array

ROUNDING = 1e-12  # a start exactly on a limit is inside


def feasible_plan(qp: TrackingQp, x: Array) -> Array:
    """Any admissible plan from z = x at step 0. Otherwise raises, naming the first constraint that cannot be met."""
    system, N, facets = qp.tube.system, qp.horizon, len(qp.bounds.H)
    G, room = qp.all_rows[:, : qp.size], _room(qp, x)
    broken = ~qp.movable & (room < -ROUNDING)
    room[qp.movable] += qp.sides(0) - qp.all_sides(0)[qp.movable]
    if not broken.any():
        shortfall, plan = _least_shortfall(G[qp.movable], room[qp.movable], np.ones(len(qp.G)))
        if shortfall <= 0:
            return plan

    start = f"The start x = {np.array2string(x, precision=4, separator=', ')} is infeasible"
    index = np.arange(len(G))
    is_input = (index >= N * facets) & (index < N * (facets + 2 * system.m))
    for k in range(N):
        stage = index // facets == k
        if (broken & stage).any():
            worst = int(np.argmin(np.where(broken & stage, room, np.inf)))
            shortfall = -room[worst]
        else:
            used = qp.movable & (is_input | (index < (k + 1) * facets))
            if not (used & stage).any():
                continue
            shortfall, plan = _least_shortfall(G[used], room[used], stage[used].astype(float))
            worst = int(np.argmax(np.where(used & stage, G @ plan - room, -np.inf)))
        if shortfall > 0:
            facet = worst % facets
            limit, amount = system._describe_facet(facet), shortfall * qp.bounds.state_sizes[facet]
            if k == 0:
                raise InfeasibleError(f"{start}: it breaks {limit} by {amount:.4g}. Start inside the state limits.")
            tightening = qp.tube.delta[min(k, len(qp.tube.delta) - 1), facet]
            raise InfeasibleError(
                f"{start}: at step {k}, {limit} (tightened by {tightening:.4g}) is missed by at least {amount:.4g}. "
                "Start further inside, widen the nominal input range, or raise the risk."
            )
    is_terminal = index >= N * (facets + 2 * system.m)
    used = qp.movable | is_terminal
    shortfall, _ = _least_shortfall(G[used], room[used], is_terminal[used].astype(float))
    raise InfeasibleError(
        f"{start}: the terminal set cannot be reached in {N} steps; it is missed by {100 * shortfall:.3g} % of the "
        "size of a limit. Use a longer horizon, or start nearer to a steady state."
    )


def can_start(qp: TrackingQp, x: Array) -> bool:
    """The same verdict without the reason, by non-negative least squares (Farkas' lemma), which is much quicker."""
    from scipy.optimize import nnls

    room = _room(qp, x)
    if (room[~qp.movable] < -ROUNDING).any():
        return False
    rows = np.column_stack([qp.G, room[qp.movable]])
    try:
        return bool(nnls((rows / np.linalg.norm(rows, axis=1)[:, None]).T, -np.eye(qp.size + 1)[-1])[1] > 1e-7)
    except RuntimeError:  # out of iterations
        return _least_shortfall(qp.G, room[qp.movable], np.ones(len(qp.G)))[0] <= 0


def _room(qp: TrackingQp, x: Array) -> Array:
    return qp.all_sides(0) - qp.all_rows[:, qp.size :] @ np.concatenate([x, np.zeros(2 * len(x)), [1]])


def _least_shortfall(G: Array, room: Array, relaxed: Array) -> tuple[float, Array]:
    """The least t ≥ −1 with G ξ ≤ room + t · relaxed for some ξ, and that ξ."""
    from scipy.optimize import linprog

    cost, limits = np.eye(G.shape[1] + 1)[-1], [(None, None)] * G.shape[1] + [(-1, None)]
    result = linprog(cost, A_ub=np.column_stack([G, -relaxed]), b_ub=room, bounds=limits)
    return (float(result.x[-1]), result.x[:-1]) if result.status == 0 else (np.inf, np.zeros(G.shape[1]))
