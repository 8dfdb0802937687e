"""How far the true plant may be from its model: loads, gain errors, a sensor's bias and corner models."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tightening.common import limits
from tightening.common.arrays import Array, Immutable, Indices, Mask, frozen, matrix, vector
from tightening.errors import InputError
from tightening.model.actuator import Actuator
from tightening.model.dynamics import Dynamics
from tightening.model.extension import Extension
from tightening.model.linear import zero_order_hold
from tightening.model.polytope import Polytope
from tightening.model.pushes import Push, longest_columns
from tightening.model.rest import Rest
from tightening.model.sensor import FittedSensor

Convert = Callable[[Array], Any]  # leaves floats as they are, or reads them as rationals


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """How far the true plant may be from its model.

    The true plant is `x⁺ − x_op = A' (x − x_op) + B' diag(1 + θ) (u − u_op) + G b + …`, and its sensor reads `y = C x +
    c + ν`. Each of b, θ, c and (A', B') may change at every step, and may depend on the state, the input and the noise.
    A number stands for that bound on every component.

    The arguments are checked when a `System` is built. `system.uncertainty` has everything filled in, and is None if
    all is zero.

    Parameters
    ----------
    load : float or array_like of shape (loads,), default 0
        The largest size of each entry of b. With the default G, it is in the inputs' units.
    G : array_like of shape (n, loads), optional
        How the load enters. By default it is B. For a continuous plant it is sampled like B.
    gain : float or array_like of shape (m,), default 0
        The largest size of θ, as a share: 0.1 for an input that may be 10 % stronger or weaker. The input needs both of
        its limits.
    sensor_bias : float or array_like of shape (readings,), default 0
        The largest size of c, in the readings' units.
    models : sequence of pairs (A, B), optional
        Corner models, in which None stands for the nominal matrix. (A', B') lies in the convex hull of these and the
        nominal pair. There are none by default.

    Examples
    --------
    >>> from tightening import Gaussian, System, Uncertainty
    >>> wrong = Uncertainty(load=0.05, gain=0.1)
    >>> System(0.8, 2, noise=Gaussian(0.01), u_min=-1, u_max=1, uncertainty=wrong).uncertainty.G
    array([[2.]])
    """

    load: ArrayLike | None = None
    G: ArrayLike | None = None
    gain: ArrayLike | None = None
    sensor_bias: ArrayLike | None = None
    models: Sequence[tuple[ArrayLike | None, ArrayLike | None]] | None = None


class Plant(NamedTuple):
    """What gain errors and corner models multiply is bounded by these limits."""

    dynamics: Dynamics
    actuator: Actuator
    states: Polytope
    extension: Extension
    sensor: FittedSensor | None
    rest: Rest | None
    omitted: frozenset[str]  # effects that the proof of an old tube did not count; see `omissions.py`


@dataclass(frozen=True, eq=False)
class FittedUncertainty(Uncertainty, Immutable):
    """An uncertainty that has been checked against its plant, with nothing left out. G and the models are sampled."""

    load: Array
    G: Array
    gain: Array
    sensor_bias: Array
    models: tuple[tuple[Array, Array], ...]
    plant: Plant = field(kw_only=True, repr=False)

    @property
    def touched_states(self) -> Indices:
        """The states whose column of A differs in some corner model. z must stay within their limits."""
        return np.flatnonzero(self._changed & (self._inputs_of_columns < 0))

    @property
    def touched_inputs(self) -> Indices:
        """The input of each other column that differs: it acts now, or a past value of it does."""
        return self._inputs_of_columns[self._changed & (self._inputs_of_columns >= 0)]

    @property
    def _inputs_of_columns(self) -> Indices:
        """For each column of [A B], the input whose present or past value it multiplies, or −1."""
        return np.append(self.plant.extension.owners, np.arange(len(self.gain))).astype(np.intp)

    @cached_property
    def terms(self) -> tuple[Push, ...]:
        return self.terms_in(np.asarray)

    @property
    def causes(self) -> tuple[str, ...]:
        """The keys that have any effect."""
        found = {term.cause for term in self.terms} | ({"gain"} if self.feedthrough(np.asarray).any() else set())
        return tuple(key for key in ("load", "gain", "sensor_bias", "models") if key in found)

    @property
    def misreadings(self) -> Array:
        """The most that each reading can be off, apart from its noise."""
        measured = [term for term in self.terms if term.at_start]
        return np.abs(longest_columns(measured, len(self.sensor_bias))).sum(axis=1)

    @property
    def pushes(self) -> tuple[Array, Array]:
        """(columns, bounds): the model's error in x⁺ is columns · b with |b| ≤ bounds, while x is within its limits."""
        n = len(self.G)
        columns, bounds = [np.zeros((n, 0))], [np.zeros(0)]
        for term in self.terms:
            if term.cause == "models":
                each_state = np.maximum(term.greatest(term.matrices), term.greatest(-term.matrices))
                columns.append(np.eye(n)[:, each_state > 0])
                bounds.append(each_state[each_state > 0])
            elif not term.at_start:
                columns.append(term.matrices[0])
                bounds.append(term.high)
        return np.hstack(columns), np.concatenate(bounds)

    @property
    def spread(self) -> Array:
        """The covariance of a noise that is about as large as one step's error in x⁺."""
        columns = longest_columns([term for term in self.terms if not term.at_start], len(self.G))
        return columns @ columns.T

    def terms_in(self, convert: Convert) -> tuple[Push, ...]:
        """A Push for each effect that is not zero. Those that are `at_start` are added to y, and the others to x⁺."""
        dynamics, shown, sensor = self.plant.dynamics, self.plant.extension.shown, self.plant.sensor
        driving = np.hstack([dynamics.A, dynamics.B])
        if shown:  # the added states keep the inputs as they were commanded
            driving[shown:] = 0
        else:  # a transfer function's gain is wrong from where its input enters
            driving[:, : len(driving)] = 0
        (loaded,), (biased,) = self.load.nonzero(), self.sensor_bias.nonzero()
        on_state = [
            ("load", self.G[:, loaded], convert(self.load[loaded])),
            ("gain", *self._gain_errors(driving, convert)),
        ]
        on_reading = [("sensor_bias", np.eye(len(self.sensor_bias))[:, biased], convert(self.sensor_bias[biased]))]
        if sensor is not None and self._keeps_commands:
            on_reading.append(("gain", *self._gain_errors(np.pad(sensor.C, ((0, 0), (0, len(self.gain)))), convert)))
        found = [
            Push(cause, convert(columns[None]), -most, most, at_start=boxes is on_reading)
            for boxes in (on_state, on_reading)
            for cause, columns, most in boxes
            if columns.any()
        ]
        return (*found, self._corners(convert)) if self._changed.any() else tuple(found)

    def felt_at_rest(self, convert: Convert) -> tuple[Push, ...]:
        """How far each cause has moved a plant that starts at rest."""
        rest = self.plant.rest
        if rest is None or "rest" in self.plant.omitted:
            return ()
        felt = (
            term._replace(matrices=rest.response @ term.matrices, low=exact.low, high=exact.high)
            for term, exact in zip(self.terms, self.terms_in(convert), strict=True)
            if not term.at_start
        )
        return tuple(
            push._replace(matrices=convert(push.matrices), at_start=True, recurs=False)
            for push in felt
            if push.matrices.any()
        )

    def feedthrough(self, convert: Convert) -> Any:
        """The most that the gain errors add to each facet through D. No state carries that, so no feedback sees it."""
        dynamics, H, m = self.plant.dynamics, self.plant.states.H, len(self.gain)
        if not self._keeps_commands:
            return convert(np.zeros(len(H)))
        is_added = np.arange(len(dynamics.A)) >= self.plant.extension.shown
        is_lagged = is_added & (np.array(self.plant.extension.owners) < 0)
        # A facet reads a past input from its delay line, or from a state that keeps the last output.
        rows = np.vstack([np.pad(H, ((0, 0), (0, m))), np.hstack([dynamics.A, dynamics.B])[is_lagged]])
        columns, most = self._gain_errors(rows, convert)
        direct, kept = np.split(np.abs(convert(columns)) @ most + convert(np.zeros(len(rows))), [len(H)])
        return direct + np.abs(convert(H[:, is_lagged])) @ kept

    @property
    def _keeps_commands(self) -> bool:
        """Whether added states hold inputs without their gain errors, which must then be counted where D reads them."""
        extension = self.plant.extension
        return bool(extension.shown and extension.added) and "feedthrough" not in self.plant.omitted

    def _gain_errors(self, rows: Array, convert: Convert) -> tuple[Array, Any]:
        """For rows on (x, u): the columns that multiply an uncertain input, and the most that each of those is off."""
        inputs = self._inputs_of_columns
        used = (inputs >= 0) & (self.gain[inputs] > 0) & rows.any(axis=0)
        # The whole range counts, not the nominal one: the feedback uses the reserve, and a controller may borrow it.
        low, high = self._input_ranges(inputs[used], convert)
        return rows[:, used], convert(self.gain[inputs[used]]) * np.maximum(-low, high)

    def scaled(self, share: float) -> Uncertainty:
        """With every bound, and every corner's distance from the nominal model, at this share."""
        A, B = self.plant.dynamics.A, self.plant.dynamics.B
        models = [(A + share * (own_A - A), B + share * (own_B - B)) for own_A, own_B in self.models]
        return Uncertainty(share * self.load, self.G, share * self.gain, share * self.sensor_bias, models)

    @cached_property
    def _changed(self) -> Mask:
        """Which columns of [A B] differ in some corner."""
        nominal = np.hstack([self.plant.dynamics.A, self.plant.dynamics.B])
        return (np.array([nominal, *map(np.hstack, self.models)]) != nominal).any(axis=(0, 1))

    def _corners(self, convert: Convert) -> Push:
        """b is the touched part of (x − x_op, u − u_op), where a gain error has stretched the input."""
        nominal = np.hstack([self.plant.dynamics.A, self.plant.dynamics.B])[:, self._changed]
        corners = np.array([np.hstack(model)[:, self._changed] for model in self.models])
        low, high = self._input_ranges(self.touched_inputs, convert)
        gain = convert(self.gain[self.touched_inputs])
        ranges = [self._state_range(j, convert) for j in self.touched_states]
        ranges += zip(low - gain * np.abs(low), high + gain * np.abs(high), strict=True)
        return Push("models", convert(corners) - convert(nominal), *np.transpose(ranges))

    def _input_ranges(self, inputs: Indices, convert: Convert) -> tuple[Any, Any]:
        u_op, actuator = convert(self.plant.dynamics.u_op[inputs]), self.plant.actuator
        return convert(actuator.u_min[inputs]) - u_op, convert(actuator.u_max[inputs]) - u_op

    def _state_range(self, state: int, convert: Convert) -> tuple[Any, Any]:
        H, h, x_op = self.plant.states.H, self.plant.states.h, convert(self.plant.dynamics.x_op)[state]
        below, above = (convert(h[rows]) / convert(H[rows, state]) for rows in _own_limits(H, state))
        return max(below) - x_op, min(above) - x_op


