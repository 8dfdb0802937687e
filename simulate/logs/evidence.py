"""What a replay of logs through a tube shows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from simulate.logs.correlation import share_interval
from simulate.logs.records import Record, is_complete, measured_stretches
from simulate.logs.replay import Replay, needed
from tightening import InputError, System, Tube
from tightening.common.arrays import Array, Indices, Mask

Verdict = Literal["held", "undecided", "failed"]
FAR_TOO_OFTEN = 2  # times the risk: so many exits fail a tube even in a log that is too short to be sure
ROUNDING = 1e-6  # of an error's usual size
FAR = 1e100  # where the error of an unstable plant is stopped
VERDICTS: tuple[Verdict, ...] = ("held", "undecided", "failed")


@dataclass(frozen=True)
class Evidence:
    """The arrays have a row for each step with a full measurement. `steps` count from the start of their run.

    `errors` are along each limit, with the feedback cut to its reserve. `uncut` and `feedback` are without saturation.
    `bounds` are the tube's, widened by what the sensor's own noise adds to a reading.
    """

    tube: Tube
    replay: Replay
    steps: Indices
    errors: Array
    uncut: Array
    bounds: Array
    feedback: Array
    is_saturated: Mask

    @cached_property
    def shares(self) -> Array:
        """Each error over its bound. Without a sensor, both are zero at the start."""
        system = self.tube.system
        return self.errors / np.maximum(self.bounds, ROUNDING * np.abs(system.states.H) @ system.scales.errors)

    @property
    def exits(self) -> float:
        return float((self.shares > 1).any(axis=1).mean())

    @property
    def limit_exits(self) -> Array:
        return (self.shares > 1).mean(axis=0)

    @property
    def interval(self) -> tuple[float, float]:
        return _interval(self.shares.max(axis=1))

    @property
    def width(self) -> float:
        """By what factor the tube could shrink before the exits reach the risk."""
        used = needed(self.shares.max(axis=1), self.tube.risk)
        return 1 / used if used > 0 else np.inf

    @cached_property
    def verdict(self) -> Verdict:
        """The worst over the joint risk and any risks of single limits."""
        return max((_verdict(*promise) for promise in self._promises(self.shares)), key=VERDICTS.index)

    @cached_property
    def sufficient_load(self) -> Array | None:
        """For the same feedback and filter. None if no load on the plant's load columns would do."""
        system = self.tube.system
        on_limits, on_feedback = self.replay.load_effects(system.load_columns, int(self.steps.max()) + 1)
        stated = np.zeros(on_limits.shape[-1]) if system.uncertainty is None else system.uncertainty.load
        # Where no load is stated, each column gets as much as takes the same share of the tube.
        reach = (on_limits[-1] / np.maximum(self.bounds.max(axis=0), np.finfo(float).tiny)[:, None]).max(axis=0)
        direction = stated if stated.all() else 1 / np.where(reach > 0, reach, np.inf)
        lags = np.minimum(self.steps, len(on_limits) - 1)
        covered = (on_limits @ direction)[lags]
        multiples = _multiples(self.uncut - self.bounds, covered)
        if self.tube.method == "split":  # its proof also needs the feedback to stay in the reserve
            above, below = system.actuator.reserves[:2]
            beyond = _multiples(
                np.maximum(self.feedback - above, -self.feedback - below), (on_feedback @ direction)[lags]
            )
            multiples = np.maximum(multiples, beyond.max(axis=1, keepdims=True))
        for tried in (multiples, _multiples(self.errors - self.bounds, covered)):
            if (more := max(needed(*promise) for promise in self._promises(tried))) > 0:
                return stated + more * direction if np.isfinite(more) else None
        return stated

    def _promises(self, values: Array) -> list[tuple[Array, float]]:
        each = () if self.tube.facet_risks is None else zip(values.T, self.tube.facet_risks, strict=True)
        return [(values.max(axis=1), self.tube.risk), *each]


