"""Logs with a row per step. What a log does not tell is NaN."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simulate.files.resampling import Sampling
from simulate.files.spacing import JITTER
from simulate.logs.clock import steps_of_rows
from simulate.logs.tables import Table
from tightening import InputError
from tightening.common import limits
from tightening.common.arrays import Array, Mask

HELD_ROWS = 3.5  # a driver holds its value for this many of its usual intervals, and is unknown after that
NEIGHBOURS = 1.6  # an output is interpolated only between rows that are at most this many intervals apart
LOST_STEPS = 3  # a replay goes on through so many steps without a measurement
SHORTEST = 10  # steps, of a stretch that is worth using


@dataclass(frozen=True)
class Record:
    """`drivers` are the inputs and then the measured disturbances: their means from each step to the next.

    `outputs` are the values at each step. `reading` says how the file was read.
    """

    name: str
    drivers: Array
    outputs: Array
    reading: str


def records_of(tables: Sequence[Table], drivers: int, sampling: Sampling, coarser: str) -> list[Record]:
    """The first `drivers` columns are drivers. `coarser` is the remedy for rows that are too far apart."""
    placed = [steps_of_rows(table, sampling) for table in tables]
    for table, (steps, _) in zip(tables, placed, strict=True):
        if (spacing := np.median(np.diff(steps))) > NEIGHBOURS:
            raise InputError(f"The rows of {table.path} are {spacing:.4g} steps apart at {sampling}. {coarser}")
    if (count := sum(steps[-1] + 1 for steps, _ in placed)) > limits.LOG_STEPS:
        raise InputError(
            f"The logs span {count:,.0f} steps at {sampling}; the limit is {limits.LOG_STEPS:,}. "
            "Use a part of them, or cut a log with long gaps into several files."
        )
    return [_record(table, steps, drivers, assumed) for table, (steps, assumed) in zip(tables, placed, strict=True)]


def is_complete(values: Array) -> Mask:
    """For each row, whether nothing is missing."""
    return np.asarray(np.isfinite(values).all(axis=1))


def stretches(is_usable: Mask) -> list[slice]:
    """The runs of usable steps that are long enough."""
    edges = np.flatnonzero(np.diff(is_usable, prepend=False, append=False)).reshape(-1, 2)
    return [slice(start, stop) for start, stop in edges.tolist() if stop - start >= SHORTEST]


def measured_stretches(drivers: Array, outputs: Array) -> list[slice]:
    """Those in which every driver is known, and no output is missing for long. Each begins with a full row."""
    steps = np.arange(len(outputs))[:, None]
    last_seen = np.maximum.accumulate(np.where(np.isfinite(outputs), steps, -LOST_STEPS - 1))
    found = stretches(is_complete(drivers) & (steps - last_seen <= LOST_STEPS).all(axis=1))
    is_full = is_complete(outputs)
    return [slice(rows.start + int(is_full[rows].argmax()), rows.stop) for rows in found if is_full[rows].any()]


def _record(table: Table, steps: Array, drivers: int, assumed: str) -> Record:
    spacing, nearest = float(np.median(np.diff(steps))), np.round(steps)
    slack = min(JITTER * min(spacing, 1), np.diff(steps).min() / 4)
    steps = np.where(np.abs(steps - nearest) <= slack, nearest, steps)
    grid = np.arange(np.floor(steps[-1]) + 1)
    known = [(steps[np.isfinite(column)], column[np.isfinite(column)]) for column in table.values.T]
    held = np.column_stack([_held(*column, grid) for column in known[:drivers]])
    sampled = np.column_stack([_sampled(*column, grid, spacing) for column in known[drivers:]])
    unknown = int(np.isnan(held).any(axis=1).sum())
    gaps = f"{unknown:,} step(s) lie in gaps and are left out." * bool(unknown)
    sentences = [f"Read {len(steps):,} rows of {table.path.name} as {len(grid):,} steps.", *table.notes, assumed, gaps]
    return Record(table.path.name, held, sampled, " ".join(filter(None, sentences)))


def _held(steps: Array, values: Array, grid: Array) -> Array:
    """The mean over each step, where each row holds until the next."""
    longest = max(HELD_ROWS * float(np.median(np.diff(steps))), 1)
    ends = np.append(steps, steps[-1] + longest)
    intervals, edges = np.diff(ends), np.append(grid, len(grid))

    def means(heights: Array) -> Array:
        return np.diff(np.interp(edges, ends, np.append(0, np.cumsum(heights * intervals))))

    is_covered = means((intervals <= longest * (1 + 1e-9)).astype(float)) > 1 - 1e-6
    return np.where(is_covered, values[0] + means(values - values[0]), np.nan)


def _sampled(steps: Array, values: Array, grid: Array, spacing: float) -> Array:
    padded = np.concatenate([[-np.inf], steps, [np.inf]])
    before, after = padded[np.searchsorted(padded, grid, side="right") - 1], padded[np.searchsorted(padded, grid)]
    return np.where(after - before <= max(NEIGHBOURS * spacing, 1), np.interp(grid, steps, values), np.nan)
