"""The control step and the Monte Carlo loop, side by side with AMPyC's IndirectFeedbackSMPC."""

import time
import tracemalloc
from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
from ampyc.controllers import IndirectFeedbackSMPC
from measure import EXAMPLES, heading, row
from scipy.linalg import solve_discrete_are

from simulate import Problem, closed_loop
from smpc import Controller

ROUNDS, STEPS = 8, 150
problem = Problem.load(EXAMPLES / "gaussian.toml")
tube, system, horizon = problem.design(), problem.system, problem.horizon
Step = Callable[[np.ndarray], np.ndarray]


class Peer:
    """It regulates to the origin, so its coordinates are shifted to the steady state that ours settles on."""

    def __init__(self, z_s: np.ndarray, v_s: np.ndarray) -> None:
        self.z_s, self.v_s = z_s, v_s
        X = SimpleNamespace(A=system.states.H, b=system.states.h - system.states.H @ z_s)
        U = SimpleNamespace(A=np.array([[1.0], [-1.0]]), b=np.append(system.v_max - v_s, v_s - system.v_min))
        plant = SimpleNamespace(n=2, m=1, A=system.A, B=system.B, X=X, U=U)
        weights = SimpleNamespace(Q=np.eye(2), R=np.eye(1), N=horizon)
        self.controller = IndirectFeedbackSMPC(
            plant, weights, solve_discrete_are(system.A, system.B, weights.Q, weights.R), system.K
        )

    def reset(self) -> None:
        self.k, self.z = 0, np.zeros(2)

    def step(self, x: np.ndarray) -> np.ndarray:
        rows = np.minimum(self.k + np.arange(horizon), len(tube.delta) - 1)
        given = {"x_tight": tube.delta[rows].T, "u_tight": np.zeros((2, horizon)), "z_0": self.z}
        inputs, states, failure = self.controller.solve(x - self.z_s, given)
        if failure:
            raise RuntimeError(failure)
        self.k, self.z = self.k + 1, states[:, 1]
        return np.clip(inputs[:, 0] + self.v_s, system.u_min, system.u_max)


def step_times(step: Step, x: np.ndarray, seed: int) -> list[float]:
    times = []
    for w in system.noise.sample(np.random.default_rng(seed), STEPS):
        started = time.perf_counter()
        u = step(x)
        times.append(time.perf_counter() - started)
        x = system.A @ x + system.B @ u + w
    return times


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


heading(
    "constraints", "controller", "median µs", "99 % µs", "worst later step µs", "first step µs", "peer's median ÷ this"
)
for case, x_ref in (("slack", [0, 0]), ("pressed", problem.x_ref)):
    ours = Controller(tube, horizon, x_ref=x_ref)
    ours.step([0, 0])
    start = ours.plan.steady_state
    controllers = {
        "sos-smpc": Controller(tube, horizon, x_ref=x_ref),
        "sos-smpc, `shortcut=False`": Controller(tube, horizon, x_ref=x_ref, shortcut=False),
        "AMPyC": Peer(start, ours.plan.steady_input),
    }
    times = {name: [] for name in controllers}
    for seed in range(ROUNDS):  # in turns, so that all meet the same load on the machine
        for name, controller in controllers.items():
            controller.reset()
            times[name].append(step_times(controller.step, start, seed))
    peer_step = np.median(times["AMPyC"])
    for name, measured in times.items():
        first, later = np.split(1e6 * np.array(measured), [1], axis=1)
        figures = (np.median(later), np.quantile(later, 0.99), later.max(), first.max())
        row(case, name, *(f"{value:,.0f}" for value in figures), f"{1e6 * peer_step / np.median(later):.0f}")


def peer_seconds_per_step() -> float:
    controllers["AMPyC"].reset()
    return float(np.median(step_times(controllers["AMPyC"].step, start, 0)))


heading("runs", "steps", "jobs", "seconds", "steps per second", "the peer's", "ratio")
for runs, steps, jobs in ((500, 150, 1), (5000, 150, 1), (500, 1500, 1), (20_000, 150, 1), (20_000, 150, 2)):
    before = peer_seconds_per_step()
    taken = seconds(lambda: closed_loop(ours, problem.x0, steps, runs, jobs=jobs))  # noqa: B023
    rate, peer_rate = runs * steps / taken, 1 / min(before, peer_seconds_per_step())
    row(f"{runs:,}", f"{steps:,}", jobs, f"{taken:.1f}", f"{rate:,.0f}", f"{peer_rate:.0f}", f"{rate / peer_rate:.0f}")

heading("runs, statistics only", "peak MiB allocated")
for runs in (2000, 20_000):
    tracemalloc.start()
    closed_loop(ours, problem.x0, 50, runs, trajectories=False)
    row(f"{runs:,}", f"{tracemalloc.get_traced_memory()[1] / 2**20:.0f}")
    tracemalloc.stop()