def evidence_of(tube: Tube, records: Sequence[Record], shown: int) -> Evidence:
    """Without a sensor, the records' outputs are the first `shown` states."""
    system, replay, parts = tube.system, Replay(tube.system, shown), []
    for innovations in _innovations(replay, records):
        run = len(innovations) if tube.mission is None else tube.mission + 1  # the tube says nothing beyond
        if system.sensor is None:
            innovations[::run] *= 0  # a run's plan starts at the measured state
        parts += [_replayed(replay, innovations[start : start + run]) for start in range(0, len(innovations), run)]
    steps, errors, uncut, feedback, is_saturated = map(np.concatenate, zip(*parts, strict=True))
    bounds = tube.delta_at(steps) + replay.noise_quantiles(tube.risk)[1]
    return Evidence(tube, replay, steps, errors, uncut, bounds, feedback, is_saturated)


def as_the_sensor_reads(system: System, records: Sequence[Record]) -> tuple[Sequence[Record], str]:
    """A sensor reads before the new input acts through D, but a logger may read after. This takes whichever fits."""
    outputs = system.outputs
    if outputs is None or system.sensor is None or system.measurement_names != outputs.names or not outputs.D.any():
        return records, ""

    def before(record: Record) -> Record:
        moves = np.diff(record.drivers[:, : system.m], axis=0, prepend=np.nan)
        return replace(record, outputs=record.outputs - np.nan_to_num(moves) @ outputs.D.T)

    def misfit(tried: Sequence[Record]) -> float:
        squares = np.nanmean(np.vstack(list(_innovations(Replay(system, 0), tried))) ** 2, axis=0)
        return float(np.log(squares + np.finfo(float).tiny).sum())

    earlier = list(map(before, records))
    is_late = misfit(earlier) < misfit(records)
    when = "after" if is_late else "before"
    return (
        earlier if is_late else records,
        f"Each row's outputs are taken as read {when} its inputs act, since that fits best.",
    )


def _innovations(replay: Replay, records: Sequence[Record]) -> Iterator[Array]:
    """For each stretch."""
    system = replay.system
    resting = replay.C @ system.x_op + (0 if system.sensor is None else system.sensor.noise.mean)
    for record in records:
        inputs, disturbances = np.hsplit(record.drivers, [system.m])
        pushes = (inputs - system.u_op) @ system.B.T + disturbances @ system.E.T + system.noise.mean
        if not (stretches := measured_stretches(record.drivers, record.outputs)):
            raise InputError(
                f"{record.name} has too few rows without a gap to replay. Record for longer, or leave it out."
            )
        yield from (replay.innovations(pushes[rows], record.outputs[rows] - resting) for rows in stretches)


def _replayed(replay: Replay, innovations: Array) -> tuple[Indices, Array, Array, Array, Mask]:
    actuator, uncut = replay.system.actuator, replay.errors(innovations)
    moves = np.diff(uncut.feedback, axis=0, prepend=0)
    is_beyond = np.stack([uncut.feedback, -uncut.feedback, moves, -moves], axis=1) > actuator.reserves
    # Under a limit on its moves, no nominal input can oppose the feedback at every step.
    with np.errstate(over="ignore", invalid="ignore"):
        cut = replay.errors(innovations, saturates=True) if is_beyond.any() and not actuator.limits_moves else uncut
    (steps,) = np.nonzero(is_complete(innovations))
    errors = np.nan_to_num(cut.limits[steps], nan=FAR, posinf=FAR, neginf=-FAR).clip(-FAR, FAR)
    return steps, errors, uncut.limits[steps], uncut.feedback[steps], np.asarray(is_beyond[steps].any(axis=1))


def _multiples(excess: Array, covered: Array) -> Array:
    """How many times `covered` it takes to make up each excess."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(excess > 0, excess / covered, 0)


def _interval(shares: Array) -> tuple[float, float]:
    return share_interval(shares > 1, np.clip(shares, -1, 1))


def _verdict(shares: Array, risk: float) -> Verdict:
    exits = (shares > 1).mean()
    if exits <= risk:
        return "held"
    return "failed" if _interval(shares)[0] > risk or exits > FAR_TOO_OFTEN * risk else "undecided"
