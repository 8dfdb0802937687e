"""Cross-validation: each third of the data is simulated by a model that was fitted to the rest."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from simulate.logs.experiment import Experiment
from simulate.logs.output_error import Model, Regression, Structure
from tightening.common.arrays import Array, Indices

FOLDS = 3  # each costs a fit, and two would leave only half of the data to fit
BLOCKS = (3, 9, 27)  # into which each log is cut, if whole logs cannot be left out
KEPT_INFORMATION = 0.03  # about every driver's effect, in what is left for fitting


class Folds(NamedTuple):
    """`labels` has the fold of each step. `wording` says what is left out at a time."""

    labels: Indices
    wording: str


class Validated(NamedTuple):
    """`errors` has, for each step, the error of the model that did not see it, with each log's own offset.

    `changes` has the same model's change of error since the step before. `drifting` has a row for each fold's model
    and a last one for `model`. It holds their errors with one offset for all logs, as a controller would meet them.
    """

    model: Model
    fold_models: tuple[Model, ...]
    errors: Array
    changes: Array
    drifting: Array


def chosen_folds(experiment: Experiment, simplest: Sequence[Structure]) -> Folds:
    """The coarsest cut that leaves no driver untried. A single step test has all of its news in one third."""
    logs, cuts = experiment.log_of_step, []
    if len(experiment.log_names) >= FOLDS:
        cuts.append(Folds(logs % FOLDS, "whole logs"))
    places = (np.arange(len(logs)) - np.searchsorted(logs, logs)) / np.bincount(logs)[logs]
    for blocks in BLOCKS:
        wording = "a third of each log" if blocks == FOLDS else f"every third of {blocks} blocks of each log"
        cuts.append(Folds(((places * blocks).astype(int) + logs) % FOLDS, wording))
    regressions = [Regression.of(experiment, i) for i in range(len(simplest))]
    for cut in cuts:
        if all(_kept_information(*pair, cut) >= KEPT_INFORMATION for pair in zip(regressions, simplest, strict=True)):
            return cut
    return Folds(np.arange(len(logs)) % FOLDS, "every third step")


def validated(regression: Regression, structure: Structure, folds: Folds) -> Validated:
    errors, changes = np.full((2, len(folds.labels)), np.nan)
    logs, models, drifting = regression.experiment.log_of_step, [], []
    for fold in range(FOLDS):
        is_left_out = folds.labels == fold
        training = regression.on(~is_left_out)
        models.append(training.model(training.refined(structure)))
        simulation = regression.simulation(models[-1])
        errors[is_left_out] = simulation.errors[is_left_out]
        changes[is_left_out] = np.diff(simulation.errors, prepend=np.nan)[is_left_out]
        # The file's operating point lies amid all of the logs, so one that is left out whole still counts towards it.
        is_trained_on = np.isin(np.arange(len(simulation.offsets)), logs[~is_left_out])
        common = np.where(is_trained_on, training.simulation(models[-1]).offsets, simulation.offsets).mean()
        drifting.append(simulation.errors + simulation.offsets[logs] - common)
    changes[[piece.rows.start for piece in regression.experiment.pieces]] = np.nan
    model = regression.model(structure)
    final = regression.simulation(model)
    drifting.append(final.errors + final.offsets[logs] - final.offsets.mean())
    return Validated(model, tuple(models), errors, changes, np.array(drifting))


def _kept_information(regression: Regression, structure: Structure, folds: Folds) -> float:
    """The least share, over the folds and over all combinations of the drivers."""
    whitening = np.linalg.pinv(np.linalg.qr(regression.projected(structure)[:-1].T, mode="r"))
    parts = (regression.on(folds.labels != fold).projected(structure)[:-1].T @ whitening for fold in range(FOLDS))
    return min(float(np.linalg.eigvalsh(part.T @ part)[0]) for part in parts)
