"""A shortcut for batches: the affine solution of an active set that DAQP found for one run, tried on the others."""

import numpy as np

from smpc.solving.daqp_solver import TOLERANCE, Daqp
from smpc.solving.projection import ACCEPTED
from tightening.common.arrays import Array, Indices, Mask

CROWD = 12  # fewer runs than this are quicker solved one by one
PATIENCE = 5  # active sets that serve too few runs, before the rest are solved one by one


def shortest_steps(solver: Daqp, slack: Array, pending: Indices) -> tuple[Array, Mask, Mask]:
    """The step from ξ* for the `pending` rows of `slack`; where a checked one was found; where DAQP sees none."""
    steps, solved = np.zeros((len(slack), solver.rows.shape[1])), np.zeros(len(slack), dtype=bool)
    infeasible = solved.copy()
    # Runs with the same worst row and a similar slack there tend to share their active set, so they go in turn.
    worst = slack.argmin(axis=1)[pending]
    pending = pending[np.lexsort((slack[pending, worst], worst))]
    patience = PATIENCE
    while len(pending) > CROWD and patience and solver.solve(slack[pending[len(pending) // 2]]) is not None:
        runs, steps_found = _by_active_set(solver.rows, solver.active, slack, pending)
        steps[runs], solved[runs] = steps_found, True
        patience -= len(runs) < CROWD
        pending = pending[~solved[pending]]
    for run in pending.tolist():
        if (step := solver.solve(slack[run])) is not None:
            steps[run], solved[run] = step, True
        infeasible[run] = solver.found_infeasible
    solved[pending] &= (slack[pending] - steps[pending] @ solver.rows.T).min(axis=1, initial=0) >= -ACCEPTED
    return steps, solved, infeasible


def _by_active_set(G: Array, active: Indices, slack: Array, runs: Indices) -> tuple[Indices, Array]:
    """Those of the runs for which this active set meets the KKT conditions, and their steps."""
    rows = G[active]
    try:
        multipliers = slack[runs[:, None], active] @ np.linalg.inv(-rows @ rows.T)
    except np.linalg.LinAlgError:
        return runs[:0], G[:0]
    positive = multipliers.min(axis=1, initial=0) >= 0
    runs, multipliers = runs[positive], multipliers[positive]
    left = slack[runs]
    left += multipliers @ (rows @ G.T)
    optimal = (left.min(axis=1) >= -TOLERANCE) & (left[:, active].max(axis=1, initial=0) <= TOLERANCE)
    return runs[optimal], -multipliers[optimal] @ rows
