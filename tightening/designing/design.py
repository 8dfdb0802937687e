"""The entry points: from a plant to a proved tube, and from a tightening to its proved risk."""

import warnings
from contextlib import suppress
from dataclasses import replace
from importlib import import_module

import numpy as np
from numpy.typing import ArrayLike

from tightening.common.arrays import Array, vector
from tightening.designing.catalogue import AUTO
from tightening.designing.options import Options, checked_options
from tightening.errors import GuaranteeWarning, InputError, NoTubeError
from tightening.model.polytope import Polytope
from tightening.model.steady import can_settle
from tightening.model.system import System
from tightening.tube.tube import Tube


def design(
    system: System,
    risk: float | None = None,
    *,
    method: str = "cascade",
    degree: int | None = None,
    stages: int | None = None,
    mission: int | None = None,
    rates: ArrayLike | None = None,
    solver: str | None = None,
    jobs: int = 1,
    facet_risks: ArrayLike | None = None,
) -> Tube:
    """Find a tube that holds the error with probability 1 − risk at every step, and prove it exactly.

    method: "auto" chooses whatever was left out of K, the nominal range, the mission and the degree, and then the
        method. The others are "cascade", "split", "alternating" (the paper's), "ellipsoid" and "linear" (no guarantee).
    degree: of the polynomials; by default 4 where the problem's size allows, else 2.
    stages: the number of functions in the cascade; by default chosen from the plant.
    mission: certify steps 0 … mission only. Integrating, unstable and very slow plants need it.
    rates: values of λ to try in place of the search, for "alternating" and "ellipsoid".
    solver: the name of a CVXPY solver to use in place of the default.
    jobs: the number of workers, or -1 for every core. The result does not depend on it.
    facet_risks: a risk for each facet of X, in place of the joint `risk`.

    A method ignores the options that it has no use for. Raises NoTubeError if there is no tube that fits in X.
    """
    from tightening.auto import automatic_tube  # imported on use, to keep the online path light
    from tightening.designing.one_method import proved_tube

    options = checked_options(system, risk, facet_risks, method, degree, stages, mission, rates, solver, jobs)
    return warned(automatic_tube(system, options) if method == AUTO else proved_tube(system, options))


def warned(tube: Tube) -> Tube:
    """The tube, with a warning if no controller could keep to it."""
    if not tube.system.E.size and not can_settle(tube.system, tube.delta[-1]):
        how_long = (
            "for long" if tube.mission is None else f"beyond the {tube.mission} steps of the mission, if that long"
        )
        warnings.warn(
            "No steady state lies inside Z_inf with a nominal input inside [v_min, v_max], so z cannot stay in Z_k "
            f"{how_long}, and the guarantee holds only while it does. Widen the input range or the state limits.",
            GuaranteeWarning,
            stacklevel=3,
        )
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
    options = checked_options(system, 0.2, degree=degree, stages=stages, mission=mission, solver=solver)
    if not len(system.states.h):
        raise InputError("There are no state limits, so there is no tightening to certify. Add some.")
    bounds = vector("delta", delta, len(system.states.h))
    if (bounds <= 0).any():
        raise InputError("Every entry of delta must be positive. Give the tightening of each facet, in the order of H.")
    if not Polytope(system.states.H, system.states.h - bounds).has_interior():
        raise NoTubeError(
            "This tightening leaves Z empty, so no controller could keep its promise. Use a smaller delta.",
            float((bounds / system._margins).max()),
        )
    tubes = [_least_risk(system, replace(options, method="split"), bounds)]
    with suppress(*((InputError, NoTubeError) if tubes[0] else ())):  # the cascade may be too large, or not apply
        tubes.append(_least_risk(system, options, bounds))
    if not any(tubes):
        raise NoTubeError(
            "No risk below 1 can be certified for this tightening. Try a larger delta or a higher degree."
        )
    return warned(min(filter(None, tubes), key=lambda tube: tube.risk))


def _least_risk(system: System, options: Options, bounds: Array) -> Tube | None:
    from tightening.designing.one_method import as_tube, first_proved, request_for
    from tightening.methods.interface import Request

    least_risk = import_module(f"tightening.methods.{options.method}").least_risk

    def attempt(request: Request) -> Tube | None:
        found = least_risk(request)
        if found and found[0] < 0.01:  # solve again, scaled for the risk that it turned out to be
            found = min(found, least_risk(replace(request, risk=found[0])) or found, key=lambda pair: pair[0])
        if found is None:
            return None
        rows = np.array([bounds * (request.first_step == 0), bounds])
        return as_tube(system, replace(options, risk=found[0]), replace(found[1], delta=rows))

    return first_proved(attempt, replace(request_for(system, options), shape=bounds), keep_unverified=False)
