"""The least load with which a tube holds on the logs: on what each fold's model had not seen, and on all of them.

The tube is not designed yet, so the load must serve a range of feedback gains, from none to a hard one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from simulate.logs.experiment import Experiment
from simulate.logs.plant import Plant
from simulate.logs.records import is_complete, measured_stretches
from simulate.logs.replay import Errors, Replay, needed
from simulate.logs.validation import FOLDS, Folds, Validated
from tightening import Gaussian, InputError, Sensor, System
from tightening.common.arrays import Array, Mask
from tightening.model.riccati import stabilising
from tightening.model.sensor import kalman_gain

INPUT_WEIGHTS = (1.0, 1e-2, 1e-4)  # of the LQR gains, where inputs and outputs are scaled to their ranges
DISTRUST = 10  # the filter takes the load for a noise of this many times its square, as `auto` does at first
LEAST = 0.1  # of the load that would explain the errors' spread: a fitted model is never exact
# Of the risk, for the final model on its own data. Errors come in bursts, and the next log may have more of them.
SEEN_SHARE = 0.1
ROUNDS = 4  # the loads interact weakly, so their proportions settle in a few

Innovations = list[tuple[Array, Mask]]  # for each stretch, with the steps that count


class Trial(NamedTuple):
    """For one gain. `unseen` and `seen` say how far the errors exceed what noise explains, by step and limit.

    The effects are the most that a unit of each load adds to each limit's error, and to each feedback.
    """

    unseen: Array
    seen: Array
    noise: Array
    effects: Array
    feedback_effects: Array

    def multiples(self, load: Array, risk: float) -> list[tuple[Array, float]]:
        """The multiple of the load that each step needs for each output, with the share of steps that may need more."""
        by_output = [np.maximum(*np.hsplit(one / (self.effects @ load), 2)) for one in (self.unseen, self.seen)]
        return list(zip(by_output, (risk, SEEN_SHARE * risk), strict=True))

    def fits(self, load: Array) -> bool:
        return bool((self.noise + self.effects @ load < 1).all() and (self.feedback_effects @ load < 1).all())


def calibrated_load(
    experiment: Experiment, plant: Plant, outputs: Sequence[Validated], folds: Folds, risk: float
) -> tuple[Array, list[str]]:
    """In scaled units, with a sentence if it is likely to leave no room within the logs' ranges."""
    errors = np.stack([one.drifting for one in outputs], axis=-1)
    sizes = np.sqrt(np.nanmean(errors**2, axis=(0, 1)) + plant.V)
    load = sizes / np.where(plant.integrates, experiment.longest, 1)
    least, trials = LEAST * load, _trials(experiment, plant, errors, folds, load, risk)

    def demands(load: Array) -> list[tuple[Array, float]]:
        return [demand for trial in trials for demand in trial.multiples(load, risk)]

    for _ in range(ROUNDS):  # each load mostly serves its own output, so this sets their proportions
        own = [[needed(column, share / len(load)) for column in steps.T] for steps, share in demands(load)]
        load = np.maximum(load * np.max(own, axis=0), least)
    load = np.maximum(load * max(needed(steps.max(axis=1), share) for steps, share in demands(load)), least)
    if any(trial.fits(load) for trial in trials):
        return load, []
    return load, [
        "The model's errors are so large that a tube may not fit within the logs' ranges. If the design finds none, "
        "widen the limits to what the plant really allows, or record a better log."
    ]


def _trials(experiment: Experiment, plant: Plant, errors: Array, folds: Folds, load: Array, risk: float) -> list[Trial]:
    replays, trials = [Replay(system, len(load)) for system in _systems(plant, load)], list[Trial]()
    stretches = [
        slice(piece.rows.start + rows.start, piece.rows.start + rows.stop)
        for piece in experiment.pieces
        for rows in measured_stretches(experiment.drivers[piece.rows], experiment.outputs[piece.rows])
    ]
    if not stretches:
        raise InputError("The outputs are missing at too many steps to judge the model's errors. Use a longer dt.")
    is_full = is_complete(experiment.outputs)

    def innovations(errors: Array, counted: Mask) -> Innovations:
        """A simulation's errors have the innovations of the log itself, if nothing else pushes the filter."""
        parts = [(errors[rows], counted[rows]) for rows in stretches if counted[rows].any()]
        return [(replays[0].innovations(np.zeros((len(own), len(plant.A))), own), steps) for own, steps in parts]

    unseen = [one for fold in range(FOLDS) for one in innovations(errors[fold], is_full & (folds.labels == fold))]
    seen = innovations(errors[-1], is_full)
    for replay in replays:
        own = _counted_errors(replay, seen)
        if trials and needed(np.abs(own.feedback).max(axis=1), SEEN_SHARE * risk) > 1:
            break  # no actuator could follow this gain
        noise, misread = replay.noise_quantiles(risk)
        excess, own_excess = (one.limits - noise - misread for one in (_counted_errors(replay, unseen), own))
        effects, feedback_effects = replay.load_effects(plant.G, experiment.longest)
        trials.append(Trial(excess, own_excess, noise, effects[-1], feedback_effects[-1]))
    return trials


def _counted_errors(replay: Replay, innovations: Innovations) -> Errors:
    parts = [[table[steps] for table in replay.errors(news)] for news, steps in innovations]
    return Errors(*map(np.vstack, zip(*parts, strict=True)))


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
