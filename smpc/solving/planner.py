"""Which QP a step poses, and what it does when the quick way finds no plan."""

from typing import NamedTuple

import numpy as np

from smpc.qp.bounds import BACK_OFF
from smpc.qp.condensed import Kind, TrackingQp
from smpc.qp.feasibility import all_room, nearest_plan, obstacle, plan_within
from smpc.qp.nominal import Nominal
from smpc.solving.projection import Projection, Status
from tightening import InfeasibleError
from tightening.common.arrays import Array

SOFT_HINT = "With soft = true, the controller steers back instead of stopping."
REMEMBERED = 256  # nearest plans


class Answer(NamedTuple):
    """`lasting` says that the plan, shifted, will be feasible at the next step too."""

    plan: Array
    status: Status
    lasting: bool


class Planner:
    """It remembers only what speeds it up: a step's result depends on its arguments alone, to solver tolerance."""

    def __init__(self, nominal: Nominal, qps: dict[Kind, TrackingQp] | None = None) -> None:
        self.nominal, self.qps = nominal, {} if qps is None else qps
        self._projections: dict[Kind, Projection] = {}
        self._nearest: dict[bytes, Array | None] = {}
        tube, settings = nominal.tube, nominal.settings
        self._ends_from = np.inf if tube.mission is None else tube.mission - settings.horizon
        self._disturbed = bool(tube.system.E.size)
        self._is_steady = nominal.can_settle and not (settings.preview or self._disturbed)
        self._check_possible()
        self.posed(0, None)

    def __reduce__(self) -> tuple[type["Planner"], tuple[Nominal, dict[Kind, TrackingQp]]]:
        """The solvers' workspaces cannot be copied, so a copy sets up its own."""
        return Planner, (self.nominal, self.qps)

    def posed(self, k: int, h: Array | None) -> Projection:
        """The problem that step k tries first."""
        if h is None and self._is_steady:
            return self._projection("steady")
        hopeless = h is None and not (self.nominal.can_settle or self._disturbed)
        return self._projection("ending" if hopeless and k >= self._ends_from else "timed")

    def can_start(self, parameters: Array) -> bool:
        """Whether the hard problem has a plan at step 0."""
        problems = self._problems(self.posed(0, None), 0)
        return any(one.is_feasible(all_room(one.qp, 0, None, parameters)) for one in problems)

    def slowly(
        self, posed: Projection, k: int, h: Array | None, parameters: Array, last: Array | None, lasting: bool
    ) -> Answer:
        """The plan, as ξ of `posed`. `last` holds the decisions of the step before."""
        qp, soft = posed.qp, self.nominal.settings.soft
        if last is not None and lasting and qp.kind == "steady":
            room = qp.sides(k) + qp.room @ parameters
            return Answer(*posed.careful(qp.optimum @ parameters, room, qp.shifted(last)), True)

        for problem in self._problems(posed, k):
            room = all_room(problem.qp, k, h, parameters)
            safe = plan_within(problem.qp, room, problem.qp.movable if soft else True)
            if safe is not None:
                return self._answer(posed, problem, parameters, room[problem.qp.movable], safe, problem is posed)
        if not soft:
            z = np.array2string(parameters[: qp.tube.system.n], precision=4, separator=", ")
            where = f"At step {k}, the nominal state z = {z}" if k else f"The start x = {z}"
            raise InfeasibleError(f"{where} is infeasible: {obstacle(problem.qp, k, h, room)} {SOFT_HINT}")

        nearest = self._nearest_plan(problem.qp, room)
        if nearest is None:  # the linear program failed; any input in range will do
            return Answer(qp.optimum @ parameters if last is None else qp.shifted(last), "fallback", False)
        room = np.maximum(room[problem.qp.movable], problem.G @ nearest) + BACK_OFF / 4
        return self._answer(posed, problem, parameters, room, nearest, False)

    def _answer(
        self, posed: Projection, solved: Projection, parameters: Array, room: Array, safe: Array, lasting: bool
    ) -> Answer:
        plan, status = solved.careful(solved.qp.optimum @ parameters, room, safe)
        plan = plan if solved is posed else posed.qp.from_decisions @ solved.qp.to_decisions @ plan
        return Answer(plan, status, lasting)

    def _problems(self, posed: Projection, k: int) -> list[Projection]:
        """What lies beyond the mission is kept if it can be, so that a controller that runs on is still safe."""
        return [posed, self._projection("ending")] if k >= self._ends_from and posed.qp.kind != "ending" else [posed]

    def _nearest_plan(self, qp: TrackingQp, room: Array) -> Array | None:
        """Runs that steer back at full effort all have the same z, and share one linear program."""
        key = np.round(np.minimum(room, 1e9), 8).tobytes()
        if key not in self._nearest:
            if len(self._nearest) >= REMEMBERED:
                self._nearest.clear()
            self._nearest[key] = nearest_plan(qp, room)
        return self._nearest[key]

    def _projection(self, kind: Kind) -> Projection:
        if kind not in self._projections:
            if kind not in self.qps:
                self.qps[kind] = TrackingQp(self.nominal, kind)
            self._projections[kind] = Projection(self.qps[kind])
        return self._projections[kind]

    def _check_possible(self) -> None:
        nominal, mission = self.nominal, self.nominal.tube.mission
        if not nominal.tube.tightened().has_interior():
            raise InfeasibleError(
                "This tube leaves Z_inf empty, so no controller can keep its promise. Design a smaller one."
            )
        if not (nominal.can_settle or nominal.settings.soft or self._disturbed or self._ends_from <= 0):
            task = "set a mission no longer than the horizon" if mission is None else f"use a horizon of {mission}"
            raise InfeasibleError(
                "No steady state lies inside Z_inf with a nominal input inside [v_min, v_max], so the plant cannot "
                f"stay within its limits. Widen the nominal input range or the state limits, or raise the risk. For a "
                f"task that ends, {task}. {SOFT_HINT}"
            )
