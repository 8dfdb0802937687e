"""The stages of a fit, from logs on a grid of steps to a plant with its noise and its load."""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from simulate.logs import flaws
from simulate.logs.experiment import Experiment
from simulate.logs.load import calibrated_load
from simulate.logs.noise import fitted_noises
from simulate.logs.output_error import Regression
from simulate.logs.plant import Part, Plant, joined
from simulate.logs.search import structures
from simulate.logs.selection import selected
from simulate.logs.validation import Folds, Validated, chosen_folds
from tightening import InputError
from tightening.common.arrays import Array
from tightening.common.display import progress

RISK = 0.05  # the usual one; the load is calibrated for it, and the problem file states it
CLEARLY = 0.1  # by how much the logarithm of the squared error must fall, for a step that no row shows


@dataclass(frozen=True)
class Identified:
    """`load` is in scaled units. `doubts` are sentences on why the model may not be trusted."""

    experiment: Experiment
    folds: Folds
    outputs: list[Validated]
    plant: Plant
    load: Array
    doubts: list[str]

    @property
    def fit_shares(self) -> list[float]:
        return [flaws.fit_share(self.experiment, i, one.errors) for i, one in enumerate(self.outputs)]


def identified(experiment: Experiment, order: int | None) -> Identified:
    """Raises InputError if the logs cannot carry a model."""
    progress("looking for flaws in the logs")
    flaws.check_outputs_move(experiment)
    flaws.check_drivers_move(experiment)
    feedback, regressions = flaws.feedback_doubts(experiment), _regressions(experiment)
    for output in range(len(regressions)):
        flaws.check_not_clipped(experiment, output)
    folds = chosen_folds(experiment, [next(structures(regression)) for regression in regressions])

    doubts, outputs, parts = list(feedback), [], []
    for i, (regression, name) in enumerate(zip(regressions, experiment.names.outputs, strict=True)):
        chosen, own_doubts = selected(regression, name, folds, order)
        doubts += flaws.fit_doubts(experiment, i, chosen, feedback) + own_doubts
        progress(f"fitting the noise of {name}")
        simulation = regression.simulation(chosen.model)
        noises = fitted_noises(experiment, chosen.model.structure.all_poles, simulation.errors)
        outputs.append(chosen)
        parts.append(Part(chosen.model, simulation, noises))
    progress("finding the load that covers the model's errors")
    load, crowded = calibrated_load(experiment, joined(experiment, parts, shares_delays=False), outputs, folds, RISK)
    return Identified(experiment, folds, outputs, joined(experiment, parts, shares_delays=True), load, doubts + crowded)


def starting_at_rest(experiment: Experiment) -> tuple[Experiment, str]:
    """A log does not say where its inputs stood before it. Of the two usual answers, this takes the one that fits."""
    for log, name in enumerate(experiment.log_names):
        if experiment.pieces.index(experiment.pieces_of(log)[0]) not in experiment.beginnings:
            raise InputError(f"{name} has a gap in its first rows, so its rest is lost. Fit it without --at-rest.")
    first, zero = experiment.at_rest("first"), experiment.at_rest("zero")
    inputs = len(experiment.names.inputs)
    rests = [first.driver_range.unscaled(piece.rest)[:inputs] for piece in first.pieces if piece.rest is not None]
    if (np.abs(rests) <= flaws.STILL * first.driver_range.half[:inputs]).all():
        return first, "Each log starts at rest, with the inputs at zero."
    progress("finding where the inputs stood before the logs")
    if _misfit(zero) < _misfit(first) - CLEARLY:
        return zero, "Each log starts at rest. The inputs are taken to have been zero before it, since that fits best."
    return first, "Each log starts at rest. The inputs are taken to have stood at their first values, since that fits."


def _regressions(experiment: Experiment) -> list[Regression]:
    return [Regression.of(experiment, output) for output in range(len(experiment.names.outputs))]


def _misfit(experiment: Experiment) -> float:
    return sum(np.log(min(map(one.mean_square, islice(structures(one), 2)))) for one in _regressions(experiment))
