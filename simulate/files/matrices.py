"""A matrix in a problem file: inline, as text, or from a file of any of the known formats."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from simulate.files import variables
from simulate.files.columns import Columns, Expected
from simulate.files.csv_rows import csv_sheet
from simulate.files.schema import FileReference, explained
from simulate.files.table import read_table
from simulate.files.text_matrix import from_text, is_printout
from simulate.files.workbook import worksheet
from tightening import InputError
from tightening.common.arrays import Array, numbers
from tightening.common.storage import read_bytes, read_text

SUFFIXES = "mat|npz|npy|csv|tsv|txt|dat|lvm|log|asc|xlsx|xlsm|xls|ods"
FILE_NAME = re.compile(rf"(?P<file>.+\.(?:{SUFFIXES}))(?::(?P<variable>.+))?", re.IGNORECASE)
BINARY = {".mat": variables.from_mat, ".npz": variables.from_npz, ".npy": variables.from_npy}


def resolve(value: Any, key: str, folder: Path, expected: Expected | None = None) -> Any:
    """`value` with every text and file reference replaced by its numbers. `expected` describes a log or a timetable."""
    if isinstance(value, bool):
        raise InputError(f"{key} must hold numbers, not true or false.")
    if isinstance(value, list):
        return [resolve(entry, key, folder) for entry in value]
    if isinstance(value, str) and (named := FILE_NAME.fullmatch(value.strip())):
        value = named.groupdict()
    if isinstance(value, dict):
        try:
            array = _from_file(FileReference.model_validate(value), key, folder, expected)
        except ValidationError as error:
            raise explained(error, FileReference, f"{key}.") from None
    elif isinstance(value, str):
        array = from_text(value, key)
    else:
        return value
    return array.item() if array.size == 1 else array


def _from_file(reference: FileReference, key: str, folder: Path, expected: Expected | None) -> Array:
    path = folder / reference.file.replace("\\", "/")
    suffix, wanted = path.suffix.lower(), variables.Wanted(path, reference.variable, key.rpartition(".")[2])
    if suffix in (".xlsx", ".xlsm"):
        with _parsing(path):
            sheet = worksheet(read_bytes(path), wanted, reference.skip_rows)
        return read_table(sheet, path, reference, expected)
    data = read_bytes(path) if suffix in (*BINARY, ".xls", ".ods") else b""
    is_text = not re.search(rb"[\0-\x08]", data[:1024]) and not data.startswith(b"MATLAB")  # `save -ascii`, or Octave
    if suffix in (".xls", ".ods") and not is_text:
        raise InputError(f"{path} is a {suffix} workbook, which cannot be read. Save it as .xlsx or CSV.")
    if suffix in BINARY and not (suffix == ".mat" and is_text):
        with _parsing(path):
            values = BINARY[suffix](data, wanted)
    elif variables.is_octave_text(text := read_text(path)[0]):
        with _parsing(path):
            values = variables.from_octave_text(text, wanted)
    elif is_printout(text):
        values = from_text(text, f"{key} in {path}")
    else:
        wanted.finish()
        width = None if expected is None else expected.width or 2
        return read_table(csv_sheet(text, path, reference, width), path, reference, expected)
    wanted.finish()
    return _from_array(values, wanted, reference, f"{key} in {path}", expected)


def _from_array(
    values: np.ndarray, wanted: variables.Wanted, reference: FileReference, name: str, expected: Expected | None
) -> Array:
    """`columns` and `skip_rows` work as they do for a table. The fields of a NumPy record are its columns' names."""
    headers = []
    if values.dtype.names and values.ndim == 1 and all(values.dtype[j].kind in "iuf" for j in values.dtype.names):
        headers, values = [list(values.dtype.names)], np.column_stack([values[j] for j in values.dtype.names])
    if values.dtype.kind not in "iuf":
        raise wanted.refuse_object()
    if reference.decimal is not None:
        raise InputError(f"{name}: decimal applies to tables in text files only. Remove it.")
    is_log = expected is not None and (expected.noise or (values.ndim == 2 and 1 not in values.shape))
    if not (is_log or reference.columns or reference.skip_rows):
        return numbers(name, values, infinite=True)
    if values.ndim > 2:
        raise InputError(f"{name} has shape {values.shape}, but must be a table with a row per sample or step.")
    is_flat = values.ndim < 2 or (1 in values.shape and expected is not None and expected.width == 1)
    values = (values.reshape(-1, 1) if is_flat else values)[max(reference.skip_rows, 0) :]
    if expected is not None and not reference.columns and values.shape[0] == expected.width != values.shape[1]:
        raise InputError(
            f"{name} has {len(values)} row(s) of {values.shape[1]}. Transpose it: a row is a sample or step."
        )
    columns = Columns(wanted.path, headers, list(range(values.shape[1])), values.shape[1])
    chosen = columns.chosen(reference.columns, expected)
    table = numbers(name, values[:, chosen], infinite=True)
    if expected is not None:
        columns.check(table, chosen, expected, by_request=bool(reference.columns))
    return table


@contextmanager
def _parsing(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception:  # the parsers raise all sorts on a damaged file
        raise InputError(
            f"{path} is damaged, or is not a {path.suffix} file of plain numbers (objects are never unpickled). "
            "Save the matrix again as a numeric array."
        ) from None
