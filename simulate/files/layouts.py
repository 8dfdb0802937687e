"""What only a table of steps may look like: laid on its side, or with rows that are wholly blank."""

import warnings
from dataclasses import replace
from itertools import pairwise, zip_longest

from simulate.files.csv_numbers import is_number
from simulate.files.csv_rows import Row, Sheet, trimmed
from simulate.files.grid import TextGrid
from simulate.files.schema import FileReference
from simulate.files.signals import Signals
from simulate.files.stamps import stamp
from simulate.files.time_names import time_name
from tightening import InputError


def upright(sheet: Sheet, options: FileReference, signals: Signals | None) -> Sheet:
    """The sheet with a row per step, if it has a column per step."""
    titles = next((i for i, row in enumerate(sheet.rows) if len(row.cells) > 1), len(sheet.rows))
    rows = sheet.rows[titles:]
    has_titles_only = not any(is_number(row.cells[0]) or stamp(row.cells[0]) for row in sheet.rows[:titles])
    if not rows or not has_titles_only or not (_has_times_across(rows) or _has_values_across(rows, options, signals)):
        return sheet
    columns = enumerate(zip_longest(*(row.cells + [""] * row.blanks for row in rows), fillvalue=""), start=1)
    turned = [trimmed(j, list(cells)) for j, cells in columns]
    blank = {row.line: True for row in turned if not row.cells}
    unsaved = dict.fromkeys(range(len(rows)), next(iter(sheet.unsaved.values()))) if sheet.unsaved else {}
    return Sheet([row for row in turned if row.cells], sheet.delimiter, {}, blank, unsaved, is_turned=True)


def _has_times_across(rows: list[Row]) -> bool:
    label, *times = rows[0].cells
    if len(rows) < 2 or len(times) < 2 or len(set(times)) == 1 or not all(_is_values(row) for row in rows[1:]):
        return False
    if stamp(label):
        return all(map(stamp, times))
    name = time_name(label)
    is_timed = all(map(stamp, times)) or (name is not None and all(map(is_number, times)))
    return is_timed and not any(is_number(row.cells[0]) or stamp(row.cells[0]) for row in rows)


def _has_values_across(rows: list[Row], options: FileReference, signals: Signals | None) -> bool:
    if signals is None or not all(map(_is_values, rows)):
        return False
    labels = [row.cells[0] for row in rows]
    if len(set(labels)) == len(rows) and all(signals.named_in(label) is not None for label in labels):
        return True
    is_picked = options.time or any(isinstance(column, int) for column in options.columns or [])
    is_series = len(rows) == 1 and sum(map(is_number, rows[0].cells)) > 1 and not stamp(labels[0])
    return is_series and signals.width == 1 and not is_picked


def _is_values(row: Row) -> bool:
    """Whether the row is numbers and blanks, perhaps after a label."""
    return all(is_number(cell) or not cell for cell in row.cells[1:])


def with_blank_rows(grid: TextGrid, *, keep: bool) -> TextGrid:
    """In a table without times, a blank row may be a step whose cells are blank. `keep` says that cells may be."""
    sheet, path, lines = grid.sheet, grid.columns.path, [row.line for row in grid.rows]
    headed = [row.line for row in sheet.rows if row.line < lines[0]][-1:] + lines
    is_double_spaced = len(headed) > 2 and all(after - before == 2 for before, after in pairwise(headed))
    if is_double_spaced and not sheet.is_turned:
        return grid
    is_narrow, word = grid.columns.count == 1, grid.places.word
    # An empty line among rows with delimiters has no cells at all.
    blank = [line for line, has_cells in sheet.blank_lines.items() if has_cells or is_narrow]
    inner = [line for line in blank if headed[0] < line < lines[-1]]
    trailing = [line for line in blank if line > lines[-1]]
    if keep and headed == lines and any(line < lines[0] for line in blank):
        warnings.warn(
            f"{path} begins with blank {word}s, which were left out, so {word} {lines[0]} is step 0. "
            "Remove them, or put a heading before them if they are steps.",
            stacklevel=2,
        )
    if not inner:
        if keep and len(trailing) > 1:
            warnings.warn(
                f"{path} ends in blank {word}s, which were left out, so {word} {lines[-1]} holds from there on. "
                "Remove them, or fill in the first.",
                stacklevel=2,
            )
        return grid
    if not keep and is_narrow and inner[-1] > lines[0]:
        line = next(line for line in inner if line > lines[0])
        raise InputError(f"{path}, {word} {line} is blank. Fill it in, or remove it if it is not a step.")
    if not (keep and sheet.is_turned):  # nobody spaces out the cells of a row
        warnings.warn(
            f"{path}, {word} {inner[0]} is blank. {len(inner)} such {word}(s) were "
            f"{'read as steps with blank cells' if keep else 'left out'}. Fill in those that are steps, and remove "
            "the others; or add a time column.",
            stacklevel=2,
        )
    return replace(grid, rows=sorted([*grid.rows, *(Row(line, []) for line in inner + trailing)])) if keep else grid
