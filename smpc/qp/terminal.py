"""The invariant set for tracking: where the terminal feedback keeps every limit for ever."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from smpc.qp.nominal import Nominal
from tightening import SmpcError
from tightening.common.arrays import Array, Indices, Mask
from tightening.model.polytope import maximise

MOST_ROWS = 20_000  # a solver's iteration then takes about a millisecond
MOST_ROWS_FOR_ANY_LIMITS = 60_000  # the same loop needs a few times as many, since fewer are redundant
PRUNED_UP_TO = 300  # pruning takes one LP per row, and only saves time online
EXACT = 1e-12  # what rounding leaves of a combination of rows
LP_ENTRIES = 1e7  # in all linear programs together; past that, only a cheap test finds rows redundant
FAR = 1e4  # in natural units
OUT_OF_REACH = 1e6  # in a limit's size: only the steady state is held to such a limit, which would spoil the programs


class Terminal(NamedTuple):
    """Row r reads: on_deviation[r] · (χ − χ_s) + the steady value of limit[r] ≤ the side of that limit − margin[r].

    The limits are those of `Bounds`, and then one more that stands for a distant box: 0 ≤ 1.
    """

    on_deviation: Array
    limit: Indices
    margin: Array
    on_radius: Array | None = None  # a box adds this multiple of its radius, which the plan chooses, to the left side

    @classmethod
    def empty(cls, size: int) -> "Terminal":
        return cls(np.zeros((0, size)), np.zeros(0, dtype=np.intp), np.zeros(0))


class _Programs:
    """Linear programs over (χ − χ_s, θ) in a terminal set, within a budget. Each limit's slack is room − slopes · θ."""

    def __init__(self, nominal: Nominal, any_limits: bool) -> None:
        self.slopes, self.room = _steady_values(nominal, any_limits)
        self._budget = LP_ENTRIES

    def largest(self, row: Array, among: Terminal) -> float:
        rows, sides = self._inequalities(among)
        self._budget -= rows.size
        with suppress(SmpcError):  # a failure proves nothing, so the row stays
            if np.isfinite(value := maximise(row, rows, sides)[0]):
                return value
        return np.inf

    def imply(self, among: Terminal, on_deviation: Array, limit: int, margin: float = 0) -> bool:
        """By Farkas' lemma, the row is then a non-negative combination of the others. False if that costs too much."""
        from scipy.optimize import nnls

        rows, sides = self._inequalities(among)
        self._budget -= rows.size
        if self._budget <= 0:
            return False
        target = np.concatenate([on_deviation, self.slopes[limit], [self.room[limit] - margin + 1e-9]])
        columns = np.vstack([np.column_stack([rows, sides]), np.eye(1, len(target), len(target) - 1)]).T
        units = np.maximum(np.abs(columns).max(axis=1), np.abs(target))
        units[units == 0], units[-1] = 1, 1
        columns, target = columns / units[:, None], target / units
        with suppress(RuntimeError):  # out of iterations
            return bool(
                nnls(columns / np.linalg.norm(columns, axis=0).clip(1e-300), target)[1] <= EXACT * np.abs(target).max()
            )
        return False

    def _inequalities(self, among: Terminal) -> tuple[Array, Array]:
        return np.hstack([among.on_deviation, self.slopes[among.limit]]), self.room[among.limit] - among.margin


def limit_rows(nominal: Nominal, gain: Array) -> Array:
    """How χ − χ_s moves each limit of `Bounds` under the feedback `gain`."""
    bounds = nominal.bounds
    return np.vstack([bounds.H @ nominal.state, bounds.F @ gain + bounds.F_last @ nominal.last])


