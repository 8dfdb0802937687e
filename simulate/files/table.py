"""The table of numbers among the rows of a CSV file or a worksheet. What is ambiguous is never guessed silently."""

import re
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from simulate.files.columns import Columns, Expected
from simulate.files.csv_numbers import decimal_mark, is_number, number
from simulate.files.csv_rows import MISSING, SURVEYED, Row, Sheet
from simulate.files.schema import FileReference
from tightening import InputError
from tightening.common.arrays import Array

SUMMARY_LABELS = {"total", "totals", "sum", "mean", "average"}


def read_table(sheet: Sheet, path: Path, options: FileReference, expected: Expected | None) -> Array:
    """`expected` describes a table with a row per sample or step; without it, this is a matrix."""
    rows = _without_pandas_labels(sheet.rows)
    numeric = _numeric_columns(rows if expected is None else rows[len(rows) // 2 if len(rows) > 8 else 0 :])
    if not numeric:
        raise InputError(f"{path} holds no table of numbers. Save the values alone, without units, as CSV.")
    start = _start(path, rows, numeric, expected is not None)
    headers, data = [row.cells for row in rows[:start]], rows[start:]
    width = max(Counter(len(row.cells) for row in data).most_common(1)[0][0], *map(len, headers), 0)
    has_index = bool(headers) and not headers[-1][0] and numeric[0] == 0 and len(numeric) > 1  # as pandas writes it
    columns = Columns(
        path, headers + _commented_header(sheet, data[0], headers), numeric[has_index:], len(data[0].cells)
    )
    if expected is None and not options.columns:  # row labels may come first, but any other text is a damaged number
        labelled = all(row.cells[0][:1].isalpha() or not row.cells[0] for row in data) or (
            headers and not headers[-1][0]
        )
        chosen = list(range(columns.numeric[0] if labelled else 0, max(len(row.cells) for row in data)))
    else:
        chosen = columns.chosen(options.columns, expected)

    cells = ((row.line, row.cells[j]) for row in data for j in chosen if j < len(row.cells))
    decimal = options.decimal or decimal_mark(cells, sheet.delimiter, str(path))
    table = np.array([_values(path, row, chosen, width, decimal) for row in data])
    if not headers:
        _check_first_row(path, table, data, expected)
    if expected is not None:
        columns.check(table, chosen, expected, by_request=bool(options.columns))
    return table


def _without_pandas_labels(rows: list[Row]) -> list[Row]:
    """`to_csv` heads unnamed columns ",0,1,…" and numbers the rows. The heading becomes text, like any other."""
    first = rows[0].cells if len(rows) > 1 else []
    if len(first) > 1 and first == ["", *map(str, range(len(first) - 1))] and rows[1].cells[0]:
        return [Row(rows[0].line, ["", *(f"label {cell}" for cell in first[1:])]), *rows[1:]]
    return rows


def _numeric_columns(rows: list[Row]) -> list[int]:
    surveyed = [[j for j, cell in enumerate(row.cells) if is_number(cell)] for row in rows[:SURVEYED]]
    counts = Counter(j for found in surveyed for j in found)
    return sorted(j for j, count in counts.items() if 2 * count >= sum(map(bool, surveyed)))


def _start(path: Path, rows: list[Row], numeric: list[int], is_log: bool) -> int:
    """The first row with a number where the others have one, past titles, headings and an instrument's settings."""

    def has_numbers(row: Row) -> bool:
        return len(row.cells) > numeric[-1] and any(is_number(row.cells[j]) for j in numeric)

    def label(row: Row) -> str | None:
        """The first cell with its digits blanked, if it is a word."""
        first = row.cells[0]
        is_word = (
            re.match(r"[\W_]*[^\W\d_]", first) and not is_number(first) and not re.match(MISSING, first, re.IGNORECASE)
        )
        is_damaged_number = numeric[0] == 0 and re.search(r"\d[.,]\d", first)
        return re.sub(r"[\d\W]+", " ", first) if is_word and not is_damaged_number else None

    labels = Counter(label(row) for row in rows[len(rows) // 2 :][:SURVEYED])
    # Where the samples have labels of their own, a setting is a row with another one, if theirs repeat.
    is_regular = is_log and (labels[None] > labels.total() / 2 or len(labels) <= labels.total() / 3)
    usual = {None, *labels, *(one for one, count in Counter(map(label, rows[:SURVEYED])).items() if count > 2)}
    samples = (i for i, row in enumerate(rows) if has_numbers(row) and not (is_regular and label(row) not in usual))
    start = next(samples, len(rows) - 1)
    if (
        is_regular
        and labels[None] <= labels.total() / 2
        and any(map(has_numbers, rows[:start]))
        and has_numbers(rows[start - 1])
    ):
        raise InputError(
            f"{path}, line {rows[start - 1].line} may be a setting or a sample. Remove it, or set skip_rows."
        )
    for row in rows[:start]:
        if all(re.fullmatch(MISSING, cell, re.IGNORECASE) for cell in row.cells):
            raise InputError(f"{path}, line {row.line}: the values are missing. Remove the row or set skip_rows.")
        if all(map(is_number, row.cells)):
            raise InputError(
                f"{path}, line {row.line}: this row is shorter than the others. Complete it or set skip_rows."
            )
    return start


def _commented_header(sheet: Sheet, first: Row, headers: list[list[str]]) -> list[list[str]]:
    """The comments above the data that have a word for each column, as NumPy and gnuplot write a header."""
    found = []
    for line, text in sheet.comments.items():
        text = re.sub(r"^[\s#%/]+(columns?|fields?|names?)?\s*(?(1)[:=])", "", text, flags=re.IGNORECASE)
        for pattern in (r"\s*[,;\t|]\s*", r"\s+(?![\[(])"):
            cells = [cell.strip('"') for cell in re.split(pattern, text.strip())]
            if (
                line < first.line
                and len(cells) == len(first.cells)
                and not any(len(row) == len(cells) for row in headers)
            ):
                found.append(cells)
                break
    return found


def _check_first_row(path: Path, table: Array, data: list[Row], expected: Expected | None) -> None:
    """pandas heads unnamed columns 0, 1, …, which look like a row of numbers."""
    first = data[0]
    if first.cells != [str(j) for j in range(len(first.cells))]:
        return
    if expected is not None and expected.noise and (table % 1).any():
        raise InputError(
            f"{path}, line {first.line} may be column numbers or a sample. Name the columns, or set skip_rows."
        )
    if len(first.cells) > 1 and len(data) > 1 and all(re.search(r"[.,eE]", cell) for cell in data[1].cells):
        warnings.warn(
            f"{path}, line {first.line} ({', '.join(first.cells)}) was read as a row of numbers, but it may be the "
            f"column labels that pandas writes. If so, add skip_rows = {first.line}; if not, write 0.0 for 0.",
            stacklevel=2,
        )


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
