"""Why logs may not carry a model. Each test raises InputError, or returns sentences on what is doubtful."""

from itertools import islice

import numpy as np
from scipy.stats import spearmanr

from simulate.logs.experiment import FEWEST_STEPS, Experiment
from simulate.logs.output_error import Regression, weights_of
from simulate.logs.records import is_complete
from simulate.logs.search import structures
from simulate.logs.validation import Validated
from tightening import InputError
from tightening.common.arrays import Array, Indices, Mask

STILL = 1e-6  # of a signal's range
OWN_MOVEMENT = 0.1  # the least share of a driver's spread that the others must leave unexplained
CLIPPED_SHARE, CLIPPED_STEPS = 0.02, 5  # an output that is at its extreme less often than this may be so by chance
CLIPPED_BY = 2.0  # rms errors, by which a model must go beyond that extreme to show clipping
HARMLESS_CLIPPING = 0.02  # of half the range
POOR_FIT, DOUBTFUL_FIT = 0.25, 0.5  # below these, the error is over three quarters, or half, of the output's spread
LEAST_EFFECT = 0.1  # the share of the error that the inputs must remove, since free starts alone can follow a drift
PAST = 5  # steps, from which a signal is predicted
FEEDBACK_CORRELATION = 0.2  # a weaker one explains under 4 % of an input's moves
FEEDBACK_CHANCE = 1e-5  # of a false warning; small, since every pair of an input and an output is tested
DICTATED = 0.1  # the share of an input's spread that is its own, below which feedback is all that moves it
OPEN_LOOP = "Record with the controller in manual, or add steps of your own to its output."


def check_outputs_move(experiment: Experiment) -> None:
    for name, spread in zip(
        experiment.names.outputs, np.nanstd(experiment.centred(experiment.outputs), axis=0), strict=True
    ):
        if spread < STILL:
            raise InputError(f"The output {name} never moves within a log. Check its sensor, or leave it out.")


def check_drivers_move(experiment: Experiment) -> None:
    """Within the logs, since each log has an offset of its own."""
    logs, names = [], experiment.names.drivers
    for log in range(len(experiment.log_names)):
        drivers, rest = experiment.drivers[experiment.log_of_step == log], experiment.pieces_of(log)[0].rest
        logs.append(drivers - (drivers.mean(axis=0) if rest is None else rest))
    moves = np.vstack(logs).T
    for j, name in enumerate(names):
        if np.abs(moves[j]).max() < STILL:
            is_input = j < len(experiment.names.inputs)
            is_on = experiment.driver_range.unscaled(experiment.drivers[0])[j] != 0
            may_have_stepped = is_input and is_on and experiment.pieces[0].rest is None
            hint = " If it stepped from zero as the log began, add --at-rest." if may_have_stepped else ""
            raise InputError(
                f"The {'input' if is_input else 'disturbance'} {name} never moves within a log, so its effect is "
                f"unknown. Record a log in which it steps, or leave it out.{hint}"
            )
    for j, name in enumerate(names[1:], start=1):
        weights = weights_of(moves[:j], moves[j][None])[0]
        if np.linalg.norm(moves[j] - weights @ moves[:j]) < OWN_MOVEMENT * np.linalg.norm(moves[j]):
            shares = np.abs(weights) * np.linalg.norm(moves[:j], axis=1)
            partners = " and ".join(names[i] for i in np.flatnonzero(shares > OWN_MOVEMENT * shares.max()))
            raise InputError(
                f"{name} moves together with {partners}, so their effects cannot be told apart. "
                "Record a log in which each steps alone, or leave one out."
            )


def check_not_clipped(experiment: Experiment, output: int) -> None:
    """An output may well rest at its extreme. It is clipped if a model of the other steps goes clearly beyond."""
    regression = Regression.of(experiment, output)
    if not (stuck := _stuck_steps(regression)):
        return
    inside = regression.on(~np.logical_or.reduce(list(stuck.values())))
    if inside.used.sum() >= FEWEST_STEPS:
        structure = min(islice(structures(inside), 2), key=inside.mean_square)
        errors = inside.simulation(inside.model(structure)).errors
        resolution = np.diff(np.unique(regression.measured[regression.used].round(9))).min()
        allowed = CLIPPED_BY * np.sqrt(np.mean(errors[inside.used] ** 2)) + max(resolution, HARMLESS_CLIPPING)
        stuck = {end: steps for end, steps in stuck.items() if -end * errors[steps].mean() > allowed}
    for end, steps in stuck.items():
        name, value = experiment.names.outputs[output], experiment.output_range.unscaled(np.array(end))[output]
        raise InputError(
            f"The sensor of {name} looks clipped: it stays at {value:g} for {steps.sum():,} steps, while the "
            "plant seems to go on. Record within the sensor's range, or empty those cells."
        )