def fitted_uncertainty(stated: Uncertainty | None, plant: Plant) -> FittedUncertainty | None:
    """None if it states no error at all."""
    if stated is None:
        return None
    if not isinstance(stated, Uncertainty):
        raise InputError("uncertainty must be an Uncertainty, such as Uncertainty(load=0.5, gain=0.1).")
    A, B = plant.dynamics.A, plant.dynamics.B
    if stated.G is not None and stated.load is None:
        raise InputError(
            "uncertainty.G says where a load enters, but uncertainty.load is missing. "
            "Add load, with a bound for each column of G."
        )
    G = B if stated.G is None else _load_matrix(stated.G, len(A))
    found = FittedUncertainty(
        _bounds("load", stated.load, G.shape[1]),
        G,
        _gain(stated.gain, plant),
        _sensor_bias(stated.sensor_bias, 0 if plant.sensor is None else len(plant.sensor.C)),
        corner_models(stated.models, A, B),
        plant=plant,
    )
    _check_touched(found)
    if plant.rest is not None and "models" in found.causes:
        raise InputError(
            'With uncertainty.models, nothing bounds where the plant rests, so sensor.start cannot be "reading". '
            "Leave that key out and give x0, or state the model's error as a gain or a load."
        )
    return found if found.causes else None


def sampled_uncertainty(stated: Uncertainty | None, A: Array, B: Array, dt: float) -> Uncertainty | None:
    """For the plant ẋ = A x + B u. G is held like B, and each corner is sampled by its own zero-order hold."""
    if not isinstance(stated, Uncertainty) or isinstance(stated, FittedUncertainty):  # that one is sampled already
        return stated
    G = None if stated.G is None else zero_order_hold(A, _load_matrix(stated.G, len(A)), dt)[1]
    return replace(
        stated, G=G, models=[_sampled_corner(corner, A, B, dt) for corner in corner_models(stated.models, A, B)]
    )


