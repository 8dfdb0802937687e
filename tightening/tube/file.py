"""The tube file: versioned JSON with the result, the problem data and the certificates."""

import json
import math
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError

from tightening import limits
from tightening.errors import InputError, VerificationError
from tightening.methods import check_method
from tightening.model.arrays import matrix, probability, whole_number
from tightening.model.polytope import Polytope
from tightening.model.system import System
from tightening.noise import noise_from_dict
from tightening.proof.certificate import Certificate
from tightening.storage import read_text, write_files
from tightening.tube.tube import Tube

FORMAT = 1
SYSTEM_ARRAYS = ("A", "B", "K", "u_min", "u_max", "v_min", "v_max", "x_op", "u_op")


class _Document(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    method: str
    degree: int
    verified: bool
    rho: float
    risk: float
    mission: int | None
    delta: list[list[float]]
    A: list[list[float]]
    B: list[list[float]]
    K: list[list[float]]
    H: list[list[float]]
    h: list[float]
    u_min: list[float]
    u_max: list[float]
    v_min: list[float]
    v_max: list[float]
    x_op: list[float]
    u_op: list[float]
    dt: float | None
    state_names: list[str]
    input_names: list[str]
    noise: dict[str, Any]
    certificates: tuple[Certificate, ...]


def problem_data(system: System) -> dict[str, Any]:
    return {
        **{name: getattr(system, name).tolist() for name in SYSTEM_ARRAYS},
        "H": system.states.H.tolist(),
        "h": system.states.h.tolist(),
        "dt": system.dt,
        "state_names": list(system.state_names),
        "input_names": list(system.input_names),
        "noise": system.noise._to_dict(),
    }


def encode(tube: Tube) -> bytes:
    """One top-level key per line, so that the result can be read without the certificates."""
    document = {"format": FORMAT, **tube._facts(), **problem_data(tube.system), "certificates": tube._certificates}
    lines = [f'"{key}": {json.dumps(value, default=vars, separators=(",", ":"))}' for key, value in document.items()]
    data = ("{\n" + ",\n".join(lines) + "\n}\n").encode()
    if len(data) > limits.FILE_BYTES:
        raise InputError("The tube's file would be too large to load again. Use fewer noise samples or a lower degree.")
    return data


def write(tube: Tube, path: str | PathLike[str]) -> None:
    write_files({Path(path): encode(tube)})


def read(path: str | PathLike[str]) -> Tube:
    document = _parse(Path(path))
    try:
        tube = _tube(document)
    except InputError as error:
        if document.verified:
            raise VerificationError(f"The tube in {path} is not proved: its data is not valid. {error}") from None
        raise InputError(f"{path} holds invalid data. {error}") from None
    if document.verified:
        tube.verify()
        degrees = {max(map(sum, certificate.monomials)) for certificate in document.certificates}
        if degrees != {document.degree} or not math.isclose(document.rho, tube.rho, rel_tol=1e-6):
            raise VerificationError(f"The rho or the degree in {path} is not that of its tube. Design it again.")
    return tube


def _parse(path: Path) -> _Document:
    remedy = "Restore it, or write a new one with `smpc design`."
    text, _ = read_text(path)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError):
        raise InputError(f"{path} is truncated or is not a tube file: it is not complete JSON. {remedy}") from None
    version = content.get("format") if isinstance(content, dict) else None
    if type(version) is not int or version < 1:
        raise InputError(f"{path} is not a tube file: it has no format number. {remedy}")
    if version > FORMAT:
        raise InputError(f"{path} has format {version}, newer than this version reads ({FORMAT}). Upgrade sos-smpc.")
    try:
        return _Document.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{path} is damaged at {'.'.join(map(str, first['loc']))}: {first['msg']}. {remedy}") from None


def _tube(document: _Document) -> Tube:
    check_method(document.method)
    system = System(
        **{name: getattr(document, name) for name in (*SYSTEM_ARRAYS, "dt", "state_names", "input_names")},
        noise=noise_from_dict(document.noise),
        states=Polytope(document.H, document.h),
    )
    delta = matrix("delta", document.delta, columns=len(document.h))
    if len(delta) < 2:
        raise InputError("delta needs a row for step 0 and one for step 1.")
    mission = None if document.mission is None else whole_number("mission", document.mission, 1, limits.MISSION)
    risk = probability("risk", document.risk)
    return Tube(system, risk, document.method, document.degree, delta, mission, document.certificates)