def terminal_set(nominal: Nominal, gain: Array, *, any_limits: bool) -> Terminal | None:
    """None if it is too large. With `any_limits` it stays invariant for any state limits and disturbance."""
    bounds, size, programs = nominal.bounds, nominal.size, _Programs(nominal, any_limits)
    (movable,), is_near = np.nonzero(bounds.on_steady.any(axis=1)), programs.room < OUT_OF_REACH
    steady = Terminal(np.zeros((len(movable), size)), movable, bounds.steady_margin[movable])
    limits, loop = limit_rows(nominal, gain), nominal.A + nominal.B @ gain
    # The box makes the recursion finite when X leaves some direction unlimited.
    box = np.kron([[1], [-1]], np.diag(1 / (FAR * _far_units(nominal))))
    newest, limit = np.vstack([limits, box]), np.minimum(np.arange(len(limits) + len(box)), len(limits))
    newest, limit = newest[is_near[limit]], limit[is_near[limit]]

    # The cheap test: a row is redundant if no deviation within `extent` can use up its limit's least slack.
    found, least_slack = _chosen(steady, is_near[movable]), programs.room.copy()
    for own in movable.tolist():
        furthest = np.inf if any_limits else programs.largest(np.append(np.zeros(size), programs.slopes[own]), found)
        least_slack[own] = max(least_slack[own] - furthest, bounds.steady_margin[own])
    found = _joined(found, newest, limit)
    axes = np.eye(size, size + programs.slopes.shape[1])
    extent = np.array([max(programs.largest(axis, found), programs.largest(-axis, found)) for axis in axes])
    extent = np.minimum(extent, 1 / box.max(axis=0))

    step, next_check = 0, 1
    while len(newest):
        step, newest = step + 1, newest @ loop
        needed = np.abs(newest) @ extent > least_slack[limit]
        if step >= next_check:  # a redundant row does no harm, so later ones are only tested now and then
            next_check = int(1.3 * step) + 1
            needed[needed] = [not programs.imply(found, newest[i], limit[i]) for i in np.flatnonzero(needed)]
        newest, limit = newest[needed], limit[needed]
        found = _joined(found, newest, limit)
        if len(found.limit) > (MOST_ROWS_FOR_ANY_LIMITS if any_limits else MOST_ROWS):
            return None

    kept = found.on_deviation.any(axis=1) | (found.margin > 0)
    for i in np.flatnonzero(kept)[::-1] if len(kept) <= PRUNED_UP_TO else ():
        kept[i] = False
        kept[i] = not programs.imply(_chosen(found, kept), found.on_deviation[i], found.limit[i], found.margin[i])
    return _joined(_chosen(found, kept), *_chosen(steady, ~is_near[movable])[:3])


def _steady_values(nominal: Nominal, any_limits: bool) -> tuple[Array, Array]:
    """Each limit's slack at a steady state is room − slopes · θ. With `any_limits`, each has its own entry of θ."""
    bounds = nominal.bounds
    sides = np.append(bounds.final(nominal.tube.system.states.h), 1)
    on_steady = np.pad(bounds.on_steady, ((0, 1), (0, 0)))
    if not any_limits:
        return on_steady @ nominal.steady.directions, sides - on_steady @ nominal.steady.point
    movable = on_steady.any(axis=1)
    return np.eye(len(sides))[:, movable], np.where(movable, 1, sides)


def _far_units(nominal: Nominal) -> Array:
    system = nominal.tube.system
    states, inputs = system.scales.natural_units
    reach = np.abs(nominal.bounds.H).max(axis=0, initial=0)
    distances = np.where(reach > 0, 1 / np.maximum(reach, 1e-6 / system.scales.errors), 0)
    return np.append(np.maximum(states, distances), inputs[: nominal.extra])


def _joined(terminal: Terminal, on_deviation: Array, limit: Indices, margin: Array | float = 0) -> Terminal:
    parts = zip(terminal[:3], (on_deviation, limit, margin + np.zeros(len(limit))), strict=True)
    return Terminal(*(np.concatenate(both) for both in parts))


def _chosen(terminal: Terminal, kept: Mask) -> Terminal:
    return Terminal(terminal.on_deviation[kept], terminal.limit[kept], terminal.margin[kept])
