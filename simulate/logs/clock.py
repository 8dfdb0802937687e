"""The sample time of a fit, and the step at which each row of a log stands."""

import re
from collections.abc import Sequence
from numbers import Real

import numpy as np

from simulate.files.resampling import MATCH, Sampling
from simulate.files.time_units import PLANT_UNITS, SECONDS, STEP, UNIT_OF_WORD
from simulate.logs.tables import Table
from tightening import InputError
from tightening.common.arrays import Array

DRIFT = 0.25  # of a step: how far a rounded sample time may fall behind the rows, over a whole log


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


def steps_of_rows(table: Table, sampling: Sampling) -> tuple[Array, str]:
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
