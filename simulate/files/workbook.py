"""The rows and cells of a worksheet in an .xlsx file."""

import io
import warnings
import zipfile
from contextlib import closing
from datetime import datetime, timedelta
from typing import Any

from simulate.files.csv_numbers import tidy
from simulate.files.csv_rows import COMMENT, Sheet, check_length, trimmed
from simulate.files.variables import Wanted

DAY_ZERO = datetime(1899, 12, 31)  # a clock time from 24:00 on is stored as a date just after it


def worksheet(data: bytes, wanted: Wanted, skip_rows: int) -> Sheet:
    """Formulas count with the values that were saved with them."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        wanted.check_size(sum(member.file_size for member in archive.infolist()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
        with closing(_book(data, formulas=True)) as typed, closing(_book(data, formulas=False)) as saved:
            filled = [page.title for page in typed.worksheets if _is_filled(page)]
            name = wanted.among(filled or typed.sheetnames, whole=True)
            return _sheet(saved[name], typed[name], wanted, skip_rows)


def _book(data: bytes, *, formulas: bool) -> Any:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=not formulas)
    for page in book.worksheets:
        page.reset_dimensions()  # some programs state them wrongly
    return book


def _is_filled(page: Any) -> bool:
    return any(value not in (None, "") for row in page.iter_rows(values_only=True) for value in row)


def _sheet(saved: Any, typed: Any, wanted: Wanted, skip_rows: int) -> Sheet:
    sheet, count = Sheet([], ",", {}), 0
    for line, (cells, entries) in enumerate(zip(saved.iter_rows(), typed.iter_rows(), strict=True), start=1):
        check_length(wanted.path, len(sheet.rows))
        wanted.check_size(8 * (count := count + len(cells)))
        if line <= skip_rows:
            continue
        for j, (cell, entry) in enumerate(zip(cells, entries, strict=True)):
            if entry.data_type == "f" and cell.value is None and cell.data_type != "str":  # "str" is a saved ""
                sheet.unsaved.setdefault(j, entry.coordinate)
        row = trimmed(line, [_text(cell.value) for cell in cells])
        if not row.cells:
            sheet.blank_lines[line] = True
        elif COMMENT.match(row.cells[0]):
            sheet.comments[line] = ",".join(row.cells)
        else:
            sheet.rows.append(row)
    return sheet


def _text(value: Any) -> str:
    if isinstance(value, datetime) and value.year == 1900:
        value -= DAY_ZERO
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
    return "" if value is None else tidy(str(value))
