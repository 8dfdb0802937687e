"""The invariant set for tracking: where the terminal feedback keeps every limit for ever."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from smpc.qp.nominal import Nominal
from tightening import InputError, SmpcError
from tightening.arrays import Array, Indices, Mask
from tightening.model.polytope import maximise
from tightening.model.steady import natural_units

MOST_ROWS = 20_000
PRUNED_UP_TO = 300  # pruning takes one LP per row, and only saves time online
LP_ENTRIES = 1e7  # in all linear programs together; past that, only a cheap test finds rows redundant
FAR = 1e4  # in natural units
WIDEST_SLACK = 10  # in a limit's size, if the limits may change


class Terminal(NamedTuple):
    """Row r reads: on_deviation[r] · (χ − χ_s) + the steady value of limit[r] ≤ the side of that limit − margin[r].

    The limits are those of `Bounds`, and then one more that stands for a distant box: 0 ≤ 1.
    """

    on_deviation: Array
    limit: Indices
    margin: Array


def terminal_set(nominal: Nominal, *, any_limits: bool) -> Terminal:
    """With `any_limits` it stays invariant for other state limits and disturbances than the system's own."""
    bounds, size = nominal.bounds, nominal.size
    slopes, room, region = _steady_values(nominal, any_limits)
    (movable,) = np.nonzero(bounds.on_steady.any(axis=1))
    limits = np.vstack([bounds.H @ nominal.state, bounds.F @ nominal.gain + bounds.F_last @ nominal.last])
    # The box makes the recursion finite when X leaves some direction unlimited.
    box = np.kron([[1], [-1]], np.diag(1 / (FAR * _far_units(nominal))))
    newest, limit = np.vstack([limits, box]), np.minimum(np.arange(len(limits) + len(box)), len(limits))
    found = Terminal(np.zeros((len(movable), size)), movable, bounds.steady_margin[movable])
    budget = LP_ENTRIES

    def largest(row: Array, among: Terminal) -> float:
        nonlocal budget
        rows = np.vstack([np.hstack([among.on_deviation, slopes[among.limit]]), np.pad(region[0], ((0, 0), (size, 0)))])
        budget -= rows.size
        with suppress(SmpcError):  # a failure proves nothing, so the row stays
            value = maximise(row, rows, np.append(room[among.limit] - among.margin, region[1]))[0]
            return value if value > -np.inf else np.inf
        return np.inf

    def implied(on_deviation: Array, own: int, margin: float, among: Terminal) -> bool:
        return budget > 0 and largest(np.append(on_deviation, slopes[own]), among) <= room[own] - margin + 1e-9

    least_slack = room - [largest(np.append(np.zeros(size), row), found) if row.any() else 0 for row in slopes]
    least_slack = np.maximum(least_slack, np.append(bounds.steady_margin, 1))
    found = _joined(found, newest, limit)
    axes = np.eye(size, size + slopes.shape[1])
    extent = np.minimum([max(largest(axis, found), largest(-axis, found)) for axis in axes], 1 / box.max(axis=0))
    step, next_check = 0, 1
    while len(newest):
        step, newest = step + 1, newest @ nominal.loop
        needed = np.abs(newest) @ extent > least_slack[limit]
        if step >= next_check:  # a redundant row does no harm, so later ones are only tested now and then
            next_check = int(1.3 * step) + 1
            needed[needed] = [
                not implied(row, own, 0, found) for row, own in zip(newest[needed], limit[needed], strict=True)
            ]
        newest, limit = newest[needed], limit[needed]
        found = _joined(found, newest, limit)
        if len(found.limit) > MOST_ROWS:
            raise InputError(
                f"The terminal set needs more than {MOST_ROWS:,} inequalities because the LQR loop is very slow. "
                "Raise Q against R, or use a longer sample time."
            )

    kept = found.on_deviation.any(axis=1) | (found.margin > 0)
    for i in np.flatnonzero(kept)[::-1] if len(kept) <= PRUNED_UP_TO else ():
        kept[i] = False
        kept[i] = not implied(found.on_deviation[i], found.limit[i], found.margin[i], _chosen(found, kept))
    return _chosen(found, kept)


def _steady_values(nominal: Nominal, any_limits: bool) -> tuple[Array, Array, tuple[Array, Array]]:
    """Each limit's slack at a steady state is room − slopes · θ, for some θ in a region of rows and sides."""
    bounds = nominal.bounds
    sides, on_steady = (
        np.append(bounds.final(nominal.tube.system.states.h), 1),
        np.pad(bounds.on_steady, ((0, 1), (0, 0))),
    )
    if not any_limits:
        slopes = on_steady @ nominal.steady.directions
        return slopes, sides - on_steady @ nominal.steady.point, (slopes[:0], sides[:0])
    movable = on_steady.any(axis=1)
    count = int(movable.sum())
    return np.eye(len(sides))[:, movable], np.where(movable, 1, sides), (-np.eye(count), np.full(count, WIDEST_SLACK))


def _far_units(nominal: Nominal) -> Array:
    system = nominal.tube.system
    states, inputs = natural_units(system)
    reach = np.abs(nominal.bounds.H).max(axis=0, initial=0)
    distances = np.where(reach > 0, 1 / np.maximum(reach, 1e-6 / system._scales), 0)
    return np.append(np.maximum(states, distances), inputs[: nominal.extra])


def _joined(terminal: Terminal, on_deviation: Array, limit: Indices) -> Terminal:
    parts = zip(terminal, (on_deviation, limit, np.zeros(len(limit))), strict=True)
    return Terminal(*(np.concatenate(both) for both in parts))


def _chosen(terminal: Terminal, kept: Mask) -> Terminal:
    return Terminal(terminal.on_deviation[kept], terminal.limit[kept], terminal.margin[kept])
