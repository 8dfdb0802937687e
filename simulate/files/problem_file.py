"""From a TOML problem file to the arguments of a Problem."""

import tomllib
import warnings
from collections.abc import Container
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError

from simulate.files.columns import Expected
from simulate.files.matrices import resolve
from simulate.files.resampling import Sampling
from simulate.files.schedules import Schedules
from simulate.files.schema import Matrix, ProblemFile, Simulation, explained
from simulate.files.signals import Signals
from simulate.files.time_units import check_time_unit
from simulate.files.toml_hints import toml_hint
from smpc.tables import checked_rows
from tightening import InputError, Noise, Polytope, Sensor, System
from tightening.common.arrays import Array, matrix, numbers, signal_names, vector
from tightening.common.storage import read_text
from tightening.model.linear import plant_matrices
from tightening.noise import checked_kind, noise_from_dict

FORMAT = 1


def read_problem(path: Path) -> dict[str, Any]:
    document, folder = _document(path), path.parent
    plant, limits, tube, mpc = (
        _values(getattr(document, name), name, folder) for name in ("plant", "constraints", "tube", "mpc")
    )
    for key in {"B", "E", "K"} & plant.keys():  # for a single input, these may be saved as a row or as a column
        plant[key] = np.squeeze(plant[key]) if isinstance(plant[key], np.ndarray) else plant[key]
    n = len(plant_matrices(plant["A"], plant["B"])[0])
    names = signal_names("state_names", plant.get("state_names"), n, "x")

    time_unit = plant.pop("time_unit", None)
    check_time_unit(time_unit, plant.get("dt"))

    readings: list[str] = []
    if document.sensor is not None:
        plant["sensor"] = _sensor(_values(document.sensor, "sensor", folder), folder, n, readings)
    risks, own_rows = _risks(limits), np.size(numbers("H", limits["H"])) // n if "H" in limits else 0
    box = _box(limits, n)
    states = _states(limits, box)
    arguments = plant | limits | {key: mpc[key] for key in mpc.keys() & {"Q", "R"}}
    arguments |= {"states": states, "noise": _noise(document.noise, "noise", folder, names, readings)}
    if arguments.pop("continuous"):
        system = System.from_continuous(dt=arguments.pop("dt", None), **arguments)
    else:
        system = System(**arguments)
    own = slice(len(states.h) - own_rows, len(states.h))
    tables = _tables(system, box, own, mpc)
    schedules = Schedules(folder, Sampling(system.dt, time_unit), readings)
    simulation = _simulation(document.simulation, system, tables, schedules)
    if "h" in simulation and 0 < own_rows < len(system.states.h):
        simulation["h"] = _all_facets(simulation["h"], system, own)
    return {"system": system, "time_unit": time_unit, "readings": tuple(readings)} | risks | tube | mpc | simulation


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


def _values(table: BaseModel, name: str, folder: Path, skipped: Container[str] = ()) -> dict[str, Any]:
    """The keys that were given, with their matrices read."""
    fields = type(table).model_fields
    return {
        key: resolve(value, f"{name}.{key}", folder) if fields[key].annotation is Matrix else value
        for key, value in table
        if value is not None and key not in skipped
    }


def _risks(limits: dict[str, Any]) -> dict[str, Any]:
    """The joint risk or the facets' own, which is removed from `limits`."""
    given = {key: limits.pop(key) for key in ("risk", "facet_risks") if key in limits}
    if not given:
        raise InputError("constraints.risk is missing. Add it, such as risk = 0.05, or facet_risks with one per facet.")
    if len(given) > 1:
        raise InputError("constraints has both risk and facet_risks. Keep the joint risk, or one per facet.")
    return {"risk": None} | given


def _box(limits: dict[str, Any], n: int) -> dict[str, Array]:
    """x_min and x_max, which are removed from `limits`."""
    sides = {"x_min": -np.inf, "x_max": np.inf}
    return {key: vector(key, limits.pop(key, far), n, infinite=True) for key, far in sides.items()}


def _states(limits: dict[str, Any], box: dict[str, Array]) -> Polytope:
    """X from the box and from H and h, which are removed from `limits`."""
    H, h = limits.pop("H", None), limits.pop("h", None)
    if (H is None) != (h is None):
        raise InputError("constraints.H and constraints.h belong together. Give both, or neither.")
    states = Polytope.box(box["x_min"], box["x_max"])
    return states if H is None else states & Polytope(matrix("H", H, columns=len(box["x_min"])), h)


def _sensor(values: dict[str, Any], folder: Path, n: int, readings: list[str]) -> Sensor:
    C = matrix("sensor.C", values["C"], columns=n)
    names = signal_names("output_names", values.get("output_names"), len(C), "y")
    values |= {"C": C, "noise": _noise(values["noise"], "sensor.noise", folder, names, readings)}
    return Sensor(**values)


def _tables(system: System, box: dict[str, Array], own: slice, mpc: dict[str, Any]) -> dict[str, Signals]:
    """The keys of [simulation] that have a row per step. `own` are the facets that constraints.H gave."""
    states, h = system.state_names, system.states.h
    return {
        "x_ref": Signals.named(states, vector("x_ref", mpc.get("x_ref", system.x_op), system.n)),
        "d": Signals(system.E.shape[1]),
        "x_min": Signals.named(states, box["x_min"], is_limit=True),
        "x_max": Signals.named(states, box["x_max"], is_limit=True),
        "h": Signals(None, fallbacks=(h, h[own]) if len(h[own]) else (h,), is_limit=True),
    }


def _simulation(table: Simulation, system: System, tables: dict[str, Signals], schedules: Schedules) -> dict[str, Any]:
    if table.d is not None and not system.E.size:
        raise InputError("simulation.d enters the plant as E d, but plant.E is missing. Add it.")
    folder, names, readings = schedules.folder, system.state_names, schedules.readings
    values = _values(table, "simulation", folder, skipped=tables)
    for key, signals in tables.items():
        if (value := getattr(table, key)) is not None:
            values[key] = schedules.read(value, f"simulation.{key}", signals)
    if "x_ref" in values:
        values["reference"] = values.pop("x_ref")
    if "noise" in values:
        values["true_noise"] = _noise(values.pop("noise"), "simulation.noise", folder, names, readings)
    return values


def _all_facets(h: Any, system: System, own: slice) -> Any:
    """A table for the rows of constraints.H alone, as one for every facet."""
    base = system.states.h
    if np.shape(numbers("simulation.h", h, infinite=True))[1:] == base.shape:
        return h
    rows = checked_rows("simulation.h", h, own.stop - own.start, infinite=True)
    table = np.tile(base, (len(rows), 1))
    table[:, own] = rows
    return table


def _noise(table: dict[str, Any], name: str, folder: Path, signals: tuple[str, ...], readings: list[str]) -> Noise:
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
