"""The QPs of one controller: a single tracking QP, or a wish and a guard."""

from functools import partial

from smpc.qp.guard import GuardQp
from smpc.qp.nominal import Nominal
from smpc.qp.size import check_size
from smpc.qp.tail import Tail
from smpc.qp.tracking import TrackingQp
from smpc.qp.wish import WishQp
from smpc.solving.diagnosis import SOFT_HINT
from smpc.solving.planner import Planner
from tightening import InfeasibleError

GUARD_STEPS, GUARD_DECISIONS = 20, 40  # a guard looks further than a shorter horizon, as far as is this cheap


def planners(nominal: Nominal) -> tuple[Planner, Planner]:
    """The planner that has the cost, and the one that carries the guarantee. Without borrowing they are the same."""
    system, settings = nominal.tube.system, nominal.settings
    check_size(system, settings)
    _check_possible(nominal)
    tail = Tail.with_terminal_set(nominal, for_guard=settings.borrow)
    if not settings.borrow:
        only = Planner(tail, TrackingQp, settings.horizon)
        return only, only
    cheap = 0 if nominal.must_end else min(GUARD_STEPS, GUARD_DECISIONS // system.m)
    return Planner(Tail(nominal), WishQp, settings.horizon), guard_planner(tail, max(settings.horizon, cheap))


def guard_planner(tail: Tail, horizon: int) -> Planner:
    return Planner(tail, partial(GuardQp, usual=horizon), horizon)


def _check_possible(nominal: Nominal) -> None:
    mission, settings = nominal.tube.mission, nominal.settings
    if not nominal.tube.tightened().has_interior():
        raise InfeasibleError(
            "This tube leaves Z_inf empty, so no controller can keep its promise. Design a smaller one."
        )
    if nominal.must_end and not settings.soft and (mission is None or mission > settings.horizon):
        task = "set a mission no longer than the horizon" if mission is None else f"use a horizon of {mission}"
        raise InfeasibleError(
            "No steady state lies inside Z_inf with a nominal input inside [v_min, v_max], so the plant cannot "
            f"stay within its limits. Widen the nominal input range or the state limits, or raise the risk. For a "
            f"task that ends, {task}. {SOFT_HINT}"
        )
