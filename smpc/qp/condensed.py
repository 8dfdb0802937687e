"""What every QP here shares. Each is condensed to a projection: minimise |ξ − ξ*|² subject to G ξ ≤ room.

ξ is the decisions of `Prediction`, whitened by the cost. ξ* and room are affine in its parameters p.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from smpc.qp.bounds import BACK_OFF
from smpc.qp.prediction import Prediction
from smpc.qp.structure import delays, survives
from smpc.qp.tail import Tail
from smpc.qp.terminal import Terminal
from smpc.timetable import Layout
from tightening.common.arrays import Array, Indices, Mask, frozen

Kind = Literal["usual", "scheduled", "ending"]
"""For the tube's own limits; for limits from tables; or with no terminal set, and no limits after the mission."""

NO_LIMIT = 1e20  # in a limit's size
UNFELT = 1e-15  # of a limit's size: a row that whole input ranges move by less is one that no decision can move


class InputRows(NamedTuple):
    """rows · (decisions, parameters) ≤ sides − back_off, each at its stage of the horizon."""

    rows: Array
    sides: Array
    stages: Indices
    back_off: Array


class CondensedQp(ABC):
    """A subclass states the cost and its own parameters. It may also replace the rows that are usual."""

    is_optional = False  # whether the loop can go on when this has no solution
    state_back_off = BACK_OFF

    def __init__(self, tail: Tail, kind: Kind, horizon: int) -> None:
        self.tail, self.kind, self.horizon = tail, kind, horizon
        self.nominal, self.tube, self.bounds = tail.nominal, tail.nominal.tube, tail.nominal.bounds
        self.layout, self.has_terminal = self.tables(), self.needs_terminal()
        self.stages = horizon + (not self.has_terminal)  # at which the state is limited
        signals = Prediction(tail, self.layout, self.auxiliaries(), self.own_parameters())
        self.size = (horizon + 1) * self.tube.system.m + len(signals.auxiliaries)
        self._shifted_from, self._is_shifted = _shift(horizon, self.tube.system.m, self.size)
        self.states, self.inputs = self.nominal.state @ np.array(signals.states), np.array(signals.inputs)
        self.steady_state, self.steady_input = signals.z_s, signals.v_s
        self.unforced = signals.unforced[:, self.size :]
        self.place_of_one = int(signals.one.argmax()) - self.size  # among the parameters

        self._terminal = tail.terminal(kind == "scheduled") if self.has_terminal else Terminal.empty(self.nominal.size)
        inputs = self.input_rows(signals)
        rows = np.vstack([*self.state_rows(signals)[: self.stages], inputs.rows, self._terminal_rows(signals)])
        self._input_sides = inputs.sides
        self._label_rows(inputs)
        self.movable = self._movable(rows)
        self._project(self.residuals(signals), self.price_gradient(signals), rows)

    @abstractmethod
    def own_parameters(self) -> int:
        """How many parameters stand between χ and the tables."""

    @abstractmethod
    def residuals(self, signals: Prediction) -> Array:
        """The cost is the sum of their squares."""

    def tables(self) -> Layout:
        settings, count = self.nominal.settings, self.horizon + 1 if self.nominal.settings.preview else 1
        x_refs, y_refs = count * bool(settings.Q.any()), count * bool(settings.Qy.size)
        prices = 0 if settings.price is None else self.horizon
        return Layout(self.horizon, x_refs, y_refs, prices, scaled=self.nominal.is_only_priced)

    def price_gradient(self, signals: Prediction) -> Array:
        """What the prices add to the cost for a unit of each decision, as a map of the parameters."""
        gradient, factors = np.zeros((self.size, signals.one.shape[1] - self.size)), self.nominal.price_factors[:, None]
        for v, price in zip(signals.inputs, signals.prices, strict=False):
            gradient += v[:, : self.size].T @ (factors * price[:, self.size :])
        return gradient

    def needs_terminal(self) -> bool:
        return self.kind != "ending"

    def auxiliaries(self) -> int:
        return self.tail.auxiliaries

    def state_rows(self, signals: Prediction) -> list[Array]:
        return [self.bounds.H @ z for z in self.states]

    def input_rows(self, signals: Prediction) -> InputRows:
        """v and its moves in their nominal ranges."""
        bounds, last = self.bounds, self.nominal.last
        rows = [
            bounds.F @ v + bounds.F_last @ last @ chi for v, chi in zip(signals.inputs, signals.states, strict=False)
        ]
        stages = np.repeat(np.arange(self.horizon), len(bounds.f))
        return InputRows(
            np.vstack(rows), np.tile(bounds.f, self.horizon), stages, BACK_OFF * (1 + stages / self.horizon)
        )

    def all_sides(self, k: int, h: Array | None = None) -> Array:
        """The right-hand side of every row at step k, not backed off. `h` has the limits at steps k … k + N."""
        tube, bounds, steps = self.tube, self.bounds, k + np.arange(self.stages)
        h = np.tile(tube.system.states.h, (self.horizon + 1, 1)) if h is None else h
        states = (h[: self.stages] - tube.delta_at(steps)) / bounds.state_sizes
        if self.kind == "ending" and tube.mission is not None:
            states[steps > tube.mission] = NO_LIMIT
        terminal = np.append(bounds.final(h[-1], k + self.horizon), 1)[self._terminal.limit] - self._terminal.margin
        return np.minimum(np.concatenate([states.ravel(), self._input_sides, terminal]), NO_LIMIT)

    def backed_off_sides(self, k: int, h: Array | None = None) -> Array:
        """The same, less the back-off in the rows that a decision can move."""
        if k == 0 and h is None:
            return self._first_sides
        return self.all_sides(k, h) - self._back_off * self.movable

    def sides(self, k: int, h: Array | None = None) -> Array:
        """The constant part of `room` at step k."""
        return self.backed_off_sides(k, h)[self.movable]

    def shifted(self, decisions: Array) -> Array:
        """The same plan one step later, ending on the terminal feedback. It is admissible if nothing changes."""
        return decisions.take(self._shifted_from, -1) * self._is_shifted

    def decisions_for(self, inputs: Array, rest: Array, parameters: Array) -> Array:
        """With these first inputs (a row each), then the terminal feedback. `rest` is θ and the auxiliaries."""
        inputs, decisions = inputs[: self.horizon], np.pad(rest, (self.size - len(rest), 0))
        maps = np.vstack(list(self.inputs[: len(inputs)]))
        decisions[: inputs.size] = np.linalg.solve(
            maps[:, : inputs.size], inputs.ravel() - maps @ np.append(decisions, parameters)
        )
        return decisions

    @cached_property
    def _first_sides(self) -> Array:
        """A study asks for them at thousands of starts."""
        return frozen(self.all_sides(0) - self._back_off * self.movable)

    @property
    def _on_steady(self) -> Array:
        return np.pad(self.bounds.on_steady, ((0, 1), (0, 0)))[self._terminal.limit]

    def _terminal_rows(self, signals: Prediction) -> Array:
        rows = self._terminal.on_deviation @ signals.final_deviation + self._on_steady @ signals.steady
        return (
            rows if self._terminal.on_radius is None else rows + np.outer(self._terminal.on_radius, signals.auxiliaries)
        )

    def _label_rows(self, inputs: InputRows) -> None:
        """The step of each row (an input counts with the state that it leads to), its facet or −1, and its back-off."""
        facets, count, N = len(self.bounds.H), len(self._terminal.limit), self.horizon
        stages = np.repeat(np.arange(self.stages), facets)
        self.steps = np.concatenate([stages, inputs.stages + 1, np.full(count, N + 1)])
        self.is_state = np.arange(len(self.steps)) < len(stages)
        self.is_terminal = self.steps > N
        terminal_facets = np.where(self._terminal.limit < facets, self._terminal.limit, -1)
        state_facets = np.tile(np.arange(facets), self.stages)
        self.facets = np.concatenate([state_facets, np.full(len(inputs.sides), -1), terminal_facets])
        # It grows along the horizon, so that a shifted plan has slack.
        self._back_off = np.concatenate([self.state_back_off + BACK_OFF * stages / N, inputs.back_off, np.zeros(count)])

    def _movable(self, rows: Array) -> Mask:
        """Rows that no decision can move hold by the previous plan. They are checked, and kept from the solvers."""
        nominal, on_deviation = self.nominal, self._terminal.on_deviation
        directions = nominal.steady.directions
        on_theta = self._on_steady @ directions - on_deviation @ directions[: nominal.size]
        terms = np.abs(self._on_steady) @ np.abs(directions) + np.abs(on_deviation) @ np.abs(directions[: nominal.size])
        states = np.arange(self.stages)[:, None] >= delays(self.bounds.H @ nominal.state, nominal.A, nominal.B)
        terminal = (delays(on_deviation, nominal.A, nominal.B) <= self.horizon) | survives(on_theta, terms)
        movable = np.concatenate([states.ravel(), np.ones(len(self._input_sides), dtype=bool), terminal])
        units = np.tile(self.tube.system.scales.natural_units[1], self.horizon)
        felt = np.abs(rows[:, : self.size]) @ np.pad(units, (0, self.size - len(units)), constant_values=1) > UNFELT
        is_input = ~(self.is_state | self.is_terminal)
        return (movable & (felt | is_input)) | rows[:, len(units) + self.tube.system.m : self.size].any(axis=1)

    def _project(self, residuals: Array, gradient: Array, rows: Array) -> None:
        """Change to ξ, in which the cost is a distance and no row of G is longer than one."""
        size = self.size
        orthogonal, triangle = np.linalg.qr(residuals[:, :size])
        triangle[np.abs(triangle) < 1e-13 * np.linalg.norm(triangle, axis=0)] = 0  # rounding, which would fill G
        inverse = np.linalg.inv(triangle)
        unit = np.linalg.norm(rows[self.movable, :size] @ inverse, axis=1).max(initial=0) or 1.0
        self.from_decisions, self.to_decisions = triangle * unit, inverse / unit
        self.optimum = -unit * (orthogonal.T @ residuals[:, size:] + inverse.T @ gradient / 2)
        self.all_rows = np.hstack([rows[:, :size] @ self.to_decisions, rows[:, size:]])
        self.G, self.room = np.ascontiguousarray(self.all_rows[self.movable, :size]), -rows[self.movable, size:]


def _shift(horizon: int, m: int, size: int) -> tuple[Indices, Array]:
    """Where each decision of a shifted plan comes from, and a factor that is zero for its last move."""
    places = np.arange(size)
    is_moved = places < (horizon - 1) * m
    return places + m * is_moved, (is_moved | (places >= horizon * m)).astype(float)
