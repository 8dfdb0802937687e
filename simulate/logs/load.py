"""The least load with which a tube holds on the data that each fold's model had not seen.

The tube is not designed yet, so the load must serve a range of feedback gains, from none to a hard one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from simulate.logs.experiment import Experiment
from simulate.logs.plant import Plant
from simulate.logs.records import measured_stretches
from simulate.logs.replay import Replay, needed
from simulate.logs.validation import FOLDS, Folds, Validated
from tightening import Gaussian, InputError, Sensor, System
from tightening.common.arrays import Array
from tightening.model.riccati import stabilising
from tightening.model.sensor import kalman_gain

INPUT_WEIGHTS = (1.0, 1e-2, 1e-4)  # of the LQR gains, where inputs and outputs are scaled to their ranges
DISTRUST = 10  # the filter takes the load for a noise of this many times its square, as `auto` does at first
LEAST = 0.1  # of the load that would explain the errors' spread: a fitted model is never exact
ROUNDS = 4


class Trial(NamedTuple):
    """For one gain: how far each fold's errors exceed what noise explains, and what a unit of each load would cover."""

    excesses: list[Array]
    noise: Array
    effects: Array
    feedback_effects: Array


def calibrated_load(
    experiment: Experiment, plant: Plant, outputs: Sequence[Validated], folds: Folds, risk: float
) -> tuple[Array, list[str]]:
    """In scaled units, with a sentence if it is likely to leave no room within the logs' ranges."""
    errors, count = np.stack([one.drifting for one in outputs], axis=-1), len(outputs)
    sizes = np.sqrt(np.nanmean(errors**2, axis=(0, 1)) + plant.V)
    load = sizes / np.where(plant.integrates, experiment.longest, 1)
    least, trials = LEAST * load, _trials(experiment, plant, errors, folds, load, risk)

    def shares(load: Array) -> list[Array]:
        """The multiple of the load that each step needs for each output."""
        both = [excess / (trial.effects @ load) for trial in trials for excess in trial.excesses]
        return [np.maximum(one[:, :count], one[:, count:]) for one in both]

    for _ in range(ROUNDS):  # each output's load mostly serves that output
        multiples = np.max([[needed(column, risk / count) for column in one.T] for one in shares(load)], axis=0)
        load = np.maximum(load * multiples, least)
    load = np.maximum(load * max(needed(one.max(axis=1), risk) for one in shares(load)), least)
    if any(
        (trial.noise + trial.effects @ load < 1).all() and (trial.feedback_effects @ load < 1).all() for trial in trials
    ):
        return load, []
    return load, [
        "The model's errors are so large that a tube may not fit within the logs' ranges. If `smpc run` finds none, "
        "widen the limits to what the plant really allows, or record a better log."
    ]


def _trials(experiment: Experiment, plant: Plant, errors: Array, folds: Folds, load: Array, risk: float) -> list[Trial]:
    replays = [Replay(system, len(load)) for system in _systems(plant, load)]
    stretches = [
        slice(piece.rows.start + rows.start, piece.rows.start + rows.stop)
        for piece in experiment.pieces
        for rows in measured_stretches(experiment.drivers[piece.rows], experiment.outputs[piece.rows])
    ]
    is_full = np.isfinite(experiment.outputs).all(axis=1)
    innovations = []  # for each fold and stretch, with the steps that count
    for fold in range(FOLDS):
        counted = [(rows, (is_full & (folds.labels == fold))[rows]) for rows in stretches]
        pushes = np.zeros((len(is_full), len(plant.A)))
        found = [
            (replays[0].innovations(pushes[rows], errors[fold, rows]), steps) for rows, steps in counted if steps.any()
        ]
        innovations += [found] * bool(found)
    if not innovations:
        raise InputError("The outputs are missing at too many steps to judge the model's errors. Use a longer dt.")
    trials = []
    for replay in replays:
        runs = [[(replay.errors(news), steps) for news, steps in fold] for fold in innovations]
        feedback = np.vstack([run.feedback[steps] for fold in runs for run, steps in fold])
        if trials and needed(np.abs(feedback).max(axis=1), risk) > 1:  # no actuator could follow this gain
            break
        noise, misread = replay.noise_quantiles(risk)
        excesses = [np.vstack([run.limits[steps] for run, steps in fold]) - noise - misread for fold in runs]
        effects, feedback_effects = replay.load_effects(plant.G, experiment.longest)
        trials.append(Trial(excesses, noise, effects[-1], feedback_effects[-1]))
    return trials


def _systems(plant: Plant, load: Array) -> list[System]:
    """With ever harder feedback, and one filter for all."""
    A, B, C = plant.A, plant.B[:, : plant.inputs], plant.C
    solutions = [stabilising(A, B, C.T @ C, weight * np.eye(plant.inputs)) for weight in INPUT_WEIGHTS]
    gains = [0 * B.T] * (not plant.integrates.any()) + [found[0] for found in solutions if found is not None]
    if not gains or plant.integrates.sum() > plant.inputs:
        raise InputError("The inputs cannot hold all of the outputs that integrate. Leave some of those outputs out.")
    L = kalman_gain(A, C, plant.W + DISTRUST * plant.G * load**2 @ plant.G.T, np.diag(plant.V))
    sensor, noise = Sensor(C, Gaussian(np.diag(plant.V)), L), Gaussian(plant.W)
    return [System(A, B, K=K, noise=noise, sensor=sensor, u_min=-1, u_max=1, y_min=-1, y_max=1) for K in gains]
