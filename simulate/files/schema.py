"""The tables and keys of a problem file."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from tightening.errors import InputError, nearest

Matrix = Any  # a number, a list, MATLAB-style text or a file; see matrices.py


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class Plant(_Table):
    A: Matrix
    B: Matrix
    E: Matrix = None
    K: Matrix = None
    x_op: Matrix = None
    u_op: Matrix = None
    continuous: bool = False
    dt: float | None = None
    state_names: list[str] | None = None
    input_names: list[str] | None = None


class Sensor(_Table):
    C: Matrix
    noise: dict[str, Any]
    L: Matrix = None
    initial_covariance: Matrix = None
    output_names: list[str] | None = None


class Constraints(_Table):
    x_min: Matrix = None
    x_max: Matrix = None
    H: Matrix = None
    h: Matrix = None
    y_min: Matrix = None
    y_max: Matrix = None
    u_min: Matrix
    u_max: Matrix
    v_min: Matrix = None
    v_max: Matrix = None
    du_min: Matrix = None
    du_max: Matrix = None
    dv_min: Matrix = None
    dv_max: Matrix = None
    risk: float | None = None
    facet_risks: Matrix = None


class TubeOptions(_Table):
    method: str | None = None
    degree: int | None = None
    stages: int | None = None
    mission: int | None = None
    rates: Matrix = None


class Mpc(_Table):
    horizon: int | None = None
    Q: Matrix = None
    R: Matrix = None
    S: Matrix = None
    x_ref: Matrix = None
    cost: Literal["mean", "nominal"] | None = None
    preview: bool | None = None
    soft: bool | None = None


class Simulation(_Table):
    x0: Matrix = None
    u0: Matrix = None
    steps: int | None = None
    runs: int | None = None
    seed: int | None = None
    noise: dict[str, Any] | None = None
    x_ref: Matrix = None
    d: Matrix = None
    x_min: Matrix = None
    x_max: Matrix = None
    h: Matrix = None


class ProblemFile(_Table):
    format: int = 1
    plant: Plant
    noise: dict[str, Any]
    sensor: Sensor | None = None
    constraints: Constraints
    tube: TubeOptions = TubeOptions()
    mpc: Mpc = Mpc()
    simulation: Simulation = Simulation()


class FileReference(_Table):
    file: str
    variable: str | None = None
    columns: list[str | int] | None = None
    skip_rows: int = 0
    decimal: Literal[".", ","] | None = None


TABLES: dict[str, type[_Table]] = {
    "plant": Plant,
    "sensor": Sensor,
    "constraints": Constraints,
    "tube": TubeOptions,
    "mpc": Mpc,
    "simulation": Simulation,
}


def explained(error: ValidationError, model: type[_Table], prefix: str = "") -> InputError:
    """The first problem as a sentence. A misspelt key comes before the missing key that it was meant to be."""
    first = min(error.errors(), key=lambda one: one["type"] != "extra_forbidden")
    *parents, key = map(str, first["loc"])
    where = prefix + ".".join([*parents, key])
    if first["type"] == "extra_forbidden":
        known = (TABLES[parents[0]] if parents else model).model_fields
        homes = [name for name, table in TABLES.items() if key in table.model_fields and not prefix]
        return InputError(f"Unknown key {where}." + (f" Move it to [{homes[0]}]." if homes else nearest(key, known)))
    if first["type"] == "missing":
        return InputError(f"{where} is missing. Add it; `smpc example gaussian` prints a complete file.")
    wanted = "Input should be a table" if first["type"] in ("model_type", "dict_type") else first["msg"]
    return InputError(f"{where} {wanted.removeprefix('Input ')}, not {first['input']!r}.")
