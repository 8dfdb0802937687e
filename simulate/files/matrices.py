"""A matrix in a problem file: inline, as MATLAB-style text, or from a .mat, .npz, .npy or CSV file."""

import io
import math
import re
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from simulate.files.csv_table import Expected, read_csv
from simulate.files.schema import FileReference, explained
from tightening import InputError, limits
from tightening.arrays import Array, numbers
from tightening.errors import nearest
from tightening.storage import read_bytes

FILE_NAME = re.compile(r"(?P<file>.+\.(?:mat|npz|npy|csv|tsv|txt|dat))(?::(?P<variable>.+))?", re.IGNORECASE)


def resolve(value: Any, key: str, folder: Path, log: Expected | None = None) -> Any:
    """`value` with every text and file reference replaced by its numbers. `log` describes a file of samples."""
    if isinstance(value, bool):
        raise InputError(f"{key} must hold numbers, not true or false.")
    if isinstance(value, list):
        return [resolve(entry, key, folder) for entry in value]
    if isinstance(value, str) and (named := FILE_NAME.fullmatch(value.strip())):
        value = named.groupdict()
    if isinstance(value, dict):
        try:
            array = _from_file(FileReference.model_validate(value), key, folder, log)
        except ValidationError as error:
            raise explained(error, FileReference, f"{key}.") from None
    elif isinstance(value, str):
        array = _from_text(value, key)
    else:
        return value
    return array.item() if array.size == 1 else array


def _from_text(text: str, key: str) -> Array:
    body = re.sub(r"\.\.\..*\n", " ", re.sub(r"%.*", "", text) if "[" in text else text).strip().rstrip(";")
    body, transposed = body.replace("−", "-").removesuffix("'"), body.endswith("'")
    body = re.sub(r"\]\s*[,;]\s*\[", ";", body).strip("[] \n")
    rows = [cells for row in re.split(r"[;\n]", body) if (cells := row.replace(",", " ").split())]
    if "[" not in text and re.search(r"\d,\d", text):
        raise InputError(f'{key} = "{text}" could be one number or several. Use a decimal point, or [brackets].')
    try:
        array = numbers(key, [[float(cell) for cell in row] for row in rows], infinite=True)
    except InputError:
        raise
    except ValueError:
        raise InputError(
            f'{key} = "{text}" is neither a matrix like "[1 0.1; 0 1]" nor a .mat, .npz, .npy or .csv file. '
            "Write plain numbers, without expressions."
        ) from None
    return array.T if transposed else array


def _from_file(reference: FileReference, key: str, folder: Path, log: Expected | None) -> Array:
    path = folder / reference.file.replace("\\", "/")
    reader = {".mat": _from_mat, ".npz": _from_npz, ".npy": _from_npy}.get(path.suffix.lower())
    if reader is None:
        return read_csv(path, reference, log)
    if reference.model_fields_set - {"file", "variable"}:
        raise InputError(f"{key}: columns, skip_rows and decimal apply to CSV files only. Remove them.")
    data = read_bytes(path)
    try:
        values = reader(data, path, reference.variable, key.rpartition(".")[2])
    except InputError:
        raise
    except Exception:  # the parsers raise all sorts on a damaged file
        raise InputError(
            f"{path} is damaged, or is not a {path.suffix} file of plain numbers (objects are never unpickled). "
            "Save the matrix again as a numeric array."
        ) from None
    if values.dtype.kind not in "iuf":
        raise InputError(f"{key} in {path} is not an array of real numbers. Save the matrix itself, not an object.")
    return numbers(
        f"{key} in {path}", values.ravel() if log and log.width == 1 and 1 in values.shape else values, infinite=True
    )


def _chosen(names: Iterable[str], path: Path, variable: str | None, key: str) -> str:
    """The variable that was named, else the one called like the key, else the only one."""
    present = list(names)
    if (variable or key) in present:
        return variable or key
    if variable is None and len(present) == 1:
        return present[0]
    hint = nearest(variable or key, present) if present else ""
    raise InputError(
        f"{path} has no variable {variable or key}; it has {', '.join(present) or 'none'}. "
        f'Name one as "{path.name}:NAME".{hint}'
    )


def _check_unpacked(size: int, path: Path) -> None:
    if size > limits.FILE_BYTES:
        raise InputError(f"The array in {path} unpacks to over {limits.FILE_BYTES // 2**20} MiB. Save a smaller one.")


def _from_mat(data: bytes, path: Path, variable: str | None, key: str) -> np.ndarray:
    from scipy import io as matlab
    from scipy import sparse

    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path} is a MATLAB v7.3 (HDF5) file. Save it with save(..., '-v7').")
    shapes = {name: shape for name, shape, _ in matlab.whosmat(io.BytesIO(data))}
    outer, *fields = variable.split(".") if variable else [None]
    name = _chosen(shapes, path, outer, key)
    _check_unpacked(8 * math.prod(shapes[name]), path)
    value = matlab.loadmat(io.BytesIO(data), variable_names=[name])[name]
    while value.dtype.names and value.size == 1:  # a struct, as in "plant.mat:sys.A"
        value = value[_chosen(value.dtype.names, path, fields.pop(0) if fields else None, key)].item()
    return value.toarray() if sparse.issparse(value) else value


def _from_npz(data: bytes, path: Path, variable: str | None, key: str) -> np.ndarray:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        member = members[_chosen(members, path, variable, key)]
        _check_unpacked(member.file_size, path)
        return _from_npy(archive.read(member), path, None, key)


def _from_npy(data: bytes, path: Path, variable: str | None, key: str) -> np.ndarray:
    return np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
