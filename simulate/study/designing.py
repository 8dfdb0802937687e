"""The tube for a whole study: `auto` can then try each reserve in closed loop."""

import warnings
from collections.abc import Callable

from simulate.study.result import Result
from tightening import SmpcError, System, Tube
from tightening.auto import Score, Task, automatic_tube, promise
from tightening.common.arrays import Array
from tightening.common.display import is_watched, notice
from tightening.designing.one_method import request_for
from tightening.designing.options import Options
from tightening.methods.cascade import likely_size

MUCH_BETTER = 1.4


def tube_for_task(system: System, options: Options, steps: int, inputs: Array, trial: Callable[[Tube], Result]) -> Tube:
    """The task lasts `steps` and holds its setpoints with `inputs`; `trial` simulates it briefly."""

    def score(tube: Tube) -> Score | None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                result = trial(tube)
        except SmpcError:
            return None
        return Score(result.uncovered, result.mean_cost)

    return automatic_tube(system, options, Task(steps, inputs, score))


def suggest_auto(system: System, options: Options) -> None:
    """Before the cascade runs by default."""
    if not (is_watched() and len(system.states.h)):
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the design itself is about to give them
        likely = likely_size(request_for(system, options))
    if MUCH_BETTER * (possible := promise(system, options)) < likely:
        notice(f"Note: --method auto should give a much smaller tube (rho about {possible:.2g}, not {likely:.2g}).")
