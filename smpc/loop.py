"""The control law, for one run or for many with a row each: estimate, plan, guard, clip, and move z on."""

from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from smpc.planners import guard_planner, planners
from smpc.qp.nominal import Nominal
from smpc.ranges import Ranges, clipped
from smpc.solving.batch import solve_many
from smpc.solving.planner import Planner, Solution
from smpc.starts import disturbance_at_rest, rests_unstated, starting_state
from smpc.timetable import Outlook
from tightening import InfeasibleError
from tightening.common.arrays import Array, Mask

LOAD_GAIN = 0.1  # the share of each innovation that enters the estimate of their mean
SAME, NEARLY_SAME = 1e-9, 1e-3  # of an input's range, between the wished and the guard's first input
REFINEMENTS = 4


class Memory(NamedTuple):
    """All that is carried to step `k`. At step 0, `z` is what is known of the start before its measurement.

    `u`, `v`, `error` and `solution` are those of the step before. `load` is the mean of the innovations so far. If the
    plant `rests`, the first known disturbance has moved its start too.
    """

    k: int
    z: Array
    u: Array
    v: Array
    error: Array
    load: Array
    solution: Solution | None = None
    rests: bool = False


@dataclass(slots=True)
class Step:
    """What one step began from, what it saw and what it leaves. `surprise` is e, or the innovation with a sensor."""

    before: Memory
    outlook: Outlook
    wanted: Array | None
    memory: Memory
    z: Array
    estimate: Array
    surprise: Array
    is_admissible: Any  # whether v is one that the certificates cover
    first_innovation: Array | None  # of a sensor at step 0, against the start as it was known before


