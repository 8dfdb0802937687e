"""The tube for a whole study: `auto` can then try each reserve in closed loop."""

import warnings
from collections.abc import Callable
from dataclasses import replace

from simulate.study.result import Result
from tightening import SmpcError, System, Tube
from tightening.auto import Score, Task, estimated_rho, tuned_tube
from tightening.common.display import is_watched, notice, progress
from tightening.designing.one_method import request_for
from tightening.designing.options import Options
from tightening.methods.cascade import likely_size

MUCH_BETTER = 1.4  # both sizes are rough guesses, so a smaller ratio is not worth a note


def tube_for_task(system: System, options: Options, task: Task, trial: Callable[[Tube], Result | None]) -> Tube:
    """`trial` simulates the task briefly, or gives None if it cannot start."""

    def score(tube: Tube) -> Score | None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                result = trial(tube)
        except SmpcError:
            return None
        if result is None or result.tally is None:
            return None
        pressed = result.tally.pressed / (result.runs * (result.steps + 1))
        settled = result.tally.costs[-result.steps // 3 :].mean() / result.runs
        return Score(result.uncovered, result.mean_cost + (result.money or 0), pressed, settled, -result.tally.approach)

    return tuned_tube(system, options, replace(task, score=score))


def suggest_auto(system: System, options: Options) -> None:
    """Before the cascade runs by default."""
    if not (is_watched() and len(system.states.h)):
        return
    progress("estimating what auto could gain")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the design itself is about to give them
        likely = likely_size(request_for(system, options))
    if MUCH_BETTER * (possible := estimated_rho(system, options)) < likely:
        notice(f"Note: --method auto should give a much smaller tube (rho about {possible:.2g}, not {likely:.2g}).")
