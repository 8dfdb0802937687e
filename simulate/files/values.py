"""The keys of one table of a problem file, with their matrices and noises read."""

from collections.abc import Container
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from simulate.files.columns import Expected
from simulate.files.matrices import resolve
from simulate.files.schema import Matrix
from tightening import Noise
from tightening.common.arrays import matrix
from tightening.noise import checked_kind, noise_from_dict


def table_values(table: BaseModel, name: str, folder: Path, skipped: Container[str] = ()) -> dict[str, Any]:
    """The keys that were given, with their matrices read."""
    fields = type(table).model_fields
    return {
        key: resolve(value, f"{name}.{key}", folder) if fields[key].annotation is Matrix else value
        for key, value in table
        if value is not None and key not in skipped
    }


def table_noise(table: dict[str, Any], name: str, folder: Path, signals: tuple[str, ...], readings: list[str]) -> Noise:
    checked_kind(table)
    values = {
        key: value if key in ("kind", "distributions", "samples") else resolve(value, f"{name}.{key}", folder)
        for key, value in table.items()
    }
    if "samples" in values:
        log = Expected(len(signals), signals, readings=readings)
        if "G" in values:
            log = Expected(matrix("G", values["G"], rows=len(signals)).shape[1], (), readings=readings)
        values["samples"] = resolve(values["samples"], f"{name}.samples", folder, log)
    return noise_from_dict(values)
