"""The cascade is tried where it applies and is affordable. It is skipped where the split is nearly exact."""

import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from tightening.auto.search import Search
from tightening.auto.tuning import Setting
from tightening.errors import NoTubeError, TooLargeError
from tightening.methods.polynomial import size
from tightening.methods.split.noises import WITH_SERIES
from tightening.model.linear import covariance_after, deviations, is_schur
from tightening.model.polytope import leaves_room
from tightening.model.pushes import worst_with_feedback
from tightening.tube.tube import Tube

NEARLY_EXACT = 1.1  # times the ρ without saturation: the cascade's moments cannot get below that
REGION_WORK = 5  # a mission's cascade also searches its region,
LONGEST_REGIONAL = 10_000  # and past this many steps its solver's accuracy runs out
TOLERABLE = 2e6  # the size of a cascade's program, in Hessian entries, that takes under a minute


def degrees(search: Search) -> list[int]:
    """The user's or the cascade's default; and 6 too for the smallest plants."""
    model, options = search.request.model, search.options
    if options.degree is not None:
        return [options.degree]
    usual = min(size.automatic_degree(model, "sector", options.stages), model.highest_moment // 2 * 2)
    is_quick = size.hessian_entries(model, "sector", 6, options.stages) <= size.QUICK_ENTRIES
    return [usual, 6] if is_quick and model.highest_moment >= 6 else [usual]


def cascade_tube(search: Search, setting: Setting, degree: int, affordable: float = TOLERABLE) -> Tube | None:
    model = setting.model
    is_regional = setting.mission is not None and (model.reserve.any() or not is_schur(model.A))
    work = size.hessian_entries(model, "sector", degree, search.options.stages) * (REGION_WORK if is_regional else 1)
    if model.actuator.limits_rate or work > affordable or (is_regional and (setting.mission or 0) > LONGEST_REGIONAL):
        return None
    if model.has_corners or _is_overwhelmed(search, setting) or _is_nearly_exact(search, setting):
        return None
    with suppress(NoTubeError, TooLargeError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return search.proved(setting, "cascade", degree)
    return None


def _is_overwhelmed(search: Search, setting: Setting) -> bool:
    """Whether the uncertainty alone fills X, or takes more than the reserve of a plant that then runs away."""
    model, states = setting.model, search.system.states
    if model.uncertainty is None:
        return False
    facets, feedback = worst_with_feedback(model.loop, model.H, model.K, model.floats.pushes, setting.mission)
    runs_away = not is_schur(model.A) and (feedback.sum(axis=0) > model.actuator.reserves).any(axis=0).all()
    return bool(runs_away) or not leaves_room(states, facets.sum(axis=0))


def _is_nearly_exact(search: Search, setting: Setting) -> bool:
    """Against Gaussian noise of the same covariance, or against the noise itself where a series gives its tails.

    The split's bound on an uncertainty is its worst case, and the cascade's is far wider. So then any noise counts.
    """
    model, request = setting.model, search.request
    spreads = deviations(model.H, covariance_after(model.loop, model.W, setting.mission)) / request.shape
    if ndtr(-setting.rho / NEARLY_EXACT / np.maximum(spreads, 1e-100)).sum() >= request.risk:
        return True
    has_series = all(source.noise.kind in WITH_SERIES for source in model.floats.sources)
    if np.isinf(setting.rho) or not (has_series or model.uncertainty):
        return False
    unlimited = model.actuator._replace(u_min=np.full(model.m, -np.inf), u_max=np.full(model.m, np.inf))
    floor = search.tuner.rated(replace(model, actuator=unlimited), setting.mission, setting.share)
    return setting.rho <= NEARLY_EXACT * floor.rho
