"""The rows and cells of a worksheet in an .xlsx file."""

import io
import warnings
import zipfile
from contextlib import closing
from typing import Any

from simulate.files.csv_numbers import tidy
from simulate.files.csv_rows import COMMENT, Sheet, check_length, trimmed
from simulate.files.variables import Wanted


def worksheet(data: bytes, wanted: Wanted, skip_rows: int) -> Sheet:
    """Formulas count with the values that were saved with them."""
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        wanted.check_size(sum(member.file_size for member in archive.infolist()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
        with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
            for page in book.worksheets:
                page.reset_dimensions()  # some programs state them wrongly
            filled = [page.title for page in book.worksheets if any(map(any, page.iter_rows(values_only=True)))]
            sheet, cells = Sheet([], ",", {}), 0
            page = book[wanted.among(filled or book.sheetnames, whole=True)]
            for line, values in enumerate(page.iter_rows(values_only=True), start=1):
                check_length(wanted.path, len(sheet.rows))
                wanted.check_size(8 * (cells := cells + len(values)))
                row = trimmed(line, list(map(_text, values)))
                if line > skip_rows and row.cells and COMMENT.match(row.cells[0]):
                    sheet.comments[line] = ",".join(row.cells)
                elif line > skip_rows and row.cells:
                    sheet.rows.append(row)
    return sheet


def _text(value: Any) -> str:
    return "" if value is None else tidy(str(value))
