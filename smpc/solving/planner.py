"""Which QP a step poses, and what it does when the quick way finds no plan."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from smpc.qp.bounds import BACK_OFF
from smpc.qp.condensed import CondensedQp, Kind
from smpc.qp.feasibility import all_room, nearest_plan, plan_within
from smpc.qp.size import longest_horizon
from smpc.qp.tail import Tail
from smpc.solving.diagnosis import Posing, infeasibility
from smpc.solving.projection import Projection, Status
from smpc.timetable import Outlook, View
from tightening.common import limits
from tightening.common.arrays import Array

REMEMBERED = 256  # nearest plans
MOST_DECISIONS = 400  # in a QP that looks further than the horizon

Statement = Callable[[Tail, Kind, int], CondensedQp]
Built = dict[tuple[Kind, int], CondensedQp]


@dataclass(slots=True)
class Solution:
    """Of one run, or of many with a row each.

    `lasting` says that the plan, and the terminal feedback after it, keep every limit for as long as `view` continues.
    """

    qp: CondensedQp
    parameters: Array
    decisions: Array
    input: Array
    unforced: Array
    status: Any
    lasting: Any
    view: View | None = None


class Answer(NamedTuple):
    decisions: Array
    status: Status
    lasting: bool


class Planner:
    """It remembers only what speeds it up: a step's result depends on its arguments alone, to solver tolerance."""

    def __init__(self, tail: Tail, statement: Statement, horizon: int, built: Built | None = None) -> None:
        self.tail, self.horizon, self._statement, self._built = tail, horizon, statement, {} if built is None else built
        self._projections: dict[tuple[Kind, int], Projection] = {}
        self._nearest: dict[bytes, Array | None] = {}
        nominal, mission = tail.nominal, tail.nominal.tube.mission
        self._ends_from = np.inf if mission is None else mission - horizon
        self._usual = None if nominal.must_end else self._projection("usual", horizon)

    def __reduce__(self) -> tuple[type["Planner"], tuple[Tail, Statement, int, Built]]:
        """The solvers' workspaces cannot be copied, so a copy sets up its own."""
        return Planner, (self.tail, self._statement, self.horizon, self._built)

    def posed(self, k: int, outlook: Outlook) -> Projection:
        """The problem that step k tries first."""
        if outlook.is_scheduled:
            return self._projection("scheduled", self.horizon)
        return self._usual or self._projection("ending" if k >= self._ends_from else "usual", self.horizon)

    def solve(self, k: int, outlook: Outlook, head: Sequence[Array], last: Solution | None) -> Solution:
        """`head` holds χ and the QP's own parameters."""
        posed = self.posed(k, outlook)
        qp = posed.qp
        data, _, h = view = outlook.view(qp.layout)
        parameters = np.concatenate((*head, data))
        vector = posed.at_optimum(parameters, k, h)
        is_kept = last is not None and last.lasting and view.continues(last.view)
        assured = is_kept or not posed.can_be_blocked
        solved = posed.quick(vector) if assured or not posed.is_blocked(k, h, parameters) else None
        status, lasting = "affine", True
        if solved is None:
            before = None if last is None else Answer(last.decisions, last.status, is_kept)
            decisions, status, lasting = self.slowly(posed, k, outlook, parameters, before)
            posed.adopt(solved := vector, decisions, parameters)
        decisions, first_input, unforced = solved[posed.decisions], solved[posed.input], solved[posed.unforced]
        return Solution(qp, parameters, decisions, first_input, unforced, status, lasting, view)

    def can_start(self, outlook: Outlook, head: Sequence[Array]) -> bool:
        """Whether the hard problem has a plan at step 0."""
        posings = (self._posing(one, 0, outlook, np.concatenate(head)) for one in self._problems(0, outlook))
        return any(one.problem.is_feasible(one.room) for one in posings)

    def slowly(self, posed: Projection, k: int, outlook: Outlook, parameters: Array, last: Answer | None) -> Answer:
        """The plan, in the decisions of `posed`."""
        qp, (data, _, h), soft = posed.qp, outlook.view(posed.qp.layout), self.tail.nominal.settings.soft
        optimum = qp.optimum @ parameters
        if qp.is_optional:
            room = qp.sides(k, h) + qp.room @ parameters
            plan, status = posed.careful(optimum, room, np.zeros(qp.size), is_feasible=False)
            return Answer(qp.to_decisions @ (optimum if status == "fallback" else plan), status, False)
        if last is not None and last.lasting:
            room, safe = qp.sides(k, h) + qp.room @ parameters, qp.from_decisions @ qp.shifted(last.decisions)
            plan, status = posed.careful(optimum, room, safe, is_feasible=self.tail.is_invariant)
            return Answer(qp.to_decisions @ plan, status, True)

        head, tried = parameters[: -len(data)], []
        for problem in self._problems(k, outlook):
            tried.append(one := self._posing(problem, k, outlook, head))
            if (found := problem.attempt(one.parameters, one.room)) is not None:
                return Answer(_as_decisions(found, one, qp, parameters), "affine", lasting=problem is posed)
            if not problem.is_refuted:
                break
        for problem in self._problems(k, outlook):  # DAQP's word is not enough to give up on
            tried.append(one := self._posing(problem, k, outlook, head))
            safe = plan_within(problem.qp, one.room, problem.qp.movable if soft else True)
            if safe is not None:
                plan, status = problem.careful(problem.qp.optimum @ one.parameters, one.room[problem.qp.movable], safe)
                return Answer(_as_decisions(plan, one, qp, parameters), status, lasting=problem is posed)
        if not soft:
            longer = (self._projection(qp.kind, horizon) for horizon in self._longer_horizons(limits.HORIZON))
            raise infeasibility(tried[-1], (self._posing(one, k, outlook, head) for one in longer), k, outlook)

        one = next(one for one in reversed(tried) if one.problem.qp.horizon == qp.horizon)
        nearest = self._nearest_plan(one.problem.qp, one.room)
        if nearest is None:  # the linear program failed; any input in range will do
            return Answer(qp.to_decisions @ optimum if last is None else qp.shifted(last.decisions), "fallback", False)
        room = np.maximum(one.room[one.problem.qp.movable], one.problem.G @ nearest) + BACK_OFF / 4
        plan, status = one.problem.careful(one.problem.qp.optimum @ one.parameters, room, nearest)
        return Answer(_as_decisions(plan, one, qp, parameters), status, lasting=False)

    def _problems(self, k: int, outlook: Outlook) -> Iterator[Projection]:
        """The usual problem, and then what may serve if that has no plan.

        Its terminal set takes the horizon's last row to last for ever, so where the tables go on, they are followed
        further. What lies beyond the mission is kept if it can be, so that a controller that runs on is still safe.
        """
        yield (posed := self.posed(k, outlook))
        if posed.qp.kind == "ending":
            return
        furthest = self.horizon
        for furthest in self._longer_horizons(outlook.known_steps):
            yield self._projection(posed.qp.kind, furthest)
        if k >= self._ends_from:
            yield self._projection("ending", self.horizon)
        elif furthest < outlook.known_steps:
            yield self._projection("ending", furthest)

    def _longer_horizons(self, needed: int) -> Iterator[int]:
        system, settings, horizon = self.tail.nominal.tube.system, self.tail.nominal.settings, self.horizon
        longest = min(MOST_DECISIONS // system.m, longest_horizon(system, settings) // 4)
        while horizon < min(needed, longest):
            yield (horizon := min(2 * horizon, longest))

    def _posing(self, problem: Projection, k: int, outlook: Outlook, head: Array) -> Posing:
        data, _, h = outlook.view(problem.qp.layout)
        parameters = np.append(head, data)
        return Posing(problem, parameters, h, all_room(problem.qp, k, h, parameters))

    def _nearest_plan(self, qp: CondensedQp, room: Array) -> Array | None:
        """Runs that steer back at full effort all have the same z, and share one linear program."""
        key = np.round(np.minimum(room, 1e9), 8).tobytes()
        if key not in self._nearest:
            if len(self._nearest) >= REMEMBERED:
                self._nearest.clear()
            self._nearest[key] = nearest_plan(qp, room)
        return self._nearest[key]

    def _projection(self, kind: Kind, horizon: int) -> Projection:
        if (kind, horizon) not in self._projections:
            if (kind, horizon) not in self._built:
                self._built[kind, horizon] = self._statement(self.tail, kind, horizon)
            self._projections[kind, horizon] = Projection(self._built[kind, horizon])
        return self._projections[kind, horizon]


def _as_decisions(plan: Array, solved: Posing, into: CondensedQp, parameters: Array) -> Array:
    """From ξ of one QP to the decisions of another, whose horizon may be shorter."""
    qp = solved.problem.qp
    decisions = qp.to_decisions @ plan
    if qp.horizon == into.horizon:
        return decisions
    inputs = qp.inputs @ np.append(decisions, solved.parameters)
    return into.decisions_for(inputs, decisions[inputs.size :], parameters)
