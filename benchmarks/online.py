"""The control step and the Monte Carlo loop, beside bare DAQP on the same QPs and AMPyC's IndirectFeedbackSMPC."""

import time
import tracemalloc
from collections import defaultdict
from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
from ampyc.controllers import IndirectFeedbackSMPC
from bare import daqp_times, recorded_run
from measure import heading, row
from plants import pressed
from scipy.linalg import solve_discrete_are

from simulate import Problem, closed_loop
from smpc import Controller
from tightening import Tube

ROUNDS = 20
SLOW_ROUNDS = 1  # for OSQP alone and for the peer


class Peer:
    """It regulates to the origin, so its coordinates are shifted to the steady state that ours settles on."""

    def __init__(self, problem: Problem, tube: Tube, z_s: np.ndarray, v_s: np.ndarray) -> None:
        self.tube, self.horizon, self.z_s, self.v_s = tube, problem.horizon, z_s, v_s
        system, settings = tube.system, problem.checked_settings()
        X = SimpleNamespace(A=system.states.H, b=system.states.h - system.states.H @ z_s)
        signs = np.vstack([np.eye(system.m), -np.eye(system.m)])
        U = SimpleNamespace(A=signs, b=np.append(system.v_max - v_s, v_s - system.v_min))
        plant = SimpleNamespace(n=system.n, m=system.m, A=system.A, B=system.B, X=X, U=U)
        weights = SimpleNamespace(Q=settings.Q, R=settings.R, N=problem.horizon)
        P = solve_discrete_are(system.A, system.B, weights.Q, weights.R)
        self.controller = IndirectFeedbackSMPC(plant, weights, P, system.K)

    def reset(self) -> None:
        self.k, self.z = 0, np.zeros(len(self.z_s))

    def step(self, x: np.ndarray) -> np.ndarray:
        system, rows = self.tube.system, self.tube.delta_at(self.k + np.arange(self.horizon))
        given = {"x_tight": rows.T, "u_tight": np.zeros((2 * system.m, self.horizon)), "z_0": self.z}
        inputs, states, failure = self.controller.solve(x - self.z_s, given)
        if failure:
            raise RuntimeError(failure)
        self.k, self.z = self.k + 1, states[:, 1]
        return np.clip(inputs.reshape(system.m, -1)[:, 0] + self.v_s, system.u_min, system.u_max)


def step_times(controller: Controller | Peer, tube: Tube, x: np.ndarray, steps: int, seed: int) -> list[float]:
    system, times = tube.system, []
    controller.reset()
    for w in system.noise.sample(np.random.default_rng(seed), steps):
        started = time.perf_counter()
        u = controller.step(x)
        times.append(time.perf_counter() - started)
        x = system.A @ x + system.B @ u + system.dynamics.drift + w
    return times


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


plants, peer_step = pressed(), {}
heading("plant", "controller", "median µs", "mean µs", "99 % µs", "worst µs")
for name, (problem, tube) in plants.items():
    ours, start, steps = problem.controller(tube), np.zeros(tube.system.n), problem.steps
    alone = Controller(tube, shortcut=False, **problem.controller_settings())
    recorder, times = problem.controller(tube), defaultdict(list)
    for seed in range(ROUNDS):  # in turns, so that both meet the same load on the machine
        times["sos-smpc"] += step_times(ours, tube, start, steps, seed)
        run = recorded_run(recorder, steps, seed)[1]
        for j, which in enumerate([", performance", ", safety filter"] if ours.loop.settings.borrow else [""]):
            for form, limits_only in (("", False), (", limits only", True)):
                taken = daqp_times([posed[j : j + 1] for posed in run], limits_only=limits_only)
                times[f"bare DAQP{which}{form}"] += taken[:, 0].tolist()
    # A little inside the limits, where the peer's terminal equality can be met.
    holding = Controller(tube, **problem.controller_settings() | {"borrow": False})
    step_times(holding, tube, start, steps, 0)
    v_s = tube.system.u_op + 0.95 * (holding.plan.steady_input - tube.system.u_op)
    peer = Peer(problem, tube, 0.95 * holding.plan.steady_state, v_s)
    for seed in range(SLOW_ROUNDS):
        times["`shortcut=False`"] += step_times(alone, tube, start, steps, seed)
        times["AMPyC"] += step_times(peer, tube, peer.z_s, steps, seed)
    peer_step[name] = np.median(times["AMPyC"])
    for label, measured in times.items():
        figures = 1e6 * np.array([np.median(measured), np.mean(measured), np.quantile(measured, 0.99), max(measured)])
        row(name, label, *(f"{value:,.0f}" for value in figures))

heading("plant", "runs", "jobs", "seconds", "steps per second", "times AMPyC")
for name, runs, jobs in [*((name, 1000, 1) for name in plants), ("gaussian", 20_000, 1), ("gaussian", 20_000, 2)]:
    problem, tube = plants[name]
    controller = problem.controller(tube)
    taken = seconds(lambda: closed_loop(controller, 0, problem.steps, runs, jobs=jobs))  # noqa: B023
    rate = runs * problem.steps / taken
    row(name, f"{runs:,}", jobs, f"{taken:.1f}", f"{rate:,.0f}", f"{rate * peer_step[name]:.0f}")

heading("runs, statistics only", "peak MiB allocated")
for runs in (2000, 20_000):
    tracemalloc.start()
    closed_loop(controller, 0, 50, runs, trajectories=False)
    row(f"{runs:,}", f"{tracemalloc.get_traced_memory()[1] / 2**20:.0f}")
    tracemalloc.stop()