class Loop:
    promises = True  # a baseline may replace the planners, and then z means nothing

    def __init__(self, nominal: Nominal) -> None:
        self.nominal, self.tube, self.settings = nominal, nominal.tube, nominal.settings
        self.system, self._sensor = self.tube.system, self.tube.system.sensor
        self._A, self._B, self._K = (np.array(one.T) for one in (self.system.A, self.system.B, self.system.K))
        self.ranges = Ranges(self.system.actuator, self.settings.borrow)
        self._remembers, self._estimates_load = nominal.extra > 0, nominal.offsets.size > 0
        self._only_measures = self._sensor is None and not self._estimates_load
        self._adds_states = self._sensor is None and self.system.extension.added > 0
        self._guard: Planner | None = None
        self.set_up_planners()

    def set_up_planners(self) -> None:
        """`wisher` has the cost, and `keeper` carries the guarantee."""
        self.wisher, self.keeper = planners(self.nominal)

    def with_fresh_solvers(self) -> Self:
        """A copy whose results cannot depend on what this one has solved."""
        fresh = copy(self)
        fresh.wisher = copy(self.wisher)
        fresh.keeper = fresh.wisher if self.wisher is self.keeper else copy(self.keeper)
        fresh._guard = copy(self._guard)
        return fresh

    @property
    def guard(self) -> Planner:
        """A controller that does not borrow needs one only for inputs from outside."""
        if self.wisher is not self.keeper:
            return self.keeper
        if self._guard is None:
            self._guard = guard_planner(self.keeper.tail, self.keeper.horizon)
        return self._guard

    def start(self, x0: ArrayLike | None, u0: Array) -> Memory:
        """With a sensor, x0 is the stated start. Without one, the first measurement takes its place."""
        system = self.system
        out_of_reach = (u0 + system.dv_max <= system.v_min) | (u0 + system.dv_min >= system.v_max)
        if out_of_reach.any():
            j = int(out_of_reach.argmax())
            raise InfeasibleError(
                f"From u0 = {u0[j]:g}, input {system.input_names[j]} cannot reach its nominal range "
                f"[{system.v_min[j]:g}, {system.v_max[j]:g}] in one nominal move. Widen that range, or start nearer."
            )
        z, error, load = starting_state(system, x0, u0), np.zeros(system.n), np.zeros(self.nominal.offsets.size)
        return Memory(k=0, z=z, u=u0, v=u0, error=error, load=load, rests=rests_unstated(system, x0))

    def waited(self, last: Memory) -> Memory:
        """After a sample that passes before the run has begun. The input is held, and enters the delay lines."""
        system = self.system
        u = np.clip(last.u, system.u_min, system.u_max)
        following = system.A @ last.z + system.B @ u + system.dynamics.drift
        return last._replace(z=np.where(np.array(system.extension.owners) >= 0, following, last.z), u=u, v=u)

    def can_start(self, x0: Array, u0: Array, outlook: Outlook) -> bool:
        """Whether a plan meets every limit from z = x0."""
        last = self.start(x0, u0)
        if self.wisher is self.keeper:
            return self.keeper.can_start(outlook, self._tracking_head(last, x0, last.error, last.load))
        least, greatest = self.ranges.admissible(0 * u0, u0, u0)
        centre = self._first_centre(x0, outlook)
        return self.guard.can_start(
            outlook, (*self._chi(last, x0), least, greatest, clipped(u0, least, greatest), centre)
        )

    def step(self, last: Memory, measured: Array | None, outlook: Outlook, wanted: Array | None = None) -> Step:
        """`measured` is None if it was lost. `wanted` is an input from outside, in place of the controller's own."""
        if self._adds_states and measured is not None:
            measured = self._with_added_states(last, measured)
        z, first_innovation = last.z, None
        if last.k == 0 and measured is not None:
            z, first_innovation = self._first_state(last, measured, outlook)
        if self._only_measures and measured is not None:
            x, innovation, load = measured, measured, last.load
        elif first_innovation is not None and self.system.first_gain is not None:  # z has taken in the reading
            x, innovation, load = z, 0 * first_innovation, last.load
        else:
            x, innovation, load = self._estimated(last, z, measured)
        e = x - z
        feedback = e.dot(self._K)
        least, greatest = allowed = self.ranges.admissible(feedback, last.u, last.v)
        if wanted is None:
            v, solution = self.planned(last, z, e, load, allowed, outlook)
            u = self.ranges.applied(v + feedback, last.u)
        else:
            u, v, solution = self._filtered(last, z, feedback, allowed, outlook, wanted)
        memory = Memory(last.k + 1, solution.unforced + v.dot(self._B), u, v, e, load, solution)
        # v is clipped to its range, so it is admissible unless that is empty, as only a limit on its moves can make it.
        is_admissible = not self._remembers or (least <= greatest).all(axis=-1)
        surprise = e if self._sensor is None else innovation
        return Step(last, outlook, wanted, memory, z, x, surprise, is_admissible, first_innovation)

    def planned(
        self, last: Memory, z: Array, e: Array, load: Array, allowed: tuple[Array, Array], outlook: Outlook
    ) -> tuple[Array, Solution]:
        """v, held to its range whatever the solvers return, and the plan behind it."""
        solution, (least, greatest) = self.wish(last, z, e, load, outlook), allowed
        if self.wisher is not self.keeper:
            solution = self._guarded(last, z, allowed, clipped(solution.input, least, greatest), outlook)
        return clipped(solution.input, least, greatest), solution

    def wish(self, last: Memory, z: Array, e: Array, load: Array, outlook: Outlook) -> Solution:
        before = last.solution if self.wisher is self.keeper else None
        head = self._tracking_head(last, z, e, load)
        if z.ndim == 1:
            return self.wisher.solve(last.k, outlook, head, before)
        return solve_many(self.wisher, last.k, outlook, head, before)

    def exactly_guarded(
        self, last: Memory, z: Array, allowed: tuple[Array, Array], wished: Array, outlook: Outlook, near: Array | None
    ) -> tuple[Solution, Mask]:
        """The guard's plan, and where its first input is the wished one.

        Its pull towards the decisions `near` leaves a slight bias, which solving again about the answer removes.
        """
        sizes = self.system.scales.input_ranges
        for _ in range(REFINEMENTS):
            solution = self._guarded(last, z, allowed, wished, outlook, near)
            near, miss = solution.decisions, np.abs(solution.input - wished) / sizes
            if not ((miss > SAME) & (miss < NEARLY_SAME)).any():
                break
        return solution, miss <= SAME

    def differs(self, u: Array, wanted: Array) -> Any:
        """Whether an input is another than the wanted one, by more than rounding."""
        return (np.abs(u - wanted) > SAME * self.system.scales.input_ranges).any(axis=-1)

    def _filtered(
        self, last: Memory, z: Array, feedback: Array, allowed: tuple[Array, Array], outlook: Outlook, wanted: Array
    ) -> tuple[Array, Array, Solution]:
        wanted = self.ranges.applied(wanted, last.u)
        wished = clipped(wanted - feedback, *allowed)
        solution, is_kept = self.exactly_guarded(last, z, allowed, wished, outlook, None)
        v = np.where(is_kept, wished, clipped(solution.input, *allowed))
        return np.where(v == wanted - feedback, wanted, self.ranges.applied(v + feedback, last.u)), v, solution

    def _guarded(
        self,
        last: Memory,
        z: Array,
        allowed: tuple[Array, Array],
        wished: Array,
        outlook: Outlook,
        near: Array | None = None,
    ) -> Solution:
        """Staying near the last plan means that most steps need no solve: it serves after the new first input."""
        before = last.solution
        if near is None:
            near = self._first_centre(z, outlook) if before is None else before.qp.shifted(before.decisions)
        ends = allowed if allowed[0].shape == wished.shape else np.broadcast_arrays(*allowed, wished)[:2]
        solve = Planner.solve if z.ndim == 1 else solve_many
        return solve(self.guard, last.k, outlook, (*self._chi(last, z), *ends, wished, near), before)

    def _first_centre(self, z: Array, outlook: Outlook) -> Array:
        """The terminal feedback alone, about the steady state nearest to z."""
        qp, m = self.guard.posed(0, outlook).qp, self.system.m
        centre = np.zeros((*z.shape[:-1], qp.size))
        centre[..., qp.horizon * m : qp.horizon * m + m] = self.nominal.nearest_theta(z)
        return centre

    def _first_state(self, last: Memory, measured: Array, outlook: Outlook) -> tuple[Array, Array | None]:
        """z₀, and how far a sensor's reading is from what was known of the start."""
        system, sensor, known = self.system, self._sensor, last.z
        if sensor is None:
            return np.array(measured), None
        if last.rests:
            known = known + disturbance_at_rest(system) @ outlook.timetable.d.window(outlook.k, 1)[0]
        innovation = measured - known @ sensor.C.T - sensor.noise.mean
        return known if system.first_gain is None else known + innovation @ system.first_gain.T, innovation

    def _estimated(self, last: Memory, z: Array, measured: Array | None) -> tuple[Array, Array, Array]:
        """The state's estimate, the innovation, and the new mean of those. A lost sample is taken to be as expected."""
        sensor = self._sensor
        prior = self._prior(last, z)
        if measured is None:
            innovation = last.load if self._estimates_load else np.zeros(len(z) if sensor is None else len(sensor.C))
        else:
            innovation = measured - (prior if sensor is None else prior.dot(sensor.C.T) + sensor.noise.mean)
        load = last.load + LOAD_GAIN * (innovation - last.load) if self._estimates_load else last.load
        if sensor is None:
            return prior + innovation if measured is None else measured, innovation, load
        return prior + innovation.dot(sensor.L.T), innovation, load

    def _prior(self, last: Memory, z: Array) -> Array:
        return z + last.error.dot(self._A) + (last.u - last.v).dot(self._B)

    def _with_added_states(self, last: Memory, measured: Array) -> Array:
        """No noise reaches them, so they follow from the inputs that were applied and the states that were seen."""
        whole = self._prior(last, last.z)
        return np.concatenate([measured, whole[..., measured.shape[-1] :]], axis=-1)

    def _chi(self, last: Memory, z: Array) -> tuple[Array, ...]:
        return (z, last.v) if self._remembers else (z,)

    def _tracking_head(self, last: Memory, z: Array, e: Array, load: Array) -> tuple[Array, ...]:
        head = (z, last.v, e, last.u - last.v) if self._remembers else (z, e)
        return (*head, load) if self._estimates_load else head
