"""The plant that a simulation really runs, which may differ from the model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from smpc.tables import Table, checked_rows
from tightening import InputError, System
from tightening.common.arrays import Array, matrix, vector

Function = Callable[[Array, Array], ArrayLike]


@dataclass(frozen=True, eq=False)
class Differences:
    """What the user stated of the true plant. If that is nothing, the runs are drawn from the system's uncertainty."""

    load: Table | None = None
    gain: Array | None = None
    sensor_bias: Array | None = None
    model: tuple[Array, Array] | None = None
    function: Function | None = None

    @property
    def is_empty(self) -> bool:
        return all(one is None for one in (self.load, self.gain, self.sensor_bias, self.model, self.function))

    def beyond(self, system: System) -> str | None:
        """A warning if they are outside what the guarantee covers, as far as that can be read off."""
        stated = system.uncertainty
        sizes = {
            "load": None if self.load is None else np.abs(self.load.rows).max(axis=0),
            "gain": None if self.gain is None else np.abs(self.gain - 1),
            "sensor_bias": None if self.sensor_bias is None else np.abs(self.sensor_bias),
        }
        keys = [
            key
            for key, size in sizes.items()
            if size is not None and (size > (1 + 1e-9) * getattr(stated, key, 0)).any()
        ]
        if not keys:
            return None
        return (
            f"The simulated {' and '.join(keys)} is beyond what [uncertainty] states, so the guarantee does not cover "
            "these runs. State it there, and design again."
        )


def checked_differences(
    system: System, load: ArrayLike | None, gain: ArrayLike | None, sensor_bias: ArrayLike | None, plant: Any
) -> Differences:
    if sensor_bias is not None and system.sensor is None:
        raise InputError("sensor_bias is added to a sensor's readings, but there is no sensor. Remove it.")
    model = None
    if callable(plant):
        if max(system.extension.owners) >= 0 or not system.extension.shown:
            raise InputError("A function of the state and the input cannot have delays. Step the controller yourself.")
        if gain is not None:
            raise InputError("gain scales the model's B, which a function replaces. Put the gain into the function.")
    elif plant is not None:
        if not isinstance(plant, tuple) or len(plant) != 2:
            raise InputError("plant must be a function of x and u that returns the next x, or a pair (A, B).")
        model = matrix("The true A", plant[0], system.n, system.n), matrix("The true B", plant[1], system.n, system.m)
    return Differences(
        None if load is None else Table(checked_rows("load", load, system.load_columns.shape[1])),
        None if gain is None else vector("gain", gain, system.m),
        None
        if sensor_bias is None or system.sensor is None
        else vector("sensor_bias", sensor_bias, len(system.sensor.C)),
        model,
        plant if callable(plant) else None,
    )


class TruePlants:
    """One for each run. Drawn ones keep their values for the whole run, and half of them lie at extremes."""

    def __init__(self, system: System, given: Differences, runs: int, rng: np.random.Generator) -> None:
        self._system, self._given, stated = system, given, system.uncertainty
        self._load: Array | None = None
        self._gain, self.sensor_bias = given.gain, 0.0 if given.sensor_bias is None else given.sensor_bias
        self._models, self._shares = [given.model or (system.A, system.B)], np.ones((1, 1))
        if stated is not None and given.is_empty:
            self._load, errors, self.sensor_bias = (
                bounds * _spread(rng, runs, len(bounds)) for bounds in (stated.load, stated.gain, stated.sensor_bias)
            )
            self._gain = 1 + errors if errors.any() else None
            if stated.models:
                self._models, self._shares = list(stated.models), rng.dirichlet(np.ones(len(stated.models)), runs)
                self._shares[: (runs + 1) // 2] = np.eye(len(stated.models))[
                    np.arange((runs + 1) // 2) % len(stated.models)
                ]

    def following(self, k: int, x: Array, u: Array, d: Array) -> Array:
        """The next states, without the noise."""
        system, given = self._system, self._given
        parts = zip(self._shares.T, self._models, strict=True)
        following = system.x_op + system.E @ d
        following = following + sum(
            share[:, None] * self._linear(A, B, x - system.x_op, u - system.u_op) for share, (A, B) in parts
        )
        if given.function is not None:
            shown, function = system.extension.shown, given.function
            rows = [function(own[:shown].copy(), applied.copy()) for own, applied in zip(x, u, strict=True)]
            following[:, :shown] = _as_states(rows, shown) + system.E[:shown] @ d
        load = self._load if given.load is None else given.load.window(k, 1)
        return following if load is None else following + load @ system.load_columns.T

    def _linear(self, A: Array, B: Array, x: Array, u: Array) -> Array:
        """The added states hold what was commanded, and a gain acts where they reach the plant."""
        system, shown = self._system, self._system.extension.shown
        if self._gain is None:
            return x @ A.T + u @ B.T
        if not (shown and system.extension.added):
            return x @ A.T + u * self._gain @ B.T
        following, gains = x @ A.T + u @ B.T, np.pad(np.atleast_2d(self._gain), ((0, 0), (0, 1)), constant_values=1)
        following[:, :shown] = x * gains[:, list(system.extension.owners)] @ A[:shown].T + u * self._gain @ B[:shown].T
        return following


def _spread(rng: np.random.Generator, runs: int, count: int) -> Array:
    """Points of the unit box: its two far corners, then other corners, and for half of the runs anywhere."""
    points, corners = rng.uniform(-1, 1, (runs, count)), (runs + 1) // 2
    points[:corners] = np.where(points[:corners] < 0, -1, 1)
    points[:2] = np.array([[1], [-1]])[:runs]
    return points


def _as_states(rows: list[ArrayLike], n: int) -> Array:
    try:
        states = np.array(rows, dtype=float).reshape(len(rows), n)
    except (TypeError, ValueError):
        raise InputError(f"plant(x, u) must return the next state: {n} number(s).") from None
    if np.isnan(states).any():
        raise InputError("plant(x, u) returned NaN. Make it return numbers for every state that the runs reach.")
    return states
