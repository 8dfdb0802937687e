"""The tube for a problem: designing it, and checking that a saved one belongs to it."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from simulate.study.runs import holding_inputs
from tightening import InputError, SmpcError, Tube
from tightening.catalogue import AUTO
from tightening.designer import warned
from tightening.display import is_watched, notice

if TYPE_CHECKING:
    from simulate.problem import Problem
    from tightening.auto import Task
    from tightening.options import Options

TRIAL_RUNS, TRIAL_STEPS = 48, 500  # of the simulations by which `auto` picks a reserve
MUCH_BETTER = 1.4


def design_for(problem: Problem, jobs: int) -> Tube:
    from tightening.auto import automatic_tube
    from tightening.proving import proved_tube

    options = problem._options(jobs)
    if options.method == AUTO:
        return warned(automatic_tube(problem.system, options, _task(problem)))
    if not problem._names_method and is_watched() and len(problem.system.states.h):
        _suggest_auto(problem, options)
    return warned(proved_tube(problem.system, options))


def _task(problem: Problem) -> Task:
    from tightening.auto import Score, Task

    steps, timetable = min(problem._steps, TRIAL_STEPS), problem._timetable()
    trial = replace(problem, steps=steps, runs=TRIAL_RUNS, seed=0, true_noise=None)

    def score(tube: Tube) -> Score | None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                result = trial.simulate(trial.controller(tube), trajectories=False)
        except SmpcError:
            return None
        return Score(result.uncovered, result.mean_cost)

    inputs = holding_inputs(problem.system, problem._settings().R, timetable, steps)
    return Task(problem._steps, inputs, score)


def _suggest_auto(problem: Problem, options: Options) -> None:
    from tightening.auto import promise
    from tightening.methods.cascade import likely_size
    from tightening.proving import request_for

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the design itself is about to give them
        likely = likely_size(request_for(problem.system, options))
    if MUCH_BETTER * (possible := promise(problem.system, options)) < likely:
        notice(
            f"Note: --method auto should give a much smaller tube here (rho about {possible:.2g}, not {likely:.2g})."
        )


def check_tube(problem: Problem, tube: Tube) -> None:
    """Refuse a saved tube whose guarantee is about some other problem."""
    from tightening.tube.file import problem_data

    system, chosen = problem.system, set(tube._choices.keys if tube._choices else ())
    ours, theirs = problem_data(system), problem_data(tube.system)
    free = chosen & system._left_out
    if (
        tube.method == "linear"
        and (system.v_min <= tube.system.v_min).all()
        and (tube.system.v_max <= system.v_max).all()
    ):
        free |= {"v_min", "v_max"}  # it narrows the nominal range itself
    for data in (ours, theirs):
        data.get("sensor", {}).pop("output_names", None)
        data["initial_covariance"] = data.get("sensor", {}).pop("initial_covariance", None)
    keys = [key for key in ours | theirs if not key.endswith("_names") and key not in free]
    different = [key for key in keys if not _same(key, ours.get(key), theirs.get(key))]

    options = problem._options()
    proved = tube.risk if options.facet_risks is None or tube.facet_risks is None else tube.facet_risks
    different += ["risk"] * bool(
        np.any(proved > (options.risk if options.facet_risks is None else options.facet_risks))
    )
    needed = problem.mission or (problem._steps if "mission" in chosen else np.inf)
    different += ["mission"] * ((tube.mission or np.inf) < needed)
    if different:
        raise InputError(
            f"The tube was designed for another problem: it differs in {', '.join(different)}. "
            "Design it again, or use the problem file that it came from."
        )


def _same(key: str, first: Any, second: Any) -> bool:
    """Some matrices may have been computed, and another machine's linear algebra rounds differently."""
    computed = key in ("A", "B", "E", "K", "L", "initial_covariance")
    if not computed or first is None or np.shape(first) != np.shape(second):
        return bool(first == second)
    sizes = np.abs(first)
    return np.allclose(first, second, rtol=1e-9, atol=1e-16 * np.minimum(sizes.max(axis=0), sizes.max(axis=1)[:, None]))
