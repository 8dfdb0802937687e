"""The control step and the Monte Carlo loop, beside bare DAQP on the same QPs and AMPyC's IndirectFeedbackSMPC."""

import subprocess
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace

import daqp
import numpy as np
from ampyc.controllers import IndirectFeedbackSMPC
from measure import heading, row
from plants import pressed
from scipy.linalg import solve_discrete_are

from simulate import Problem, closed_loop
from smpc import Controller
from smpc.timetable import Outlook
from tightening import Tube

ROUNDS = 20
SLOW_ROUNDS = 2  # for OSQP alone and for the peer
TIMED_C = r"""
#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <time.h>
#include "smpc.h"
int main(void) {
    double y[SMPC_MEASUREMENTS], u[SMPC_INPUTS];
    struct timespec a, b;
    smpc_init();
    while (fread(y, sizeof y, 1, stdin)) {
        clock_gettime(CLOCK_MONOTONIC, &a);
        if (smpc_step(y, u) > SMPC_SOLVED) return 1;
        clock_gettime(CLOCK_MONOTONIC, &b);
        printf("%.9f\n", (double)(b.tv_sec - a.tv_sec) + 1e-9 * (double)(b.tv_nsec - a.tv_nsec));
    }
}
"""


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


def step_times(controller: Controller | Peer, tube: Tube, x: np.ndarray, steps: int, seed: int) -> tuple[list, list]:
    """The time of every step of one run, and what was measured and posed at it."""
    system, times, seen = tube.system, [], []
    controller.reset()
    for w in system.noise.sample(np.random.default_rng(seed), steps):
        started = time.perf_counter()
        u = controller.step(x)
        times.append(time.perf_counter() - started)
        seen.append((x, controller._memory.parameters if isinstance(controller, Controller) else None))
        x = system.A @ x + system.B @ u + system.dynamics.drift + w
    return times, seen


def bare_daqp(controller: Controller) -> Callable[[list], list[float]]:
    """A warm-started model on the same QPs, with only the matrix products that feed it."""
    qp, model = (
        controller.loop.wisher.posed(0, Outlook(controller.setpoints, 0)).qp,
        daqp.Model(),
    )
    rows, size = qp.G.shape
    model.setup(np.eye(size), np.zeros(size), qp.G, np.ones(rows), np.full(rows, -1e30), np.zeros(rows, dtype=np.intc))
    model.settings = {"primal_tol": 1e-9}

    sides = [qp.sides(k) for k in range(1000)]

    def run(seen: list) -> list[float]:
        times = []
        for k, (_, parameters) in enumerate(seen):
            started = time.perf_counter()
            model.update(f=-qp.optimum @ parameters, bupper=sides[k] + qp.room @ parameters)
            model.solve()
            times.append(time.perf_counter() - started)
        return times

    return run


def c_times(controller: Controller, runs: list[list]) -> list[float]:
    with tempfile.TemporaryDirectory() as name:
        controller.export(folder := Path(name))
        (folder / "replay.c").write_text(TIMED_C)
        subprocess.run(["make", "-C", folder], check=True, capture_output=True)
        inputs = (np.array([x for x, _ in seen]).tobytes() for seen in runs)
        outputs = (subprocess.run([folder / "replay"], input=data, check=True, capture_output=True) for data in inputs)
        return [float(line) for done in outputs for line in done.stdout.split()]


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


plants, peer_step = pressed(), {}
heading("plant", "controller", "median µs", "mean µs", "99 % µs", "worst µs")
for name, (problem, tube) in plants.items():
    ours, start, steps = problem.controller(tube), np.zeros(tube.system.n), problem.steps
    alone = Controller(tube, problem.horizon, problem.Q, problem.R, x_ref=problem.x_ref, shortcut=False)
    bare, runs = bare_daqp(ours), []
    times = {label: [] for label in ("sos-smpc", "bare DAQP", "exported C", "`shortcut=False`", "AMPyC")}
    for seed in range(ROUNDS):  # in turns, so that both meet the same load on the machine
        measured, seen = step_times(ours, tube, start, steps, seed)
        times["sos-smpc"] += measured
        times["bare DAQP"] += bare(seen)
        runs.append(seen)
    times["exported C"] = c_times(ours, runs)
    # A little inside the limits, where the peer's terminal equality can be met.
    v_s = tube.system.u_op + 0.95 * (ours.plan.steady_input - tube.system.u_op)
    peer = Peer(problem, tube, 0.95 * ours.plan.steady_state, v_s)
    for seed in range(SLOW_ROUNDS):
        times["`shortcut=False`"] += step_times(alone, tube, start, steps, seed)[0]
        times["AMPyC"] += step_times(peer, tube, peer.z_s, steps, seed)[0]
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
