"""One chunk of runs of the saturated closed loop."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from simulate.study.tally import Tally
from simulate.study.targets import holding_inputs
from simulate.study.true_plant import Differences, TruePlants
from simulate.study.violations import UserLimits
from smpc.coverage import Coverage
from smpc.loop import Loop, Memory
from smpc.timetable import Outlook, Timetable
from smpc.watchdog import Watchdog
from tightening import InputError, Noise
from tightening.common.arrays import LARGEST_NUMBER, Array, numbers, square_root
from tightening.common.parallel import one_blas_thread
from tightening.model.linear import is_schur

WATCHED = 8  # runs of the first chunk; watching all of a large study would only multiply the false alarms
PRESSING = 0.05  # of a facet's error scale: z presses on a tightened limit that is this near
LOST = 100  # error scales between x and z, past which a run of a plant that is not stable has diverged

Policy = Callable[[int, Array], ArrayLike]


@dataclass(frozen=True)
class Scenario:
    loop: Loop
    noise: Noise
    x0: Array
    u0: Array
    timetable: Timetable
    limits: UserLimits
    policy: Policy | None
    differences: Differences
    steps: int
    seed: int
    keep: bool
    watch: bool


@dataclass(frozen=True)
class Chunk:
    """`alarms` are what the controller would have warned of."""

    tally: Tally
    costs: Array
    paths: dict[str, Array]
    alarms: dict[str, str]


def empty_paths(loop: Loop, runs: int, steps: int) -> dict[str, Array]:
    system, n = loop.system, loop.system.extension.shown
    shapes = {"x": (steps + 1, n), "z": (steps + 1, n), "u": (steps, system.m), "v": (steps, system.m)}
    if system.sensor is not None:
        shapes |= {"y": (steps, len(system.sensor.C)), "x_hat": (steps, n)}
    if system.outputs is not None:
        shapes |= dict.fromkeys(("outputs", "nominal_outputs"), (steps, len(system.outputs.names)))
    if loop.settings.offset_free:
        shapes["load"] = steps, system.load_columns.shape[1]
    return {name: np.empty((runs, *shape)) for name, shape in shapes.items()}


def run_chunk(scenario: Scenario, index: int, runs: int) -> Chunk:
    with one_blas_thread():
        return _Runs(scenario, index, runs).finished()


class _Runs:
    def __init__(self, scenario: Scenario, index: int, runs: int) -> None:
        self._scenario, self._runs, self._loop = scenario, runs, scenario.loop.with_fresh_solvers()
        self._system = system = self._loop.system
        self._coverage, self._rng = Coverage(self._loop.nominal), _generator(scenario.seed, index)
        start = self._loop.start(scenario.x0, scenario.u0)
        rows = (np.tile(one, (runs, 1)) for one in (scenario.x0, start.u, start.v, start.error, start.load))
        self._memory, self._outlook = Memory(0, *rows), Outlook(scenario.timetable, 0)  # type: ignore[arg-type]
        self._watchdog = Watchdog(system) if scenario.watch and index == 0 else None
        self._paths = empty_paths(self._loop, runs, scenario.steps) if scenario.keep else {}
        self._tally, self._costs, self._alarms = Tally.empty(system, scenario.steps), np.zeros(runs), dict[str, str]()
        self._is_intact = np.ones(runs, dtype=bool)
        self._near = PRESSING * np.linalg.norm(system.states.H * system.scales.errors, axis=1)
        self._plants = TruePlants(system, scenario.differences, runs, _generator(scenario.seed, index, 1))
        settings = self._loop.settings
        self._u_ref = (
            holding_inputs(system, settings, scenario.timetable, scenario.steps)
            if settings.u_ref is None
            else np.tile(settings.u_ref, (scenario.steps, 1))
        )

    def finished(self) -> Chunk:
        scenario, system = self._scenario, self._system
        x = np.tile(scenario.x0, (self._runs, 1))
        if system.sensor is not None:
            x += self._rng.standard_normal(x.shape) @ square_root(system.sensor.initial_covariance).T
        for k in range(scenario.steps):
            self._count(k, x)
            x = self._step(k, x)
        self._count(scenario.steps, x)
        assert self._memory.z is not None
        if not is_schur(system.A):
            is_lost = (np.abs(x - self._memory.z) > LOST * _usual_errors(self._loop)).any(axis=1)
            self._tally.diverged = int(is_lost.sum())
        return Chunk(self._tally, self._costs / scenario.steps, self._paths, self._alarms)

    def _count(self, k: int, x: Array) -> None:
        coverage, tally, z, (h,) = self._coverage, self._tally, self._memory.z, self._scenario.timetable.limits(k, 1)
        assert z is not None
        inside = coverage.is_inside(z, k, h) | (not self._loop.promises)
        if coverage.has_corner_premise:
            self._is_intact &= coverage.keeps_corner_premise(z)
        tally.violations[k] = np.count_nonzero(self._scenario.limits.broken(x, k))
        tally.uncovered[k] = self._runs - np.count_nonzero(inside & self._is_intact)
        if k and not inside.all() and not self._loop.settings.soft and coverage.is_in_mission(k):
            self._alarms.setdefault("outside", coverage.outside_message(z[inside.argmin()], k, h))
        tally.record_state(k, x, coverage.room(z, k, h) < self._near)
        self._keep(k, x=x, z=z)

    def _step(self, k: int, x: Array) -> Array:
        system, timetable, sensor = self._system, self._scenario.timetable, self._system.sensor
        y = x[:, : system.extension.shown]
        if sensor is not None:
            y = x @ sensor.C.T + sensor.noise.sample(self._rng, self._runs) + self._plants.sensor_bias
        if not timetable.is_constant_from(self._outlook.k):
            self._outlook = Outlook(timetable, k)
        before, wanted = self._memory.u, self._wanted(k, y)
        step = self._loop.step(self._memory, y, self._outlook, wanted)
        _, _, u, v, e, load, solution = self._memory = step.memory
        assert solution is not None
        self._is_intact &= step.is_admissible
        if self._paths:
            self._keep(k, u=u, v=v, y=y, x_hat=step.estimate, load=load @ self._loop.nominal.offsets.load.T)
            if system.outputs is not None:
                self._keep(k, outputs=system.outputs.at(x, u), nominal_outputs=system.outputs.at(step.z, v))

        self._charge(k, x, u, before)
        self._tally.record_input(k, u, v, v + e @ system.K.T - before, solution.status)
        if wanted is not None:
            self._tally.intervened += int(self._loop.differs(u, wanted).sum())
        if self._watchdog and (alarm := self._watchdog.observe(step.surprise[:WATCHED], u[:WATCHED], v[:WATCHED])):
            self._alarms["noise"] = alarm
        x = self._plants.following(k, x, u, timetable.d.window(k, 1)[0])
        x += self._scenario.noise.sample(self._rng, self._runs)
        return np.clip(x, -LARGEST_NUMBER, LARGEST_NUMBER)  # a run that has escaped stays countable

    def _charge(self, k: int, x: Array, u: Array, before: Array) -> None:
        """The quadratic cost of each run, and apart from it the money."""
        settings, timetable, outputs = self._loop.settings, self._scenario.timetable, self._system.outputs
        terms = [
            (x - timetable.x_ref.window(k, 1), settings.Q),
            (u - self._u_ref[k], settings.R),
            (u - before, settings.S),
        ]
        if outputs is not None and settings.Qy.size:
            terms.append((outputs.at(x, u) - timetable.y_ref.window(k, 1), settings.Qy))
        for offset, weight in terms:
            self._costs += np.einsum("ij,ij->i", offset @ weight, offset) if weight.any() else 0
        if settings.price is not None:
            self._tally.money += float((u @ timetable.price.window(k, 1)[0]).sum())

    def _keep(self, k: int, **signals: Array) -> None:
        """Without the added states."""
        for name in signals.keys() & self._paths.keys():
            self._paths[name][:, k] = signals[name][:, : self._paths[name].shape[2]]

    def _wanted(self, k: int, measured: Array) -> Array | None:
        if self._scenario.policy is None:
            return None
        wanted, shape = numbers("The policy's input", self._scenario.policy(k, measured.copy())), self._memory.u.shape
        if wanted.shape == shape[:1] and shape[1] == 1:
            return wanted[:, None]
        if wanted.shape not in (shape, shape[1:], ()):
            raise InputError(
                f"The policy returned shape {wanted.shape}. It gets the step and the measurements with a row per run, "
                f"and must return the inputs with a row per run: shape {shape}."
            )
        return np.broadcast_to(wanted, shape)


def _usual_errors(loop: Loop) -> Array:
    """The error scales, and what the stated uncertainty can make of them."""
    system, (columns, bounds) = loop.system, loop.system.stated_pushes
    settled = np.linalg.solve(np.eye(system.n) - system.A - system.B @ system.K, columns)
    return system.scales.errors + (np.abs(settled) + np.abs(columns)) @ bounds


def _generator(seed: int, *stream: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=stream))
