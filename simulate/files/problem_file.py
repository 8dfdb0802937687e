"""From a TOML problem file to the arguments of a Problem."""

import tomllib
import warnings
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from simulate.files.plant_tables import as_columns, read_system
from simulate.files.resampling import Sampling
from simulate.files.schedules import Schedules
from simulate.files.schema import ProblemFile, explained
from simulate.files.simulation_table import read_simulation
from simulate.files.time_units import check_time_unit
from simulate.files.toml_hints import toml_hint
from simulate.files.values import table_values
from tightening import InputError
from tightening.common.storage import read_text

FORMAT = 1


def read_problem(path: Path) -> dict[str, Any]:
    document, folder, readings = _document(path), path.parent, list[str]()
    plant, limits, tube, mpc = (
        table_values(getattr(document, name), name, folder) for name in ("plant", "constraints", "tube", "mpc")
    )
    plant |= {key: as_columns(plant[key]) for key in {"B", "E", "K"} & plant.keys()}
    time_unit, risks = plant.pop("time_unit", None), _risks(limits)
    check_time_unit(time_unit, plant.get("dt"))
    named = {"disturbance_names": plant.pop("disturbance_names", None)}
    system = read_system(document, plant, limits, mpc, folder, readings)
    simulation = read_simulation(
        document, system, plant, mpc, Schedules(folder, Sampling(system.dt, time_unit), readings)
    )
    about = {"system": system, "time_unit": time_unit, "name": path.name, "readings": tuple(readings)}
    return about | named | risks | tube | mpc | simulation


def _document(path: Path) -> ProblemFile:
    text, guessed = read_text(path)
    try:
        content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. {toml_hint(text, str(error))}") from None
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


def _risks(limits: dict[str, Any]) -> dict[str, Any]:
    """The joint risk or the facets' own, which is removed from `limits`."""
    given = {key: limits.pop(key) for key in ("risk", "facet_risks") if key in limits}
    if not given:
        raise InputError("constraints.risk is missing. Add it, such as risk = 0.05, or facet_risks with one per facet.")
    if len(given) > 1:
        raise InputError("constraints has both risk and facet_risks. Keep the joint risk, or one per facet.")
    return {"risk": None} | given
