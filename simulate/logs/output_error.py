"""Least squares on the simulation error of one output.

Given the poles and the delays, all else enters linearly and is solved for at once (variable projection): the pushes of
the drivers, each log's offset and each piece's start.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from simulate.logs import lags
from simulate.logs.experiment import Experiment, Piece
from simulate.logs.lags import Poles
from tightening.common.arrays import Array, Mask

EXACT = 1e-10  # a mean square, of an output scaled to ±1, below which errors are not told apart
RANK = 1e-12  # added to each eigenvalue, so that regressors which repeat each other stay solvable
DAMPING = 1e-6  # keeps a step defined when a pole has no effect
ITERATIONS = 25  # of least squares; a bound on the work, since the search refines many candidates


class Structure(NamedTuple):
    """`delays` are in steps, one for each driver. An integrator comes after the stable `poles`."""

    poles: Poles
    delays: tuple[int, ...]
    integrates: bool = False

    @property
    def all_poles(self) -> Poles:
        return (*self.poles, 1.0) if self.integrates else self.poles

    @property
    def order(self) -> int:
        return lags.order_of(self.all_poles)

    def with_delay(self, driver: int, delay: int) -> "Structure":
        return self._replace(delays=(*self.delays[:driver], delay, *self.delays[driver + 1 :]))


class Model(NamedTuple):
    """x⁺ = A x + B · drivers and y = x₁ + offset. An integrator has no offset, but its state gains `drift` per step."""

    structure: Structure
    B: Array
    drift: float

    @property
    def A(self) -> Array:
        return lags.matrix_of(self.structure.all_poles)

    @property
    def steady_states(self) -> Array:
        """For a unit of each driver. An integrator's own state is taken to stand at zero."""
        stable = lags.order_of(self.structure.poles)
        settled = np.linalg.solve(np.eye(stable) - self.A[:stable, :stable], self.B[:stable])
        return np.vstack([settled, 0 * self.B[stable:]])


class Simulation(NamedTuple):
    """`errors` are measured less simulated, with each log's own offset."""

    errors: Array
    offsets: Array


