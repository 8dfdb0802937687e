"""A terminal set for plants whose invariant set is too large: a box about the steady state, of a radius that is free.

The box is not invariant. But from inside it the terminal feedback keeps every limit for ever, so the last plan,
shifted, is still admissible whenever the QP has no solution.
"""

import numpy as np

from smpc.qp.nominal import Nominal
from smpc.qp.terminal import Terminal, limit_rows
from tightening import InputError
from tightening.common.arrays import Array

GENTLER = (1, 1e-2, 1e-4, 1e-6)  # multiples of Q, whose gains are tried
FOLLOWED = 300  # steps; the later ones are bounded mode by mode
WIDEST = 1e4  # in natural units, along an axis that moves no limit


def terminal_box(nominal: Nominal, Q: Array, R: Array, S: Array) -> tuple[Array, Terminal]:
    """The gain that allows the largest box, and that box."""
    boxes = []
    for factor in GENTLER:
        try:
            gain = nominal.terminal_controller(factor * Q, R, S)[0]
        except InputError:  # too gentle for the Riccati solvers
            break
        boxes.append((gain, *_box(nominal, gain)))
    gain, axes, reach = max(boxes, key=lambda box: np.linalg.slogdet(box[1])[1])

    limits, sides = len(reach), np.linalg.inv(axes)
    (limited,) = np.nonzero(nominal.bounds.on_steady.any(axis=1) | (reach > 0))
    margins = np.where(nominal.bounds.on_steady.any(axis=1), nominal.bounds.steady_margin, 0)[limited]
    walls = 2 * len(axes)
    return gain, Terminal(
        on_deviation=np.vstack([sides, -sides, np.zeros((len(limited), len(axes)))]),
        limit=np.append(np.full(walls, limits), limited),
        margin=np.append(np.ones(walls), margins),
        on_radius=np.append(-np.ones(walls), reach[limited]),
    )


def box_without_radius(nominal: Nominal, gain: Array) -> Terminal:
    """The box of a given gain, which adds no decision: a row for each limit and wall stands in for the radius."""
    axes, reach = _box(nominal, gain)
    walls = np.vstack([np.linalg.inv(axes), -np.linalg.inv(axes)])
    margins = np.where(nominal.bounds.on_steady.any(axis=1), nominal.bounds.steady_margin, 0)
    limit = np.repeat(np.arange(len(reach)), len(walls))
    return Terminal(np.vstack([share * walls for share in reach]), limit, margins[limit])


def _box(nominal: Nominal, gain: Array) -> tuple[Array, Array]:
    """The half-axes (columns) of a box, and the most that a deviation in it ever adds to each limit, at most one."""
    from scipy.linalg import schur

    states, inputs = nominal.tube.system.scales.natural_units
    units = np.append(states, inputs[: nominal.extra])
    triangle, basis = schur((nominal.A + nominal.B @ gain) * units / units[:, None])
    rows = limit_rows(nominal, gain) * units @ basis

    responses = [rows]
    for _ in range(FOLLOWED):
        responses.append(responses[-1] @ triangle)
    modes = np.linalg.eig(triangle)[1]
    later = np.abs(responses[-1] @ modes) @ np.abs(np.linalg.inv(modes))
    effects = np.abs([*responses, later])  # by step, limit and axis

    widths = 1 / np.maximum(effects.max(axis=(0, 1), initial=0), 1 / WIDEST)
    reach = (effects @ widths).max(axis=0)
    largest = reach.max(initial=0) or 1.0
    return units[:, None] * basis * widths / largest, reach / largest
