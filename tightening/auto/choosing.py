"""The stages of `auto`, in order. The docs' page on `auto` states their rules."""

from dataclasses import replace
from functools import partial

import numpy as np

from tightening.auto.candidates import Candidate, candidates
from tightening.auto.finishing import proved
from tightening.auto.lengthening import lengthened
from tightening.auto.missions import Mission, worthwhile_missions
from tightening.auto.reserves import room_for_reserve
from tightening.auto.search import Search
from tightening.auto.sharing import with_shared_risk
from tightening.auto.task import Task
from tightening.auto.unlimited import tube_without_limits
from tightening.common.display import progress
from tightening.common.parallel import one_blas_thread
from tightening.designing.excess_uncertainty import explain_excess
from tightening.designing.one_method import UNPROVED
from tightening.designing.options import Options
from tightening.errors import NoTubeError
from tightening.model.actuator import NOMINAL_KEYS
from tightening.model.linear import VERY_SLOW, is_schur, spectral_radius
from tightening.model.system import System
from tightening.tube.choices import Trial
from tightening.tube.tube import Tube

BARE_STEPS = 100
RATING_SHARES = (0.3, 0.7, 0.9)  # missions are compared at the first of these reserves that gives a tube


def automatic_tube(system: System, options: Options, task: Task | None = None) -> Tube:
    """Raises NoTubeError if no choice gives a tube that fits in X."""
    task = task or Task(BARE_STEPS, system.u_op[None])
    options = replace(options, borrow=task.borrow is not False and set(NOMINAL_KEYS) <= system.left_out)
    # The inputs that hold the setpoint may lie in the reserve if they can be borrowed for ever.
    is_free = (options.borrow or task.borrow) and is_schur(system.A) and not system.actuator.limits_moves
    with one_blas_thread():
        search = Search(system, options, task, room_for_reserve(system, None if is_free else task.inputs))
        tube = _searched(search) if len(system.states.h) else tube_without_limits(search)
        wider = room_for_reserve(system, None)
        if tube is None and (wider > search.room).any():  # a tube matters more than reaching the setpoint
            search = Search(system, options, task, wider)
            tube = _searched(search)
        if tube is None and search.has_fitted:
            raise NoTubeError(UNPROVED)
        if tube is None:
            cause = explain_excess(system, partial(_with_most_reserve, options=options, task=task))
            raise _failure(system, options, search.smallest, cause)
    return tube


def promise(system: System, options: Options) -> float:
    """A quick estimate of the ρ that `auto` would reach with a modest reserve; inf if it would need the cascade."""
    task = Task(BARE_STEPS, system.u_op[None])
    with one_blas_thread():
        return Search(system, options, task, room_for_reserve(system, task.inputs)).tuner.best(0.3, options.mission).rho


def _searched(search: Search) -> Tube | None:
    """From the longest worthwhile mission at which some reserve can do the task; failing that, any tube."""
    progress("choosing the mission")
    fallback: list[Candidate] = []
    for mission in _missions(search):
        ranked = candidates(search, mission)
        fallback = fallback or ranked
        if ranked and ranked[0].score and (tube := _finished(search, ranked)):
            return tube
    return _finished(search, fallback)


def _finished(search: Search, ranked: list[Candidate]) -> Tube | None:
    """From the first candidate that can be proved."""
    for candidate in ranked:
        shaped, chosen = with_shared_risk(search, candidate)
        if tube := proved(shaped, lengthened(shaped, chosen), is_tailored=shaped is not search):
            trials = sorted((_trial(one, one is candidate) for one in ranked), key=lambda trial: trial.share)
            return tube.with_choices(search.choices(tube.method, tuple(trials), chose_shape=shaped is not search))
    return None


def _trial(candidate: Candidate, chosen: bool) -> Trial:
    cost = (candidate.score and candidate.score.cost) or None
    return Trial(candidate.setting.share, candidate.tube.rho, cost, chosen)


def _missions(search: Search) -> list[Mission]:
    shortest = search.shortest_mission
    if search.options.mission is not None:
        return [shortest]
    for share in RATING_SHARES if search.room.any() else (0.0,):
        if found := worthwhile_missions(partial(search.tuner.rho, share), shortest):
            return found
    return [None, shortest] if spectral_radius(search.system.A) <= VERY_SLOW else [shortest]  # for the cascade


def _with_most_reserve(system: System, options: Options, task: Task) -> Tube | None:
    """About the smallest split tube that any search would find."""
    search = Search(system, options, task, room_for_reserve(system, None))
    return search.unproved_split(search.tuner.best(search.shares[-1], search.shortest_mission))


def _failure(system: System, options: Options, smallest: float, blamed: str) -> NoTubeError:
    given = [key for key in ("K", "v_min", "v_max") if key not in system.left_out]
    given += ["mission"] * bool(options.mission)
    freer = f"leaving {', '.join(given)} to auto, " if given else ""
    remedies = f"Try {freer}a larger risk, wider state or input limits, or fewer steps."
    if smallest < np.inf:
        cause = f"The tube does not fit in X: the smallest found has rho = {smallest:.3g}, which leaves Z_inf empty."
        return NoTubeError(f"{blamed}{cause} {remedies}", smallest)
    why = "the feedback saturates too often"
    why += ", or the corner models are too far apart" if system.error_model.has_corners else ""
    unstable = "" if is_schur(system.A) else "the plant is not stable, and "
    return NoTubeError(f"{blamed}auto found no certificate: {unstable}{why}. {remedies}")
