"""One chunk of runs of the saturated closed loop."""

from copy import copy
from dataclasses import dataclass

import numpy as np

from smpc.alarms import outside_message
from smpc.batch import Batch
from smpc.loop import Loop
from smpc.solving.planner import Planner
from smpc.timetable import Timetable
from smpc.watchdog import BLOCK, Watchdog
from tightening import Noise, System
from tightening.common.arrays import LARGEST_NUMBER, Array, is_definite, square_root
from tightening.common.parallel import one_blas_thread

WATCHED = 8  # runs of the first chunk; watching all of a large study would only multiply the false alarms


@dataclass(frozen=True)
class Scenario:
    planner: Planner
    noise: Noise
    x0: Array
    u0: Array
    timetable: Timetable
    steps: int
    seed: int
    keep: bool
    watch: bool


@dataclass(frozen=True)
class Chunk:
    """`violations` and `uncovered` count runs at each step. `alarms` are what the controller would have warned of."""

    violations: Array
    uncovered: Array
    costs: Array
    counts: Array  # saturated steps, fallbacks, OSQP solves
    paths: dict[str, Array]
    alarms: dict[str, str]


def empty_paths(system: System, runs: int, steps: int) -> dict[str, Array]:
    shapes = {"x": (steps + 1, system.n), "z": (steps + 1, system.n), "u": (steps, system.m), "v": (steps, system.m)}
    if system.sensor is not None:
        shapes |= {"y": (steps, len(system.sensor.C)), "x_hat": (steps, system.n)}
    return {name: np.empty((runs, *shape)) for name, shape in shapes.items()}


def run_chunk(scenario: Scenario, index: int, runs: int) -> Chunk:
    with one_blas_thread():
        return _Runs(scenario, index, runs).finished()


class _Runs:
    def __init__(self, scenario: Scenario, index: int, runs: int) -> None:
        self._scenario, self._runs = scenario, runs
        self._loop = Loop(copy(scenario.planner))  # fresh solvers, so that no chunk depends on another
        self._system, self._settings = system, _ = self._loop.system, scenario.planner.nominal.settings
        self._rng = np.random.default_rng(np.random.SeedSequence(scenario.seed, spawn_key=(index,)))
        self._batch = Batch(self._loop, scenario.x0, scenario.u0, runs)
        self._watchdog = Watchdog(system) if scenario.watch and index == 0 else None
        self._unwatched: list[tuple[Array, Array]] = []
        self._paths = empty_paths(system, runs, scenario.steps) if scenario.keep else {}
        self._violations, self._uncovered = np.zeros((2, scenario.steps + 1))
        self._costs, self._saturated, self._alarms = np.zeros(runs), 0, dict[str, str]()
        self._u_ref = holding_inputs(system, self._settings.R, scenario.timetable, scenario.steps)

    def finished(self) -> Chunk:
        scenario, system, batch = self._scenario, self._system, self._batch
        x = np.tile(scenario.x0, (self._runs, 1))
        if system.sensor is not None:
            x += self._rng.standard_normal(x.shape) @ square_root(system.sensor.initial_covariance).T
        for k in range(scenario.steps):
            self._count(k, x)
            x = self._step(k, x)
        self._count(scenario.steps, x)
        counts = np.array([self._saturated, batch.fallbacks, batch.osqp_solves])
        costs = self._costs / scenario.steps
        return Chunk(self._violations, self._uncovered, costs, counts, self._paths, self._alarms)

    def _count(self, k: int, x: Array) -> None:
        (h,), z = self._scenario.timetable.limits(k, 1), self._batch.z
        inside = self._loop.is_inside(z, k, h)
        same = k == 0 and self._system.sensor is None  # x is z then, and may lie exactly on a limit
        self._violations[k] = np.count_nonzero(~inside if same else (x @ self._system.states.H.T > h).any(axis=1))
        self._uncovered[k] = self._runs - np.count_nonzero(inside)
        if self._uncovered[k] and k and not self._settings.soft and k <= (self._loop.tube.mission or np.inf):
            self._alarms.setdefault("outside", outside_message(self._loop, z[inside.argmin()], k, h))
        if self._paths:
            self._paths["x"][:, k], self._paths["z"][:, k] = x, z

    def _step(self, k: int, x: Array) -> Array:
        system, settings, batch, timetable = self._system, self._settings, self._batch, self._scenario.timetable
        y = x if system.sensor is None else x @ system.sensor.C.T + system.sensor.noise.sample(self._rng, self._runs)
        before, z = batch.u, batch.z
        batch.step(y, timetable.outlook(k, settings.horizon, settings.preview))
        u, (x_ref,), push = batch.u, timetable.x_ref.window(k, 1), system.E @ timetable.d.window(k, 1)[0]
        for name, value in (("u", u), ("v", batch.v), ("y", y), ("x_hat", batch.estimate)):
            if name in self._paths:
                self._paths[name][:, k] = value

        for offset, weight in ((x - x_ref, settings.Q), (u - self._u_ref[k], settings.R), (u - before, settings.S)):
            self._costs += np.einsum("ij,ij->i", offset @ weight, offset) if weight.any() else 0
        clipped = (u == system.u_min) | (u == system.u_max)
        if system.actuator.limits_rate:
            wanted = batch.v + (batch.estimate - z) @ system.K.T - before
            clipped |= (wanted < system.du_min) | (wanted > system.du_max)
        self._saturated += int(np.count_nonzero(clipped.any(axis=1)))
        self._watch()
        x = (
            x @ system.A.T
            + u @ system.B.T
            + (system.dynamics.drift + push)
            + self._scenario.noise.sample(self._rng, self._runs)
        )
        return np.clip(x, -LARGEST_NUMBER, LARGEST_NUMBER)  # a run that has escaped stays countable

    def _watch(self) -> None:
        batch = self._batch
        if self._watchdog is not None:
            self._unwatched.append((batch.surprise[:WATCHED], batch.u[:WATCHED] - batch.v[:WATCHED]))
            if len(self._unwatched) == BLOCK:
                if alarm := self._watchdog.watch(*map(np.array, zip(*self._unwatched, strict=True))):
                    self._alarms["noise"] = alarm
                self._unwatched = []


def holding_inputs(system: System, R: Array, timetable: Timetable, steps: int) -> Array:
    """For each step, the cheapest input among those that come nearest to holding the plant at its setpoint."""
    needed = (timetable.x_ref.window(0, steps) - system.x_op) @ (np.eye(system.n) - system.A).T - system.noise.mean
    needed -= timetable.d.window(0, steps) @ system.E.T
    cheap = np.linalg.inv(np.linalg.cholesky(R).T) if is_definite(R) else np.diag(system.scales.inputs)
    effect = system.B @ cheap / system.scales.errors[:, None]
    sizes = np.linalg.norm(effect, axis=0) + ~effect.any(axis=0)
    sizes = sizes if np.linalg.matrix_rank(effect / sizes) == system.m else np.ones(system.m)
    return system.u_op + needed / system.scales.errors @ (cheap / sizes @ np.linalg.pinv(effect / sizes, rcond=1e-12)).T
