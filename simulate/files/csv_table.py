"""A table of numbers from a CSV file as people save it. What is ambiguous is refused, never guessed."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from simulate.files.csv_numbers import decimal_mark, is_number, number, tidy
from simulate.files.schema import FileReference
from tightening import InputError, limits
from tightening.arrays import Array
from tightening.errors import nearest
from tightening.storage import read_text

SURVEYED = 200  # rows that decide the layout
MISSING = r"#(?:DIV/0!|N/A|NV|NAME\?|[A-Z]+!|#{2,}(?=[,;\t]))|nan\b|n/?a\b"  # a failed cell, not a comment or a heading
COMMENT = re.compile(rf'\s*(?!{MISSING})(?:#|%|"?sep=)', re.IGNORECASE)
SUMMARY_LABELS = {"total", "totals", "sum", "mean", "average"}


class Expected(NamedTuple):
    """A table with a row per sample or step has `width` columns, which a header may mark with `names`."""

    width: int | None
    names: tuple[str, ...]
    noise: bool = True


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_csv(path: Path, options: FileReference, log: Expected | None) -> Array:
    rows, delimiter = _rows(path, options, log)
    numeric = _numeric_columns(rows)
    if not numeric:
        raise InputError(f"{path} holds no table of numbers. Save the values alone, without units, as CSV.")
    # The data starts at the first row that has a number where the others do, unless that row is a short title.
    start = next(
        i
        for i, row in enumerate(rows)
        if len(row.cells) > numeric[-1] and any(is_number(row.cells[j]) for j in numeric)
    )
    for row in rows[:start]:
        if all(re.fullmatch(MISSING, cell, re.IGNORECASE) for cell in row.cells):
            raise InputError(f"{path}, line {row.line}: the values are missing. Remove the row or set skip_rows.")
        if all(map(is_number, row.cells)):
            raise InputError(
                f"{path}, line {row.line}: this row is shorter than the others. Complete it or set skip_rows."
            )
    headers, data = [row.cells for row in rows[:start]], rows[start:]
    columns = _columns(path, options, log, headers, data, numeric)

    cells = ((row.line, row.cells[j]) for row in data for j in columns if j < len(row.cells))
    decimal = options.decimal or decimal_mark(cells, delimiter, str(path))
    width = max(Counter(len(row.cells) for row in data).most_common(1)[0][0], *map(len, headers), 0)
    table = np.array([_values(path, row, columns, width, decimal) for row in data])
    if log is not None and log.noise:
        _check_log(path, table, data[0], columns, has_header=bool(headers))
    return table


def _rows(path: Path, options: FileReference, log: Expected | None) -> tuple[list[Row], str]:
    """The rows that hold anything, split at the file's delimiter."""
    lines = list(enumerate(read_text(path)[0].split("\n"), start=1))[max(options.skip_rows, 0) :]
    lines = [(i, text) for i, text in lines if text.strip(' \t,;|"\xa0') and not COMMENT.match(text)]
    if len(lines) > limits.SAMPLES + SURVEYED:
        raise InputError(f"{path} has {len(lines):,} rows; the limit is {limits.SAMPLES:,}. Use a part of the log.")
    delimiter = _delimiter(path, [text for _, text in lines[:SURVEYED]], options, log)
    rows = []
    for i, raw in _records(path, lines, delimiter):
        cells = [tidy(cell) for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(i, cells))
    return rows, delimiter


