"""With no state limits there is nothing to tighten, but an unstable plant still needs a reserve, or it runs away."""

from dataclasses import replace

import numpy as np

from tightening.auto.candidates import Candidate, does_as_well
from tightening.auto.gains import feedback_deviations
from tightening.auto.reserves import narrowed
from tightening.auto.search import Search
from tightening.auto.task import Score
from tightening.auto.tuning import Setting
from tightening.common.display import progress
from tightening.designing.one_method import proved_tube
from tightening.model.linear import is_schur
from tightening.tube.choices import Choices
from tightening.tube.tube import Tube

DEVIATIONS = (7, 4, 2, 1, 0)  # of the feedback, in the reserves that are tried
MOST = 0.5  # of the room


def tube_without_limits(search: Search) -> Tube:
    """The largest reserve at which the task costs no more than at any other."""
    system, model = search.system, search.system.error_model
    if is_schur(system.A) or not search.room.any():
        plain = replace(search.options, method="split", borrow=False)
        return proved_tube(system, plain).with_choices(Choices(("method",)))
    sizes, found = np.repeat(feedback_deviations(model)[0], 2, axis=0), []
    for deviations in DEVIATIONS if search.task.score else DEVIATIONS[:1]:
        progress("trying a reserve of %d deviations of the feedback", deviations)
        actuator = narrowed(system.actuator, np.minimum(deviations * sizes, MOST * search.room))
        setting = Setting(replace(model, actuator=actuator), search.options.mission, share=0, rho=0)
        tube = search.proved(setting, "split")
        found.append(Candidate(setting, tube, search.task.score(tube) if search.task.score else Score()))
    usable = [one for one in found if one.score]
    best = next((one for one in usable if all(does_as_well(one, other) for other in usable)), (usable or found)[-1])
    return best.tube.with_choices(search.choices("split", ()))
