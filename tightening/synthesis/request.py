"""What every method is given, and the checks that come before any solving."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from tightening import limits
from tightening.errors import GuaranteeWarning, InputError, NoTubeError
from tightening.methods import METHODS, check_method
from tightening.model.arrays import Array, probability, vector, whole_number
from tightening.model.linear import is_schur, spectral_radius
from tightening.model.system import System
from tightening.parallel import checked_jobs
from tightening.synthesis import size

if TYPE_CHECKING:
    from tightening.sos.sdp import Solver

MARGINS = (1e-7, 1e-6, 1e-5, 1e-4)
LONG_MEMORY = 1000  # a margin is paid at every step that is remembered, so a longer memory starts from a smaller one


@dataclass(frozen=True)
class Request:
    """A method minimises max_i δ[∞, i] / shape[i]. `margins` are the Gram margins to try, in order."""

    system: System
    risk: float
    degree: int
    stages: int | None
    mission: int | None
    rates: tuple[float, ...] | None
    shape: Array
    solver: Solver
    margins: tuple[float, ...]
    jobs: int

    @property
    def level(self) -> float:
        """The level of V that keeps E V near 0.2 whatever the risk, so that margins and tolerances cost the same."""
        return max(0.2 / self.risk, 1.0)


def check_options(
    system: System,
    risk: float,
    method: str,
    degree: int | None,
    stages: int | None,
    mission: int | None,
    rates: ArrayLike | None,
) -> None:
    if not isinstance(system, System):
        raise InputError("The first argument must be a System. Build one with System(A, B, noise=..., ...).")
    probability("risk", risk)
    check_method(method)
    if degree is not None and whole_number("degree", degree, 2, limits.DEGREE) % 2:
        raise InputError(f"degree must be even, since V is a sum of squares. Use {degree - 1} or {degree + 1}.")
    for name, value, most in (("stages", stages, limits.STAGES), ("mission", mission, limits.MISSION)):
        if value is not None:
            whole_number(name, value, 1, most)
    for rate in [] if rates is None else vector("rates", rates).tolist():
        probability("Each of the rates", rate)


def build_request(
    system: System,
    risk: float,
    method: str,
    degree: int | None,
    stages: int | None,
    mission: int | None,
    rates: ArrayLike | None,
    solver: str | None,
    jobs: int,
) -> Request:
    from tightening.sos.sdp import solver_named

    check_options(system, risk, method, degree, stages, mission, rates)
    domain, options = METHODS[method].domain, METHODS[method].options
    mission = int(mission) if mission and "mission" in options else None
    degree = _degree(system, domain, degree, stages) if domain and "degree" in options else 2
    jobs = checked_jobs(jobs)
    if domain:
        size.check_size(system, domain, degree, stages)
        jobs = size.affordable_jobs(system, domain, degree, stages, jobs)
        _check_stability(system, method, mission)
    grid = None if rates is None else tuple(vector("rates", rates).tolist())
    memory = mission or 1 / max(1 - spectral_radius(system.A) ** 2, 1e-9)
    margins = MARGINS if memory <= LONG_MEMORY else (1e-9, 1e-8, *MARGINS)
    return Request(
        system,
        float(risk),
        degree,
        stages,
        mission,
        grid,
        system._margins,
        solver_named(solver),
        margins,
        jobs,
    )


def _degree(system: System, domain: str, degree: int | None, stages: int | None) -> int:
    wanted = size.automatic_degree(system, domain, stages) if degree is None else int(degree)
    available = system.noise._highest_moment // 2 * 2
    if wanted > available:
        cause = f"the noise has no finite moment of order {available + 2} that can be relied on"
        warnings.warn(f"The degree is held to {available}, not {wanted}: {cause}.", GuaranteeWarning, stacklevel=4)
    return min(wanted, available)


def _check_stability(system: System, method: str, mission: int | None) -> None:
    if is_schur(system.A):
        return
    cause = f"A has an eigenvalue of modulus {spectral_radius(system.A):.4g} (it is not Schur stable)"
    reserve = "keep an input reserve (v_min and v_max strictly inside u_min and u_max)"
    if mission is None:
        needs = "Set mission (tube.mission in a problem file) to the number of steps to certify"
        if "mission" not in METHODS[method].options:
            needs = f"Method {method} does not apply; use cascade with a mission"
        also = "" if system._reserve.any() else f", and {reserve}"
        raise NoTubeError(f"{cause}, so no all-time tube exists. {needs}{also}.")
    if not system._reserve.any():
        raise NoTubeError(f"{cause}, and the nominal input may use up the whole input range. For a mission, {reserve}.")
