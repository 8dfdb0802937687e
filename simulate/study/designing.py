"""The tube for a problem: designing it, and checking that a saved one belongs to it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from tightening import InputError, Tube, design

if TYPE_CHECKING:
    from simulate.problem import Problem


def design_for(problem: Problem, jobs: int) -> Tube:
    return design(
        problem.system,
        problem._joint_risk,
        method=problem.method,
        degree=problem.degree,
        stages=problem.stages,
        mission=problem.mission,
        rates=problem.rates,
        solver=problem.solver,
        jobs=jobs,
    )


def check_tube(problem: Problem, tube: Tube) -> None:
    """Refuse a saved tube whose guarantee is about some other problem."""
    from tightening.tube.file import problem_data

    ours, theirs = problem_data(problem.system), problem_data(tube.system)
    if tube.method == "linear":  # it narrows the nominal range itself
        theirs |= {"v_min": ours["v_min"], "v_max": ours["v_max"]}
    different = [key for key in ours if not key.endswith("_names") and not _same(key, ours[key], theirs[key])]
    different += ["risk"] if tube.risk > problem._joint_risk else []
    different += ["mission"] if (tube.mission or np.inf) < (problem.mission or np.inf) else []
    if different:
        raise InputError(
            f"The tube was designed for another problem: it differs in {', '.join(different)}. "
            "Design it again, or use the problem file that it came from."
        )


def _same(key: str, first: Any, second: Any) -> bool:
    """A, B and K may have been computed, and another machine's linear algebra rounds differently."""
    if key not in ("A", "B", "K") or np.shape(first) != np.shape(second):
        return bool(first == second)
    return np.allclose(first, second, rtol=1e-9, atol=1e-16 * np.abs(first).max())
