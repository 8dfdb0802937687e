"""A shortcut for batches: the affine solution of an active set that DAQP found for one run, tried on the others."""

import numpy as np

from smpc.solving.crowd import Crowd
from smpc.solving.daqp_solver import TOLERANCE, Daqp
from smpc.solving.projection import ACCEPTED
from tightening.common.arrays import Array, Indices, Mask

FEW, FEW_IF_LARGE = 12, 4  # runs: so few are quicker solved one by one
LARGE = 30_000  # entries in the rows of a QP
PATIENCE = 5  # active sets that serve too few runs, before the rest are solved one by one


def shortest_steps(solver: Daqp, crowd: Crowd, slack_map: Array, pending: Indices) -> tuple[Array, Mask, Mask]:
    """The step from ξ* for the `pending` runs; where a checked one was found; and where DAQP sees none.

    Runs that are near each other in `pending` should be likely to share their active set.
    """
    coordinates, rows = crowd.coordinates, solver.rows
    steps, solved = np.zeros((len(coordinates), rows.shape[1])), np.zeros(len(coordinates), dtype=bool)
    infeasible, patience = solved.copy(), PATIENCE
    few = FEW if rows.size < LARGE else FEW_IF_LARGE
    while len(pending) > few and patience:
        if solver.solve(coordinates[pending[len(pending) // 2]].dot(slack_map)) is None:
            break
        runs, steps_found = _by_active_set(rows, solver.active, crowd, slack_map, pending)
        steps[runs], solved[runs] = steps_found, True
        patience -= len(runs) < few
        pending = pending[~solved[pending]]
    slack = coordinates[pending] @ slack_map
    for run, own in zip(pending.tolist(), slack, strict=True):
        if (step := solver.solve(own)) is not None:
            steps[run], solved[run] = step, True
        infeasible[run] = solver.found_infeasible
    solved[pending] &= (slack - steps[pending] @ rows.T).min(axis=1, initial=0) >= -ACCEPTED
    return steps, solved, infeasible


def _by_active_set(G: Array, active: Indices, crowd: Crowd, slack_map: Array, runs: Indices) -> tuple[Indices, Array]:
    """Those of the runs for which this active set meets the KKT conditions, and their steps."""
    rows = G[active]
    try:
        multipliers = -np.linalg.solve(rows @ rows.T, slack_map.T[active]).T
    except np.linalg.LinAlgError:
        return runs[:0], G[:0]
    step_map = -multipliers @ rows
    left = slack_map - step_map @ G.T
    conditions = np.concatenate((multipliers, left, -left[:, active]), axis=1, dtype=float)
    runs = runs[crowd.doubtful_slack(conditions, runs).min(axis=0, initial=0) >= -TOLERANCE]
    return runs, crowd.coordinates[runs] @ step_map
