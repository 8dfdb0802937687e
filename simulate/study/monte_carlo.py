"""The saturated closed loop, many runs at a time."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from simulate.study.result import DOUBT, Result
from smpc import Controller
from smpc.controller import warn_past_mission
from smpc.qp.condensed import TrackingQp
from smpc.qp.start import feasible_plan
from smpc.solving.batch import Batch
from tightening import InputError, Noise, System, limits
from tightening.arrays import LARGEST_NUMBER, Array, matrix, numbers, vector, whole_number
from tightening.display import progress
from tightening.noise import sized_noise
from tightening.parallel import checked_jobs, in_parallel, one_blas_thread

CHUNK = 1000  # runs that share a random stream and a cache; fixed, so that the number of workers changes nothing


@dataclass(frozen=True)
class _Loop:
    qp: TrackingQp
    shortcut: bool
    Q: Array
    R: Array
    noise: Noise
    x0: Array
    first_plan: Array
    x_ref: Array
    seed: int
    keep: bool


@dataclass(frozen=True)
class _Chunk:
    violations: Array
    costs: Array
    counts: Array  # saturated steps, fallbacks, OSQP solves
    paths: dict[str, Array]


def closed_loop(
    controller: Controller,
    x0: ArrayLike,
    steps: int = 100,
    runs: int = 1000,
    seed: int = 0,
    *,
    noise: Noise | None = None,
    x_ref: ArrayLike | None = None,
    trajectories: bool = True,
    jobs: int = 1,
) -> Result:
    """Run copies of `controller` from x0 on the saturated plant. The controller itself is left as it is.

    noise: the true noise, if it differs from the design's.
    x_ref: one setpoint, or one row per step; by default the controller's.
    trajectories: False keeps statistics only, in memory that does not grow with `runs`.
    jobs: the number of workers, or -1 for every core. The result does not depend on it.
    """
    if not isinstance(controller, Controller):
        raise InputError("The first argument must be a Controller. Build one with Controller(tube).")
    tube, planner = controller.tube, controller._planner
    system, jobs = tube.system, checked_jobs(jobs)
    steps, runs, seed = checked_size(system, steps, runs, seed, trajectories)
    start = vector("x0", x0, system.n)
    setpoints = _setpoints(controller.x_ref if x_ref is None else x_ref, steps, system.n)
    true_noise = system.noise if noise is None else sized_noise(noise, system.n)
    loop = _Loop(
        planner.qp,
        planner.shortcut,
        controller._Q,
        controller._R,
        true_noise,
        start,
        feasible_plan(planner.qp, start),
        setpoints,
        seed,
        trajectories,
    )
    if tube.mission is not None and steps > tube.mission:
        warn_past_mission(tube.mission)

    paths = _empty_paths(system, runs, steps) if trajectories else {}
    violations, counts = np.zeros(steps + 1), np.zeros(3)
    done, mean, scatter = 0, 0.0, 0.0
    tasks = (partial(_run_chunk, loop, first // CHUNK, min(CHUNK, runs - first)) for first in range(0, runs, CHUNK))
    for chunk in in_parallel(tasks, jobs if runs > CHUNK else 1):
        size, shift = len(chunk.costs), float(chunk.costs.mean()) - mean
        for name, path in chunk.paths.items():
            paths[name][done : done + size] = path
        violations, counts = violations + chunk.violations, counts + chunk.counts
        scatter += size * float(chunk.costs.var()) + shift**2 * done * size / (done + size)
        done += size
        mean += shift * size / done
        progress("simulated %d of %d runs", done, runs)

    saturated, fallbacks, solves = map(int, counts)
    interval = _mean_interval(mean, scatter, runs)
    return Result(
        tube,
        runs,
        steps,
        setpoints,
        violations / runs,
        mean,
        interval,
        saturated / (runs * steps),
        fallbacks,
        solves,
        **paths,
    )


def checked_size(
    system: System, steps: int, runs: int, seed: int, trajectories: bool, copies: int = 1
) -> tuple[int, int, int]:
    steps, runs = whole_number("steps", steps, 1, limits.STEPS), whole_number("runs", runs, 1, limits.RUN_STEPS)
    if runs * steps > limits.RUN_STEPS:
        raise InputError(
            f"runs x steps is {runs * steps:,}; the limit is {limits.RUN_STEPS:,}. "
            f"Use at most {limits.RUN_STEPS // steps:,} runs of this length."
        )
    per_run = (copies + 1) * 16 * (steps + 1) * (system.n + system.m)  # one more for chunks in transit, or quantiles
    if trajectories and runs * per_run > limits.memory_budget():
        raise InputError(
            f"The trajectories need about {runs * per_run / 2**30:.0f} GiB of memory. Use at most "
            f"{int(limits.memory_budget() // per_run):,} runs, "
            "or keep statistics only (trajectories=False, --stats-only)."
        )
    return steps, runs, whole_number("seed", seed, 0, 2**64)


def _setpoints(x_ref: ArrayLike, steps: int, n: int) -> Array:
    values = numbers("x_ref", x_ref)
    if values.size > n:
        return matrix("A schedule x_ref", values, steps, n)
    return np.broadcast_to(vector("x_ref", values, n), (steps, n))


def _empty_paths(system: System, runs: int, steps: int) -> dict[str, Array]:
    states = {name: np.empty((runs, steps + 1, system.n)) for name in "xz"}
    return states | {name: np.empty((runs, steps, system.m)) for name in "uv"}


def _mean_interval(mean: float, scatter: float, runs: int) -> tuple[float, float] | None:
    from scipy.special import stdtrit

    if runs == 1:
        return None
    half = float(stdtrit(runs - 1, 1 - DOUBT / 2) * np.sqrt(scatter / (runs - 1) / runs))
    return mean - half, mean + half


def _holding_inputs(loop: _Loop) -> Array:
    """For each setpoint, the cheapest input among those that come nearest to holding the plant there."""
    system, cheap = loop.qp.tube.system, np.linalg.inv(np.linalg.cholesky(loop.R).T)
    needed = (loop.x_ref - system.x_op) @ (np.eye(system.n) - system.A).T - system.noise.mean
    inverse = cheap @ np.linalg.pinv(system.B @ cheap / system._scales[:, None], rcond=1e-12)
    return system.u_op + (needed / system._scales) @ inverse.T


def _run_chunk(loop: _Loop, index: int, runs: int) -> _Chunk:
    system, steps = loop.qp.tube.system, len(loop.x_ref)
    rng = np.random.default_rng(np.random.SeedSequence(loop.seed, spawn_key=(index,)))
    batch = Batch(loop.qp, loop.shortcut, loop.x0, loop.first_plan, runs)
    paths = _empty_paths(system, runs, steps) if loop.keep else {}
    violations, costs, saturated = np.zeros(steps + 1), np.zeros(runs), 0
    x = np.tile(loop.x0, (runs, 1))
    with one_blas_thread():
        for k, (x_ref, u_ref) in enumerate(zip(loop.x_ref, _holding_inputs(loop), strict=True)):
            z = batch.z
            u, v = batch.step(x, x_ref)
            if paths:
                paths["x"][:, k], paths["z"][:, k], paths["u"][:, k], paths["v"][:, k] = x, z, u, v
            for offset, weight in ((x - x_ref, loop.Q), (u - u_ref, loop.R)):
                costs += np.einsum("ij,ij->i", offset @ weight, offset)
            saturated += int(np.count_nonzero(((u == system.u_min) | (u == system.u_max)).any(axis=1)))
            x = x @ system.A.T + u @ system.B.T + system._drift + loop.noise.sample(rng, runs)
            x = np.clip(x, -LARGEST_NUMBER, LARGEST_NUMBER)  # a run that has escaped stays countable
            violations[k + 1] = runs - np.count_nonzero(system.states.contains(x))
    if paths:
        paths["x"][:, steps], paths["z"][:, steps] = x, batch.z
    return _Chunk(violations, costs / steps, np.array([saturated, batch.fallbacks, batch.osqp_solves]), paths)