def _records(path: Path, lines: list[tuple[int, str]], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each record with the number of its first line; a quoted cell may span several."""
    texts = (" ".join(text.split()) if delimiter == " " else text for _, text in lines)
    reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=True)
    first = 0
    try:
        for record in reader:
            if reader.line_num > first + 1 and sum(text.count('"') for _, text in lines[first : reader.line_num]) % 2:
                raise csv.Error  # it has swallowed the rest of the file
            yield lines[first][0], record
            first = reader.line_num
    except csv.Error:
        raise InputError(
            f"{path}, line {lines[first][0]} has a quote that is not closed. Close or remove it."
        ) from None


def _delimiter(path: Path, lines: list[str], options: FileReference, log: Expected | None) -> str:
    """A semicolon also stands for "none": a single column, perhaps with decimal commas."""
    body = [re.sub(r'"[^"]*"', "0", line).strip() for line in lines if re.search(r"(?<![^\W\d])\d", line)]
    body = (
        body[len(body) // 2 :]
        if len(body) > 20
        else [line for line in body if not re.search(r"[^\W\d_eE]{4}", line)] or body
    )
    for delimiter in (";", "\t", "|"):
        if 2 * sum(delimiter in line for line in body) > len(body):
            return delimiter
    if body and all(
        re.search(r"[^,\s]\s+[^,\s]", line) and all(map(is_number, map(tidy, line.split()))) for line in body
    ):
        return " "
    if not any("," in line for line in body):
        return ";"
    if options.decimal == "." or not all(re.fullmatch(r"[-+−]?\d+(,\d+([eE][-+]?\d+)?)?", line) for line in body):
        return ","
    # Every line is like 1,5: one decimal number, or two whole ones.
    if options.decimal == "," or any("," not in line or re.search(r",0\d|^-0,", line) for line in body):
        return ";"
    if log is not None:
        return ";" if log.width == 1 else ","
    if any(line.endswith(",0") for line in body):
        return ","
    raise InputError(
        f'{path}: "{body[0]}" may be one number with a decimal comma, or two numbers. '
        'Say which mark is the decimal one: { file = "...", decimal = "," } or decimal = ".".'
    )


def _numeric_columns(rows: list[Row]) -> list[int]:
    surveyed = [[j for j, cell in enumerate(row.cells) if is_number(cell)] for row in rows[:SURVEYED]]
    counts = Counter(j for found in surveyed for j in found)
    return sorted(j for j, count in counts.items() if 2 * count >= sum(map(bool, surveyed)))


def _columns(
    path: Path,
    options: FileReference,
    log: Expected | None,
    headers: list[list[str]],
    data: list[Row],
    numeric: list[int],
) -> list[int]:
    """The positions of the columns to read."""
    positions = {cell.casefold(): j for header in headers for j, cell in enumerate(header)}
    names = [cell for header in headers for cell in header if cell]

    def position(column: str | int) -> int:
        if isinstance(column, int) and 1 <= column <= len(data[0].cells):
            return column - 1
        if isinstance(column, str) and any(
            list(map(str.casefold, row)).count(column.casefold()) > 1 for row in headers
        ):
            raise InputError(f"{path} has two columns called {column}. Give their numbers, counted from 1.")
        if isinstance(column, str) and column.casefold() in positions:
            return positions[column.casefold()]
        hint = nearest(column, names) if names and isinstance(column, str) else ""
        raise InputError(f"{path} has no column {column}. Give a name from its header, or a number from 1.{hint}")

    if options.columns:
        return [position(column) for column in options.columns]
    if log is not None and log.names and all(name.casefold() in positions for name in log.names):
        return [position(name) for name in log.names]
    if headers and not headers[-1][0] and numeric[0] == 0 and len(numeric) > 1:  # an index, as pandas writes it
        numeric = numeric[1:]
    if log is None:  # row labels may come first, but any other text is a damaged number
        labelled = all(row.cells[0][:1].isalpha() or not row.cells[0] for row in data) or (
            headers and not headers[-1][0]
        )
        return list(range(numeric[0] if labelled else 0, max(len(row.cells) for row in data)))
    if log.width not in (None, len(numeric)):
        raise InputError(
            f"{path} has {len(numeric)} column(s) of numbers but the noise has {log.width}. "
            'Choose them by name or by number from 1: samples = { file = "...", columns = [2, 3] }.'
        )
    return numeric


def _values(path: Path, row: Row, columns: list[int], width: int, decimal: str) -> list[float]:
    if len(row.cells) > width and any(map(is_number, row.cells[width:])):
        raise InputError(f"{path}, line {row.line}: this row has more cells than the others. Check its delimiters.")
    if row.cells[0].casefold().rstrip(":") in SUMMARY_LABELS:
        raise InputError(f'{path}, line {row.line}: "{row.cells[0]}" is a summary, not data. Remove the row.')
    values = []
    for j in columns:
        cell = row.cells[j] if j < len(row.cells) else ""
        if (value := number(cell, decimal)) is None:
            raise InputError(
                f'{path}, line {row.line}, column {j + 1}: "{cell}" is not a number with the decimal mark "{decimal}". '
                "Correct it or remove the row; skip_rows passes over rows at the top."
            )
        values.append(value)
    return values


def _check_log(path: Path, table: Array, first: Row, columns: list[int], has_header: bool) -> None:
    """Refuse what has the shape of noise samples but is not."""
    if not has_header and first.cells == [str(j) for j in range(len(first.cells))] and (table % 1).any():
        raise InputError(
            f"{path}, line {first.line} may be column numbers or a sample. Name the columns, or set skip_rows."
        )
    rising = (np.diff(table, axis=0) > 0).all(axis=0)
    if len(table) >= 10 and len(columns) > 1 and rising.any():
        raise InputError(
            f"Column {columns[rising.argmax()] + 1} of {path} only rises, like a time or an index, not like noise. "
            'Choose the noise columns: samples = { file = "...", columns = [2, 3] }.'
        )