@dataclass(frozen=True)
class Regression:
    """The steps that are `used` count in the sum of squares. The simulation runs through the others too."""

    experiment: Experiment
    measured: Array
    used: Mask

    @classmethod
    def of(cls, experiment: Experiment, output: int) -> "Regression":
        return cls(experiment, experiment.outputs[:, output], np.isfinite(experiment.outputs[:, output]))

    def on(self, steps: Mask) -> "Regression":
        return replace(self, used=self.used & steps)

    def errors(self, structure: Structure) -> Array:
        """Of the best model with this structure, at the used steps."""
        rows = self.projected(structure)
        return rows[-1] - weights_of(rows[:-1], rows[-1:])[0] @ rows[:-1]

    def mean_square(self, structure: Structure) -> float:
        return float(np.mean(self.errors(structure) ** 2)) + EXACT

    def refined(self, structure: Structure, iterations: int = ITERATIONS) -> Structure:
        """With the best poles nearby. None is slower than the longest piece, which could not show it."""

        def structure_at(parameters: Array) -> Structure:
            return structure._replace(poles=lags.no_slower(lags.poles_of(parameters), self.experiment.longest))

        if not structure.poles:
            return structure
        # A pole that starts on its bound would never leave it.
        start = lags.parameters_of(lags.no_slower(structure.poles, 0.95 * self.experiment.longest))
        found = least_squares(
            lambda change: np.append(self.errors(structure_at(start + change)), DAMPING * change),
            np.zeros(len(start)),
            ftol=1e-4,
            xtol=1e-5,
            gtol=1e-14,
            max_nfev=iterations,
        )
        return structure_at(start + found.x)

    def model(self, structure: Structure) -> Model:
        rows = self.projected(structure)
        weights = weights_of(rows[:-1], rows[-1:])[0]
        pushes = weights[: len(structure.delays) * structure.order].reshape(-1, structure.order)
        return Model(structure, pushes.T, float(weights[-1]) if structure.integrates else 0.0)

    def simulation(self, model: Model) -> Simulation:
        """The model as it is, with the offsets and the starts that suit the used steps best."""
        structure, experiment = model.structure, self.experiment
        weights = np.append(model.B.T, [model.drift] * structure.integrates)
        errors, offsets = [], []
        for log in range(len(experiment.log_names)):
            rows, used = self._without_starts(structure, log)
            unexplained, ones = rows[-2] - weights @ rows[:-2], rows[-1]
            level = 0.0 if structure.integrates else float(weights_of(ones[None, used], unexplained[None, used])[0, 0])
            errors.append(unexplained - level * ones)
            resting = model.steady_states @ self._reference(structure, log)
            offsets.append(level - resting[0])
        return Simulation(np.concatenate(errors), np.array(offsets))

    def projected(self, structure: Structure) -> Array:
        """At the used steps, a row for each regressor and one for the output, less what offsets and starts explain."""
        logs = []
        for log in range(len(self.experiment.log_names)):
            both = np.hstack([self._used_part(structure, piece) for piece in self.experiment.pieces_of(log)])
            rows, ones = both[:-1], both[-1:]
            logs.append(rows if structure.integrates else rows - weights_of(ones, rows) * ones)
        return np.hstack(logs)

    def _used_part(self, structure: Structure, piece: Piece) -> Array:
        rows, free = (one.compress(self.used[piece.rows], axis=1) for one in self._regressors(structure, piece))
        return rows - weights_of(free, rows) @ free if free.any() else rows

    def _without_starts(self, structure: Structure, log: int) -> tuple[Array, Mask]:
        """The same for a whole log, at every step; and the used steps."""
        parts, pieces = [], self.experiment.pieces_of(log)
        for piece in pieces:
            (rows, free), used = self._regressors(structure, piece), self.used[piece.rows]
            parts.append(rows - weights_of(free[:, used], rows[:, used]) @ free)
        return np.hstack(parts), np.concatenate([self.used[piece.rows] for piece in pieces])

    def _regressors(self, structure: Structure, piece: Piece) -> tuple[Array, Array]:
        """Rows for the regressors, the output and a constant; and the responses to a start in each state."""
        is_at_rest = piece.rest is not None and not structure.integrates
        drivers = self.experiment.drivers[piece.rows] - self._reference(structure, piece.log)
        pushes = np.zeros((len(structure.delays) + 1, len(drivers)))
        for push, driver, delay in zip(pushes, drivers.T, structure.delays, strict=False):
            push[1 : delay + 1] = 0 if is_at_rest else driver[0]
            push[delay + 1 :] = driver[: max(len(driver) - delay - 1, 0)]
        pushes[-1, 0] = 1
        *driven, free = lags.responses(structure.all_poles, pushes)
        drifting = [np.cumsum(free[-1]) - free[-1]] if structure.integrates else []
        rows = np.vstack([*driven, *drifting, self.measured[piece.rows], np.ones(len(drivers))])
        return rows, 0 * free if is_at_rest else free

    def _reference(self, structure: Structure, log: int) -> Array:
        """The drivers of a log that starts at rest count from there, so that its states start at zero."""
        rest = self.experiment.pieces_of(log)[0].rest
        return np.zeros(len(structure.delays)) if rest is None or structure.integrates else rest


def weights_of(regressors: Array, targets: Array) -> Array:
    """The least-squares weights of the rows of `regressors`, with a row for each row of `targets`."""
    gram = regressors @ regressors.T
    sizes = np.sqrt(np.diag(gram))
    sizes = np.where(sizes > 1e-7, sizes, np.inf)  # signals are of order one, so less than this is rounding
    values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
    vectors = vectors / sizes[:, None]
    return targets @ regressors.T @ vectors / (np.abs(values) + RANK) @ vectors.T
