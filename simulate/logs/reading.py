"""The named columns of each log, as they stand in its file."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import numpy as np

from simulate.files.resampling import in_order
from simulate.files.schema import FileReference
from simulate.files.sources import file_reference
from simulate.files.time_series import read_log
from simulate.files.time_units import STEP
from tightening import InputError
from tightening.common import limits
from tightening.common.arrays import Array
from tightening.common.storage import check_writable

Source = str | PathLike[str] | Mapping[str, Any]
BY_NUMBER = re.compile(r"column (\d+)")


@dataclass(frozen=True)
class Table:
    """`times` rise from zero, in `unit`. That is None if the file states none, and "step" if it has no times at all."""

    path: Path
    times: Array
    unit: str | None
    values: Array
    notes: tuple[str, ...]


def references(logs: Source | Sequence[Source]) -> list[FileReference]:
    sources = [logs] if isinstance(logs, str | PathLike | Mapping) else list(logs)
    if not 1 <= len(sources) <= limits.LOGS:
        raise InputError(f"There are {len(sources):,} logs. Give between 1 and {limits.LOGS}.")
    return [_reference(source) for source in sources]


def read_tables(logs: Sequence[FileReference], names: Sequence[str]) -> list[Table]:
    tables = []
    for log in logs:
        tables.append(_table(log, names))
        if (rows := sum(len(table.times) for table in tables)) > limits.LOG_ROWS:
            raise InputError(f"The logs have {rows:,} rows or more; the limit is {limits.LOG_ROWS:,}. Use a part.")
    return tables


def check_spared(output: Path, sources: Sequence[Path]) -> None:
    """Refuse an output that cannot be written, or that is one of the files being read."""
    check_writable(output)
    if output.exists() and any(source.exists() and output.samefile(source) for source in sources):
        raise InputError(f"{output} is being read, and would be overwritten. Choose another name.")


def _reference(source: Source) -> FileReference:
    """A path, or a file with options as a problem file would state it."""
    if not isinstance(source, str | PathLike | Mapping):
        raise InputError(f'A log is a path, or a dict such as {{"file": "log.csv"}}, not a {type(source).__name__}.')
    value: Any = dict(source) if isinstance(source, Mapping) else fspath(source)
    if isinstance(value, str) and value.startswith("{") and value.endswith("}"):
        try:
            value = tomllib.loads(f"log = {value}")["log"]
        except ValueError:
            raise InputError(f"""Cannot read {value}. Write it like '{{ file = "log.csv", time = 1 }}'.""") from None
    reference = file_reference(value, "log") or FileReference(file=value)
    if reference.between is not None:
        raise InputError("between does not apply to a log, whose inputs always hold until the next row. Remove it.")
    return reference


def _table(reference: FileReference, names: Sequence[str]) -> Table:
    columns = reference.columns or [int(found[1]) if (found := BY_NUMBER.fullmatch(name)) else name for name in names]
    if len(columns) != len(names):
        raise InputError(f"columns must have one entry for each of {', '.join(names)}, in that order.")
    log = read_log(reference.model_copy(update={"columns": columns}), Path(), "log", missing="any")
    path = log.places.path
    if len(set(log.titles)) < len(names):
        twice = next(title for title in log.titles if log.titles.count(title) > 1)
        raise InputError(f"In {path}, {twice} stands for two signals. Give each signal a column of its own.")
    unit: str | None
    if log.times is None:
        elapsed, unit, notes = np.arange(len(log.values), dtype=float), STEP, ["It has no times, so a row is a step."]
    else:
        log, times = in_order(log, log.times)
        elapsed, unit, notes = times.values - times.values[0], times.unit, times.notes
    values = np.where(np.isfinite(log.values), log.values, np.nan)
    for title, count in zip(log.titles, np.isfinite(values).sum(axis=0), strict=True):
        if count < 2:
            raise InputError(f"In {path}, {title} has fewer than two numbers. Use a log in which it was recorded.")
    if missing := int(np.isnan(values).sum()):
        notes = [*notes, f"{missing:,} cell(s) have no number."]
    return Table(path, elapsed, unit, values, tuple(notes))
