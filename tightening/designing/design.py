"""`design`: from a plant to a proved tube, by `auto` or by one method."""

import warnings
from functools import partial

from numpy.typing import ArrayLike

from tightening.designing.catalogue import AUTO
from tightening.designing.options import Options, checked_options
from tightening.errors import GuaranteeWarning, NoTubeError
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
    shape: ArrayLike | None = None,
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
    shape: the proportions of the tightenings, one per facet; by default those of the facets' distances.

    A method ignores the options that it has no use for. Raises NoTubeError if there is no tube that fits in X.
    """
    from tightening.auto import automatic_tube  # imported on use, to keep the online path light

    options = checked_options(system, risk, facet_risks, method, degree, stages, mission, rates, solver, jobs, shape)
    return warned(automatic_tube(system, options) if method == AUTO else _by_one_method(system, options))


def _by_one_method(system: System, options: Options) -> Tube:
    from tightening.designing.excess_uncertainty import explain_excess
    from tightening.designing.one_method import proved_tube, unproved_split

    try:
        return proved_tube(system, options)
    except NoTubeError as error:
        # Only the split is quick enough to be tried at many sizes of the uncertainty.
        if options.method != "split" or not (cause := explain_excess(system, partial(unproved_split, options=options))):
            raise
        raise NoTubeError(f"{cause}{error}", error.rho) from None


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
