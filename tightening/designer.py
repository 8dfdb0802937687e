"""The entry points: check the request, run a method, prove the result."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module

import numpy as np
from numpy.typing import ArrayLike

from tightening.display import progress
from tightening.errors import GuaranteeWarning, InputError, NoTubeError
from tightening.methods import METHODS
from tightening.model.arrays import vector
from tightening.model.linear import VERY_SLOW, spectral_radius
from tightening.model.system import System
from tightening.parallel import one_blas_thread
from tightening.synthesis import size
from tightening.synthesis.request import Request, build_request
from tightening.tube.tube import Tube


def design(
    system: System,
    risk: float,
    *,
    method: str = "cascade",
    degree: int | None = None,
    stages: int | None = None,
    mission: int | None = None,
    rates: ArrayLike | None = None,
    solver: str | None = None,
    jobs: int = 1,
) -> Tube:
    """Find a tube that holds the error with probability 1 − risk at every step, and prove it exactly.

    method: "cascade", "alternating" (the paper's), "ellipsoid" or "linear" (no guarantee).
    degree: of the polynomials; by default 4 where the problem's size allows, else 2.
    stages: the number of functions in the cascade; by default chosen from the plant.
    mission: certify steps 0 … mission only. Integrating, unstable and very slow plants need it.
    rates: values of λ to try in place of the search, for "alternating" and "ellipsoid".
    solver: the name of a CVXPY solver to use in place of the default.
    jobs: the number of workers, or -1 for every core. The result does not depend on it.

    A method ignores the options that it has no use for. Raises NoTubeError if there is no tube that fits in X.
    """
    request = build_request(system, risk, method, degree, stages, mission, rates, solver, jobs)
    run = import_module(f"tightening.methods.{method}").design
    progress("designing with %s at degree %d", method, request.degree)

    def attempt(request: Request) -> Tube | None:
        draft = run(request)
        return draft and Tube(
            draft.system, request.risk, method, request.degree, draft.delta, draft.mission, draft.certificates
        )

    tube = _proved(attempt, request, method)
    if tube is None and degree is None and request.mission is not None and size.is_affordable(system, 6, stages):
        request = replace(request, degree=6)  # leaving the region is a rare event, which low degrees bound poorly
        tube = _proved(attempt, request, method)
    if tube is None:
        raise NoTubeError(f"{method} found no certificate at degree {request.degree}. {_remedies(request, method)}")
    if not tube.tightened().has_interior() and not np.allclose(request.shape, system._central_margins, atol=0):
        # The operating point may lie close to a facet; a tube shaped like X about its middle can still fit.
        centred = _proved(attempt, replace(request, shape=system._central_margins), method)
        tube = centred if centred and centred.tightened().has_interior() else tube
    if not tube.tightened().has_interior():
        raise NoTubeError(
            f"The tube does not fit in X: the smallest found has rho = {tube.rho:.3g}, which leaves Z_inf empty. "
            + _remedies(request, method),
            tube.rho,
        )
    if METHODS[method].domain and not tube.verified:
        warnings.warn("This tube is NOT verified, so it guarantees nothing. Try a lower degree.", GuaranteeWarning, 2)
    return tube


def certify(
    system: System,
    delta: ArrayLike,
    *,
    degree: int | None = None,
    stages: int | None = None,
    mission: int | None = None,
    solver: str | None = None,
) -> Tube:
    """The reverse question: a verified tube with your tightening H z ≤ h − delta, whose `risk` is the least proved."""
    from tightening.methods.cascade import least_risk

    request = build_request(system, 0.2, "cascade", degree, stages, mission, None, solver, 1)
    bounds = vector("delta", delta, len(system.states.h))
    if (bounds <= 0).any():
        raise InputError("Every entry of delta must be positive. Give the tightening of each facet, in the order of H.")

    def attempt(request: Request) -> Tube | None:
        found = least_risk(request)
        if found and found[0] < 0.01:  # solve again, scaled for the risk that it turned out to be
            found = min(found, least_risk(replace(request, risk=found[0])) or found, key=lambda pair: pair[0])
        if found is None:
            return None
        rows = np.array([0 * bounds, bounds])
        return Tube(system, found[0], "cascade", request.degree, rows, request.mission, found[1].certificates)

    tube = _proved(attempt, replace(request, shape=bounds), "cascade")
    if tube is None:
        raise NoTubeError(
            "No risk below 1 can be certified for this tightening. Try a larger delta or a higher degree."
        )
    return tube


def _proved(attempt: Callable[[Request], Tube | None], request: Request, method: str) -> Tube | None:
    """The first tube that passes the exact check as the margin grows. Only the baselines may come back unverified."""
    unverified = None
    for first in range(len(request.margins)):
        with one_blas_thread():
            tube = attempt(replace(request, margins=request.margins[first:]))
        if tube is None:
            break
        progress("checking the proof in exact arithmetic")
        if tube.verified or not tube._certificates:
            return tube
        unverified = unverified or tube
    return None if method == "cascade" else unverified


def _remedies(request: Request, method: str) -> str:
    system = request.system
    ideas = [] if method in ("cascade", "linear") else ["method cascade"]
    domain, higher = METHODS[method].domain, request.degree + 2
    if domain and "degree" in METHODS[method].options and higher <= system.noise._highest_moment:
        ideas += [] if size.obstacle(system, domain, higher, request.stages) else [f"a higher degree ({higher})"]
    if request.mission is not None:
        ideas.append("a shorter mission")
    elif domain and spectral_radius(system.A) > VERY_SLOW:
        ideas.append("a mission (the open loop is very slow)")
    if domain:
        ideas.append(f"{'a larger' if system._reserve.any() else 'an'} input reserve (narrower v_min and v_max)")
    if domain and system.m > 1:
        ideas.append("a gentler K (saturating one input can destabilise the others' loop)")
    return f"Try {', '.join([*ideas, 'a larger risk'])}, or wider state limits."
