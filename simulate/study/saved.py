"""Whether a saved tube belongs to a problem."""

from typing import Any

import numpy as np

from simulate.problem import Problem
from tightening import InputError, Tube


def check_tube(problem: Problem, tube: Tube, *, risk: bool = True) -> None:
    """Refuse a saved tube whose guarantee is about some other problem, or unless told otherwise another `risk`."""
    from tightening.tube.file import problem_data

    system, chosen = problem.system, set(tube.choices.keys if tube.choices else ())
    ours, theirs = problem_data(system), problem_data(tube.system)
    free = chosen & system.left_out
    if (
        tube.method == "linear"
        and (system.v_min <= tube.system.v_min).all()
        and (tube.system.v_max <= system.v_max).all()
    ):
        free |= {"v_min", "v_max"}  # it narrows the nominal range itself
    for data in (ours, theirs):
        data.get("sensor", {}).pop("output_names", None)
        data["initial_covariance"] = data.get("sensor", {}).pop("initial_covariance", None)
    keys = [key for key in ours | theirs if not key.endswith(("_names", "origins")) and key not in free]
    different = [key for key in keys if not _same(key, ours.get(key), theirs.get(key))]

    options = problem.design_options()
    proved = tube.risk if options.facet_risks is None or tube.facet_risks is None else tube.facet_risks
    different += ["risk"] * bool(
        risk and np.any(proved > (options.risk if options.facet_risks is None else options.facet_risks))
    )
    needed = problem.mission or (problem.step_count if "mission" in chosen else np.inf)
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