def _sampled_corner(corner: tuple[Array, Array], A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """A column that no change reaches stays the nominal one to the last bit, so that rounding touches no state."""
    n, nominal = len(A), np.hstack([A, B])
    changed = (np.hstack(corner) != nominal).any(axis=0)
    for _ in range(n):
        changed |= nominal[changed[:n]].any(axis=0)
    held = np.where(changed, np.hstack(zero_order_hold(*corner, dt)), np.hstack(zero_order_hold(A, B, dt)))
    return held[:, :n], held[:, n:]


def _bounds(key: str, value: ArrayLike | None, size: int | None) -> Array:
    bounds = vector(f"uncertainty.{key}", 0.0 if value is None else value, size, infinite=True)
    if np.isinf(bounds).any():
        raise InputError(f"uncertainty.{key} is infinite, and no tube can hold that. Give a finite bound.")
    if (bounds < 0).any():
        raise InputError(
            f"uncertainty.{key} is negative. It bounds an error of either sign, so give {-bounds.min():g}, "
            f"not {bounds.min():g}."
        )
    return bounds


def _load_matrix(value: ArrayLike, n: int) -> Array:
    G = matrix("uncertainty.G", value, rows=n)
    if G.shape[1] > limits.STATES:
        raise InputError(f"uncertainty.G has {G.shape[1]:,} columns; the limit is {limits.STATES}. Combine some loads.")
    return G


def _gain(value: ArrayLike | None, plant: Plant) -> Array:
    gain = _bounds("gain", value, len(plant.dynamics.input_names))
    if (gain > 1).any():
        raise InputError(f"uncertainty.gain is a share of at most 1, not {gain.max():g}. For 10 %, give 0.1.")
    if name := _unlimited_input(plant, np.flatnonzero(gain)):
        raise InputError(
            f"uncertainty.gain is not zero for input {name}, which is not limited on both sides, so its error has no "
            "bound. Give that input a finite u_min and u_max, or a gain of 0."
        )
    return gain


def _sensor_bias(value: ArrayLike | None, outputs: int) -> Array:
    if isinstance(value, np.ndarray | list) and np.shape(value) == (0,):  # as it is filled in without a sensor
        value = None
    if outputs:
        return _bounds("sensor_bias", value, outputs)
    if _bounds("sensor_bias", value, None).any():
        raise InputError(
            "uncertainty.sensor_bias is given, but there is no sensor. Add one (C is the identity if every state is "
            "measured), or leave sensor_bias out."
        )
    return frozen(np.zeros(0))


def corner_models(value: Any, A: Array, B: Array) -> tuple[tuple[Array, Array], ...]:
    pairs = () if value is None else value
    if not isinstance(pairs, list | tuple) or not all(isinstance(one, list | tuple) and len(one) == 2 for one in pairs):
        raise InputError("uncertainty.models must be a list of pairs (A, B). Put None for a matrix that is nominal.")
    if len(pairs) > limits.MODELS:
        raise InputError(
            f"uncertainty.models has {len(pairs):,} corners; the limit is {limits.MODELS}. "
            "State some of the errors as a gain or a load."
        )

    def checked(name: str, index: int, given: ArrayLike | None, nominal: Array) -> Array:
        return nominal if given is None else matrix(f"{name} of uncertainty.models {index}", given, *nominal.shape)

    return tuple((checked("A", i, one[0], A), checked("B", i, one[1], B)) for i, one in enumerate(pairs, start=1))


def _check_touched(found: FittedUncertainty) -> None:
    plant = found.plant
    names, H = plant.dynamics.state_names, plant.states.H
    if free := [names[j] for j in found.touched_states if not all(rows.any() for rows in _own_limits(H, j))]:
        raise InputError(
            f"uncertainty.models change how the plant responds to {', '.join(free)}, so the error has no bound "
            "without limits on both sides. Give a finite x_min and x_max there, or state the error as uncertainty.load."
        )
    if name := _unlimited_input(plant, found.touched_inputs):
        raise InputError(
            f"uncertainty.models change how the plant responds to input {name}, which is not limited on both sides, "
            "so the error has no bound. Give that input a finite u_min and u_max."
        )


def _own_limits(H: Array, state: int) -> tuple[Mask, Mask]:
    """The facets that limit this state alone, from below and from above."""
    alone = np.count_nonzero(H, axis=1) == 1
    return alone & (H[:, state] < 0), alone & (H[:, state] > 0)


def _unlimited_input(plant: Plant, inputs: Indices) -> str | None:
    spans = plant.actuator.u_max - plant.actuator.u_min
    return next((plant.dynamics.input_names[j] or str(j + 1) for j in inputs if np.isinf(spans[j])), None)
