"""The invariant set for tracking."""

import numpy as np

from smpc.qp.bounds import Bounds
from smpc.qp.steady import SteadyStates
from tightening import InputError
from tightening.arrays import Array
from tightening.model.polytope import maximise

MOST_ROWS = 20_000
PRUNED_UP_TO = 300  # pruning takes one LP per row, and only saves time online
FAR = 1e4  # in state units


def terminal_set(loop: Array, gain: Array, bounds: Bounds, steady: SteadyStates, units: Array) -> tuple[Array, Array]:
    """Rows and bounds on (z − z_s, θ) from which v = v_s + gain (z − z_s) keeps Z_∞ and the input range for ever."""
    n = len(loop)
    on_deviation = np.vstack([bounds.H, bounds.F @ gain])
    on_steady = np.vstack([bounds.H @ steady.Mz, bounds.F @ steady.Mv])
    room = bounds.final - np.append(bounds.H @ steady.z, bounds.F @ steady.v)
    # A distant box makes the recursion finite when X leaves some direction unlimited.
    box = np.kron([[1], [-1]], np.eye(n, n + on_steady.shape[1]) / (FAR * units[:, None]))

    newest, limits = np.vstack([np.hstack([on_deviation, on_steady]), box]), np.append(room, np.ones(2 * n))
    rows = np.vstack([np.hstack([0 * on_deviation, on_steady]), newest])
    sides = np.concatenate([room - bounds.steady_margin, limits])
    step, next_check = 0, 1
    while len(newest):
        step += 1
        newest = np.hstack([newest[:, :n] @ loop, newest[:, n:]])
        if step >= next_check:  # a redundant row does no harm, so later ones are only tested now and then
            next_check = int(1.3 * step) + 1
            needed = [not _implied(row, limit, rows, sides) for row, limit in zip(newest, limits, strict=True)]
            newest, limits = newest[needed], limits[needed]
        rows, sides = np.vstack([rows, newest]), np.append(sides, limits)
        if len(rows) > MOST_ROWS:
            raise InputError(
                f"The terminal set needs more than {MOST_ROWS:,} inequalities because the LQR loop is very slow. "
                "Raise Q against R, or use a longer sample time."
            )

    kept = np.count_nonzero(rows, axis=1) > 0
    if len(rows) <= PRUNED_UP_TO:
        for i in np.flatnonzero(kept)[::-1]:
            kept[i] = False
            kept[i] = not _implied(rows[i], sides[i], rows[kept], sides[kept])
    return rows[kept], sides[kept]


def _implied(row: Array, limit: float, rows: Array, sides: Array) -> bool:
    return -np.inf < maximise(row, rows, sides)[0] <= limit + 1e-9
