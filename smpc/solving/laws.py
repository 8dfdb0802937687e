"""A shortcut for batches: the affine solution of an active set that DAQP found for one run, tried on the others."""

import numpy as np

from smpc.solving.daqp_solver import TOLERANCE
from tightening.arrays import Array, Indices


def by_active_set(G: Array, active: Indices, slack: Array) -> tuple[Indices, Array]:
    """Those rows of `slack` for which this active set meets the KKT conditions, and their steps from ξ*."""
    rows = G[active]
    try:
        multipliers = slack[:, active] @ np.linalg.inv(-rows @ rows.T)
    except np.linalg.LinAlgError:
        return active[:0], G[:0]
    (runs,) = np.nonzero(multipliers.min(axis=1) >= 0)
    steps = -multipliers[runs] @ rows
    left = slack[runs] - steps @ G.T
    solved = (left.min(axis=1) >= -TOLERANCE) & (left[:, active].max(axis=1) <= TOLERANCE)
    return runs[solved], steps[solved]
