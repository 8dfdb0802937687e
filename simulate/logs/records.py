"""Logs with a row per step: the sample time, and each signal on that grid. What a log does not tell is NaN."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from simulate.files.resampling import MATCH, Sampling
from simulate.files.spacing import JITTER
from simulate.files.time_units import PLANT_UNITS, SECONDS, STEP, UNIT_OF_WORD
from simulate.logs.reading import Table
from tightening import InputError
from tightening.common import limits
from tightening.common.arrays import Array, Mask

HELD_ROWS = 3.5  # a driver holds its value for this many of its usual intervals, and is unknown after that
NEIGHBOURS = 1.6  # an output is interpolated only between rows that are at most this many intervals apart
LOST_STEPS = 3  # a replay goes on through so many steps without a measurement
SHORTEST = 10  # steps, of a stretch that is worth using
DRIFT = 0.25  # of a step: how far a rounded sample time may fall behind the rows, over a whole log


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
    placed = [_steps_of_rows(table, sampling) for table in tables]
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
    gaps = f"{unknown:,} step(s) lie in gaps and are left out." if unknown else ""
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


def stated_time(dt: float | str | None) -> Sampling:
    """From a number, or from text such as "15 min"."""
    if dt is None:
        return Sampling(None, None)
    found = re.fullmatch(r"\s*((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(\w*)\s*", str(dt).casefold())
    is_known = found is not None and (not found[2] or UNIT_OF_WORD.get(found[2]) in SECONDS)
    if not (isinstance(dt, Real | str) and found and is_known and 0 < float(found[1]) < np.inf):
        raise InputError(f"dt must be a positive number, perhaps with a unit as in 15min, not {dt!r}.")
    return Sampling(float(found[1]), UNIT_OF_WORD.get(found[2]))


def chosen_sampling(tables: Sequence[Table], stated: Sampling) -> Sampling:
    """A stated time without a unit is in that of the logs. By default it is the spacing of the coarsest log."""
    timed = [table for table in tables if table.unit != STEP]
    unit = stated.unit or next((table.unit for table in timed if table.unit), None)
    if stated.dt is not None and unit in (None, *PLANT_UNITS):
        return Sampling(stated.dt, unit)
    if stated.dt is None and not timed:
        return Sampling(1.0, None)
    if unit is None:
        return Sampling(max(_spacing(table.times) for table in timed), None)
    if stated.dt is None:
        seconds = max(_spacing(table.times) * SECONDS[table.unit or unit] for table in timed)
    else:
        seconds = stated.dt * SECONDS[unit]
    is_assumed = any(table.unit is None for table in timed)  # those logs are read in the unit of dt
    whole = [name for name in PLANT_UNITS if round(seconds / SECONDS[name], 9) % 1 == 0 and seconds >= SECONDS[name]]
    if unit not in PLANT_UNITS or (unit == "s" and seconds >= 60 and not is_assumed):
        unit = whole[-1] if whole else "s"
    return Sampling(float(f"{seconds / SECONDS[unit]:.12g}"), unit)


def _steps_of_rows(table: Table, sampling: Sampling) -> tuple[Array, str]:
    """The steps, which may be fractions, and a sentence on anything that was assumed."""
    if table.unit == STEP:
        return table.times, ""
    if sampling.dt is None:
        return table.times / _spacing(table.times), "The plant has no dt, so the rows' usual spacing is one step."
    if table.unit is None:
        return table.times / sampling.dt, "Its times have no unit, and are taken to be in that of dt."
    seconds = table.times * SECONDS[table.unit]
    if sampling.unit is not None:
        return seconds / (sampling.dt * SECONDS[sampling.unit]), ""
    for unit in PLANT_UNITS:
        steps = seconds / (sampling.dt * SECONDS[unit])
        if abs(_spacing(steps) - 1) <= MATCH:
            return steps, f"As its rows are one dt apart, dt is taken to be in {unit}."
    raise InputError(
        f"The times in {table.path} have a unit, but {sampling} has none. "
        'Add time_unit = "s" to [plant], or "ms", "min" or "h".'
    )


def _spacing(times: Array) -> float:
    """The mean interval between the gaps, with as few digits as keep pace with the rows."""
    intervals = np.diff(times)
    middle = np.sort(intervals)[(len(intervals) - 1) // 2]
    usual = intervals[intervals < 1.75 * middle]
    mean = float(usual.mean())
    # Each gap brings the jitter of two more stamps into the sum.
    slack = DRIFT * mean + 2 * usual.std() * np.sqrt(len(intervals) - len(usual))
    rounded = (float(f"{mean:.{digits}g}") for digits in range(1, 13))
    return next((one for one in rounded if abs(one - mean) * len(usual) <= slack), mean)