def _stuck_steps(regression: Regression) -> dict[int, Mask]:
    """For each end of the range that the output stays at. The wait before a first step does not count."""
    found = {}
    for end in (-1, 1):
        steps = np.abs(regression.measured - end) < STILL**2
        for piece in regression.experiment.pieces:
            steps[piece.rows] &= np.logical_or.accumulate((regression.used & ~steps)[piece.rows])
        if steps.sum() >= max(CLIPPED_STEPS, CLIPPED_SHARE * len(steps)):
            found[end] = steps
    return found


def feedback_doubts(experiment: Experiment) -> list[str]:
    """Without feedback, an input's moves know nothing of what was unforeseen in an output just before."""
    names, signals = experiment.names, np.hstack([experiment.drivers, experiment.outputs])
    steps = _steps_with_a_past(experiment, signals)
    past = np.vstack([np.ones(len(steps)), *(signals[steps - age].T for age in range(1, PAST + 1))])
    if len(steps) < 3 * len(past):
        return []
    innovations = np.full(experiment.outputs.shape, np.nan)
    innovations[steps] = _unexplained(past, experiment.outputs[steps].T).T.round(9)
    doubts = []
    for j, name in enumerate(names.inputs):
        moves = (experiment.drivers[steps, j] - experiment.drivers[steps - 1, j]).round(9)
        answered = [
            i for i, one in enumerate(innovations.T) if any(_are_related(moves, one[steps - age]) for age in (0, 1))
        ]
        if not answered:
            continue
        cause = f"There are signs of feedback: {name} moves in answer to {names.outputs[answered[0]]}"
        present = experiment.drivers[steps, j][None]
        own_past = np.vstack([past[0], past[1 + j :: signals.shape[1]]])
        unforeseen = _unexplained(np.vstack([past, experiment.outputs[steps].T]), present)
        if np.linalg.norm(unforeseen) <= DICTATED * np.linalg.norm(_unexplained(own_past, present)):
            raise InputError(f"{cause}, and hardly otherwise. A fit would describe the controller. {OPEN_LOOP}")
        doubts.append(f"{cause}, or acts on it within the same row. The model may be biased. {OPEN_LOOP}")
    return doubts


def fit_share(experiment: Experiment, output: int, errors: Array) -> float:
    """One less the errors' root mean square over the output's spread within the logs."""
    return 1 - float(np.sqrt(np.nanmean(errors**2)) / np.nanstd(experiment.centred(experiment.outputs[:, output])))


def fit_doubts(experiment: Experiment, output: int, chosen: Validated, feedback: list[str]) -> list[str]:
    name, share = experiment.names.outputs[output], fit_share(experiment, output, chosen.errors)
    cause = f"The fit of {name} is poor: {100 * share:.0f} % on data that the model had not seen."
    remedy = "Use larger steps, name any measured disturbance, or keep to a range in which the plant is nearly linear."
    if share < POOR_FIT:
        raise InputError(" ".join([cause, remedy, *feedback]))
    # A slow drift can be fitted well by the start alone.
    undriven = Regression.of(experiment, output).projected(chosen.model.structure)[-1]
    if np.sqrt(np.nanmean(chosen.errors**2)) > (1 - LEAST_EFFECT) * np.sqrt(np.mean(undriven**2)):
        cause = f"The fit of {name} is poor: the model does hardly better with the inputs than without them."
        raise InputError(" ".join([cause, remedy, *feedback]))
    return [f"{cause} {remedy}"] if share < DOUBTFUL_FIT else []


def _steps_with_a_past(experiment: Experiment, signals: Array) -> Indices:
    steps = np.concatenate([np.arange(piece.rows.start + PAST, piece.rows.stop) for piece in experiment.pieces])
    is_full = is_complete(signals)
    return steps[np.all([is_full[steps - age] for age in range(PAST + 1)], axis=0)]


def _unexplained(regressors: Array, targets: Array) -> Array:
    return targets - np.linalg.lstsq(regressors.T, targets.T, rcond=None)[0].T @ regressors


def _are_related(moves: Array, innovations: Array) -> bool:
    """By their ranks, so that a few large steps of a setpoint do not hide the many small answers."""
    moves, innovations = moves[np.isfinite(innovations)], innovations[np.isfinite(innovations)]
    if min(len(np.unique(moves)), len(np.unique(innovations))) < 2:
        return False
    correlation, chance = spearmanr(moves, innovations)
    return bool(abs(correlation) > FEEDBACK_CORRELATION and chance < FEEDBACK_CHANCE)
