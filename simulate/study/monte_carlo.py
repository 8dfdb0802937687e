"""The saturated closed loop, many runs at a time."""

import warnings
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from simulate.study.differences import Function, checked_differences
from simulate.study.result import DOUBT, Result
from simulate.study.runs import Policy, Scenario, empty_paths, run_chunk
from simulate.study.tally import Tally
from simulate.study.true_plant import TruePlant
from simulate.study.violations import UserLimits
from smpc import Controller
from smpc.alarms import warn_past_mission
from smpc.starts import checked_last_input
from smpc.timetable import Outlook
from tightening import GuaranteeWarning, InputError, Noise, System
from tightening.common import limits
from tightening.common.arrays import whole_number
from tightening.common.display import progress
from tightening.common.parallel import checked_jobs, in_parallel

CHUNK = 1000  # runs that share a random stream and the solvers; fixed, so that the number of workers changes nothing


def closed_loop(
    controller: Controller,
    x0: ArrayLike | None = None,
    steps: int = 100,
    runs: int = 1000,
    seed: int = 0,
    *,
    noise: Noise | None = None,
    x_ref: ArrayLike | None = None,
    trajectories: bool = True,
    jobs: int = 1,
    u0: ArrayLike | None = None,
    d: ArrayLike | None = None,
    x_min: ArrayLike | None = None,
    x_max: ArrayLike | None = None,
    h: ArrayLike | None = None,
    y_ref: ArrayLike | None = None,
    y_min: ArrayLike | None = None,
    y_max: ArrayLike | None = None,
    price: ArrayLike | None = None,
    policy: Policy | None = None,
    plant: Function | tuple[ArrayLike, ArrayLike] | None = None,
    load: ArrayLike | None = None,
    gain: ArrayLike | None = None,
    sensor_bias: ArrayLike | None = None,
) -> Result:
    """Run copies of `controller` from x0 on the saturated plant. The controller itself is left as it is.

    With a sensor, x0 is the stated start, and the true one is drawn about it. The true plant is the one that you
    stated, and not the model that was made of it. One that starts at rest has felt its load and its gain error.
    noise: the true noise, if it differs from the design's.
    x_ref: one setpoint, or one row per step; by default the controller's.
    trajectories: False keeps statistics only, in memory that does not grow with `runs`.
    jobs: the number of workers, or -1 for every core. The result does not depend on it.
    u0: the input before step 0; by default the controller's.
    d, x_min, x_max, h: the known disturbance and the limits, with one row per step. A table holds its last row.
    y_ref, y_min, y_max, price: the same for the outputs and the prices.
    plant: the true plant without its noise, as a function of one x and u that returns the next x, or as (A, B).
    load, gain, sensor_bias: the true ones. The load may have a row per step, and the gain is a factor.
        If none of these four is given, the runs are drawn from across the system's uncertainty.
    policy: your own law, run through `Controller.filter`. policy(k, measured) gets a row per run, and returns one.
    """
    if not isinstance(controller, Controller):
        raise InputError("The first argument must be a Controller. Build one with Controller(tube).")
    tube, system, jobs = controller.tube, controller.tube.system, checked_jobs(jobs)
    steps, runs, seed = checked_size(system, steps, runs, seed, trajectories)
    tables = {"x_ref": x_ref, "d": d, "x_min": x_min, "x_max": x_max, "h": h}
    timetable = controller.setpoints.revised(0, **tables, y_ref=y_ref, y_min=y_min, y_max=y_max, price=price)
    last_input = checked_last_input(system, controller.u0 if u0 is None else u0)
    if not (policy is None or callable(policy)):
        raise InputError("policy must be a function of the step and the measurements, which returns the inputs.")
    scenario = Scenario(
        loop=controller.loop,
        plant=TruePlant(system, checked_differences(system, load, gain, sensor_bias, plant), noise, x0, steps),
        x0=x0,
        u0=last_input,
        timetable=timetable,
        limits=UserLimits(system, {key: table.rows for key, table in timetable.given_limits.items()}),
        policy=policy,
        steps=steps,
        seed=seed,
        keep=trajectories,
        watch=controller.watchdog is not None,
    )
    if tube.mission is not None and steps > tube.mission:
        warn_past_mission(tube.mission)
    result = simulated_runs(scenario, runs, jobs)
    for alarm in result.alarms:
        warnings.warn(alarm, GuaranteeWarning, stacklevel=2)
    return result


