"""From a TOML problem file to the arguments of a Problem."""

import tomllib
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError

from simulate.files.csv_table import Expected
from simulate.files.matrices import resolve
from simulate.files.schema import Matrix, ProblemFile, explained
from tightening import InputError, Noise, Polytope, System
from tightening.model.arrays import matrix
from tightening.model.linear import plant_matrices
from tightening.noise import checked_kind, noise_from_dict
from tightening.storage import read_text

FORMAT = 1


def read_problem(path: Path) -> dict[str, Any]:
    document, folder = _document(path), path.parent
    plant, limits, tube, mpc, simulation = (
        _values(getattr(document, name), name, folder) for name in ("plant", "constraints", "tube", "mpc", "simulation")
    )
    for key in {"B", "K"} & plant.keys():  # a single input's B or K may be saved as a row or as a column
        plant[key] = np.squeeze(plant[key]) if isinstance(plant[key], np.ndarray) else plant[key]
    n = len(plant_matrices(plant["A"], plant["B"])[0])
    names = plant.get("state_names") or [f"x{i + 1}" for i in range(n)]

    risk, states = limits.pop("risk"), _states(limits, n)
    arguments = plant | limits | {key: mpc[key] for key in mpc.keys() & {"Q", "R"}}
    arguments |= {"states": states, "noise": _noise(document.noise, folder, names)}
    if arguments.pop("continuous"):
        system = System.from_continuous(dt=arguments.pop("dt", None), **arguments)
    else:
        system = System(**arguments)
    if "noise" in simulation:
        simulation["true_noise"] = _noise(simulation.pop("noise"), folder, names)
    return {"system": system, "risk": risk} | tube | mpc | simulation


def _document(path: Path) -> ProblemFile:
    text, guessed = read_text(path)
    try:
        content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. {_toml_hint(text, str(error))}") from None
    if content.get("format", FORMAT) != FORMAT:
        raise InputError(f"{path} has format {content['format']!r}; this version reads {FORMAT}. Upgrade sos-smpc.")
    if guessed and not repr(content).isascii():
        warnings.warn(
            f"{path} is not UTF-8 and was read as Windows-1252. If names look wrong, save it as UTF-8.", stacklevel=4
        )
    try:
        return ProblemFile.model_validate(content)
    except ValidationError as error:
        raise explained(error, ProblemFile) from None


def _toml_hint(text: str, message: str) -> str:
    number = message.rpartition("line ")[2].partition(",")[0]
    line = text.split("\n")[int(number) - 1].partition("#")[0] if number.isdecimal() else ""
    if line.lstrip().startswith("```"):
        return "Remove the Markdown code fence."
    if "\\" in line:
        return "Write a Windows path in 'single quotes' or with forward slashes."
    if ";" in line:
        return 'Put a MATLAB-style matrix in quotes: A = "[1 0.1; 0 1]".'
    if not line.isascii():
        return "That line has a curly quote, a special space or dash, or the like; retype it in plain characters."
    return "Write numbers like 0.5 (with a point and a leading digit), text in quotes, and lists with commas."


def _values(table: BaseModel, name: str, folder: Path) -> dict[str, Any]:
    """The keys that were given, with their matrices read."""
    fields = type(table).model_fields
    return {
        key: resolve(value, f"{name}.{key}", folder) if fields[key].annotation is Matrix else value
        for key, value in table
        if value is not None
    }


def _states(limits: dict[str, Any], n: int) -> Polytope:
    """X from the keys that describe it, which are removed from `limits`."""
    lower, upper = limits.pop("x_min", -np.inf), limits.pop("x_max", np.inf)
    H, h = limits.pop("H", None), limits.pop("h", None)
    if (H is None) != (h is None):
        raise InputError("constraints.H and constraints.h belong together. Give both, or neither.")
    if H is None:
        return Polytope.box(lower, upper)
    facets = Polytope(matrix("H", H, columns=n), h)
    unlimited = all(
        value == side
        for limit, side in ((lower, -np.inf), (upper, np.inf))
        for value in np.ravel(np.array(limit, dtype=object))
    )
    return facets if unlimited else Polytope.box(lower, upper)._sized(n) & facets


def _noise(table: dict[str, Any], folder: Path, state_names: list[str]) -> Noise:
    checked_kind(table)
    values = {
        key: value if key in ("kind", "distributions", "samples") else resolve(value, f"noise.{key}", folder)
        for key, value in table.items()
    }
    if "samples" in values:
        log = Expected(len(state_names), tuple(state_names))
        if "G" in values:
            log = Expected(matrix("G", values["G"], rows=len(state_names)).shape[1], ())
        values["samples"] = resolve(values["samples"], "noise.samples", folder, log)
    return noise_from_dict(values)
