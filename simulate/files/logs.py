"""Columns of a file with the time of each row, as they stand: for tables of steps and for measured logs."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from simulate.files.columns import bare
from simulate.files.csv_rows import Sheet
from simulate.files.grid import Grid, Missing, TextGrid, counts_rows
from simulate.files.layouts import upright, with_blank_rows
from simulate.files.places import Places
from simulate.files.schema import FileReference
from simulate.files.signals import Signals
from simulate.files.sources import array_grid, contents
from simulate.files.table import check_first_row, text_grid
from simulate.files.time_column import Times, find_times
from simulate.files.time_names import time_name
from tightening import InputError
from tightening.common.arrays import Array


@dataclass(frozen=True)
class Log:
    """`values` has the file's rows in the file's order, and a column for each of the `headings` (which may be "").

    `titles` name those columns in messages. `times` is None if no column tells the time.
    """

    values: Array
    headings: list[str]
    titles: list[str]
    times: Times | None
    places: Places


def read_log(
    reference: FileReference, folder: Path, key: str, *, missing: Missing = "none", signals: Signals | None = None
) -> Log:
    """The `columns` of the reference; else those that suit the `signals`; else all that hold numbers.

    `key` names the table in messages, and picks a variable or a sheet if the reference names none.
    """
    grid = _grid(reference, folder, key, signals)
    asked = [grid.columns.position(column) for column in reference.columns or []]
    names = {name.casefold() for name in signals.names} if signals else set()
    columns = grid.columns.headed_by([*names, *(one for one in reference.columns or [] if isinstance(one, str))])
    named = [j for j in columns.numeric if bare(columns.name(j)) in names]
    times, clocks = find_times(grid, reference, asked + named)
    if times is None and isinstance(grid, TextGrid):
        grid = with_blank_rows(grid, keep=missing != "none")
    columns = replace(columns, numeric=[j for j in columns.numeric if j not in clocks])
    if not (asked or columns.numeric):
        raise InputError(f"{columns.path} has times, but no column of values. Add one, or set columns.")
    chosen = asked or (signals.columns_for(columns, key) if signals else columns.numeric)
    values = grid.numbers(chosen, missing)
    if signals is not None:
        columns.check(values, chosen, signals.expected, by_request=bool(asked))
        if times is None and reference.time is None:
            _warn_of_hidden_time(grid, chosen[0], names, is_asked=bool(asked))
    if isinstance(grid, TextGrid):
        check_first_row(grid, values, is_noise=False)
    return Log(values, [columns.name(j) for j in chosen], [columns.title(j) for j in chosen], times, grid.places)


def _warn_of_hidden_time(grid: Grid, j: int, signal_names: set[str], *, is_asked: bool) -> None:
    """The first column that was read may be named as a time, or have no name and count the rows."""
    heading = grid.columns.name(j)
    name = None if bare(heading) in signal_names else time_name(heading)
    is_anonymous = not (heading or is_asked) and grid.columns.count > 1
    if (name and name.is_sure) or (is_anonymous and counts_rows(grid, j)):
        warnings.warn(
            f"In {grid.columns.path}, {grid.columns.title(j)} was read as a signal, but it may be the time. If so, "
            f'set {{ file = "...", time = {j + 1} }} and leave it out of columns; if not, set time = false.',
            stacklevel=2,
        )


def _grid(reference: FileReference, folder: Path, key: str, signals: Signals | None) -> Grid:
    path, width = reference.path(folder), signals.width if signals else None
    found = contents(path, reference, key, width or 2)
    if isinstance(found, Sheet):
        return text_grid(upright(found, reference, signals), path, reference, is_log=True, has_blanks=True)
    is_plain = not (found.dtype.names or reference.columns or reference.skip_rows or reference.time)
    if width and is_plain and found.size in (1, width) and found.size == max(found.shape, default=1):
        found = np.broadcast_to(found.ravel(), (1, width))  # one row for all steps
    return array_grid(found, path, reference, key, width)