def simulated_runs(scenario: Scenario, runs: int, jobs: int) -> Result:
    loop, steps, timetable = scenario.loop, scenario.steps, scenario.timetable
    for planner in (loop.wisher, loop.keeper if scenario.policy is None else loop.guard):
        planner.posed(0, Outlook(timetable, 0))  # built once, not in every worker
    paths: dict[str, Any] = empty_paths(loop, runs, steps) if scenario.keep else {}
    tally, alarms = Tally.empty(loop.system, steps), dict[str, str]()
    done, mean, scatter = 0, 0.0, 0.0
    tasks = (partial(run_chunk, scenario, first // CHUNK, min(CHUNK, runs - first)) for first in range(0, runs, CHUNK))
    for chunk in in_parallel(tasks, jobs if runs > CHUNK else 1):
        size, shift = len(chunk.costs), float(chunk.costs.mean()) - mean
        for name, path in chunk.paths.items():
            paths[name][done : done + size] = path
        tally.add(chunk.tally)
        alarms = chunk.alarms | alarms
        scatter += size * float(chunk.costs.var()) + shift**2 * done * size / (done + size)
        done += size
        mean += shift * size / done
        if runs > CHUNK:
            progress("simulated %d of %d runs", done, runs)
    if beyond := scenario.plant.given.beyond(loop.system):
        alarms["beyond"] = beyond
    if tally.diverged:
        alarms["diverged"] = (
            f"{tally.diverged:,} of the {runs:,} runs diverge: the feedback saturates, and the state runs away from "
            "its plan. Keep a larger reserve (auto searches one), start nearer, or use a stronger actuator."
        )
    return Result(
        tube=loop.tube,
        runs=runs,
        steps=steps,
        x_ref=timetable.x_ref.window(0, steps)[:, : loop.system.extension.shown],
        y_ref=timetable.y_ref.window(0, steps) if loop.settings.Qy.size else None,
        money=None if loop.settings.price is None else tally.money / (runs * steps),
        timetable=timetable,
        violation=tally.violations / runs,
        mean_cost=mean,
        cost_interval=_mean_interval(mean, scatter, runs),
        saturation=tally.saturated / (runs * steps),
        fallbacks=tally.fallbacks,
        osqp_solves=tally.osqp_solves,
        **paths,
        uncovered_by_step=tally.uncovered / runs,
        h=timetable.limits(0, steps + 1),
        diverged=tally.diverged / runs,
        intervened=None if scenario.policy is None else tally.intervened / (runs * steps),
        peak_between_samples=tally.peaks[1] if scenario.plant.between else None,
        tally=tally,
        alarms=tuple(alarms.values()),
        soft=loop.settings.soft,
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
    n = system.extension.shown
    signals = 2 * (n + system.m) + (0 if system.sensor is None else n + len(system.sensor.C))
    signals += 0 if system.outputs is None else 2 * len(system.outputs.names)
    per_run = (copies + 1) * 8 * (steps + 1) * signals  # one more for chunks in transit, or quantiles
    if trajectories and runs * per_run > limits.memory_budget():
        raise InputError(
            f"The trajectories need about {runs * per_run / 2**30:.0f} GiB of memory. Use at most "
            f"{int(limits.memory_budget() // per_run):,} runs, "
            "or keep statistics only (trajectories=False, --stats-only)."
        )
    return steps, runs, whole_number("seed", seed, 0, 2**64)


def _mean_interval(mean: float, scatter: float, runs: int) -> tuple[float, float] | None:
    from scipy.special import stdtrit

    if runs == 1:
        return None
    half = float(stdtrit(runs - 1, 1 - DOUBT / 2) * np.sqrt(scatter / (runs - 1) / runs))
    return mean - half, mean + half
