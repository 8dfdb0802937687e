"""The tracking QP, condensed to a projection: minimise |ξ − ξ*|² subject to G ξ ≤ room.

ξ is the decisions of `Prediction`, whitened by the cost. ξ* and room are affine in its parameters p.
"""

from typing import Literal

import numpy as np

from smpc.qp.bounds import BACK_OFF
from smpc.qp.nominal import Nominal
from smpc.qp.prediction import Prediction
from smpc.qp.structure import delays, survives
from smpc.qp.terminal import Terminal, terminal_set
from tightening import InputError
from tightening.common import limits
from tightening.common.arrays import Array, Mask, square_root

Kind = Literal["steady", "timed", "ending"]
"""One setpoint in fixed limits; a reference, forecast or limits that change; or that with nothing after the mission."""

COPIES = 12  # of the constraint matrix, between construction, the solvers and their factors
TIMED_PULL = 0.03  # of the setpoint's weight: where every step has its own target, the last must not outweigh them
NO_LIMIT = 1e20  # in a limit's size


class TrackingQp:
    def __init__(self, nominal: Nominal, kind: Kind) -> None:
        self.nominal, self.kind, self.tube, self.bounds = nominal, kind, nominal.tube, nominal.bounds
        self.horizon, m = nominal.settings.horizon, self.tube.system.m
        self.size = self.horizon * m + m
        self.stages = self.horizon + (kind == "ending")  # at which the state is limited; the terminal set does the rest
        _check_memory(nominal)
        prediction = Prediction(nominal)
        self._terminal = self._terminal_set()
        rows, self.movable = self._constraints(prediction), self._movable()
        self._project(self._residuals(prediction), rows, prediction)
        self._label_rows()

    def _residuals(self, signals: Prediction) -> Array:
        """The cost is the sum of their squares."""
        nominal, system = self.nominal, self.tube.system
        Q, R, S, P, T = (
            square_root(one).T for one in (nominal.Q, nominal.R, nominal.S, nominal.P, nominal.setpoint_weight)
        )
        T = T if self.kind == "steady" else T * TIMED_PULL**0.5

        def off_target(steady: Array, x_ref: Array) -> Array:
            z_s, v_s = np.split(steady, [system.n])
            return np.vstack([T @ (z_s - x_ref), nominal.spare_root @ (v_s - np.outer(system.u_op, signals.one))])

        terms = [P @ (signals.mean_states[-1] - signals.chi_s), off_target(signals.steady, signals.references[-1])]
        nearest = -np.linalg.pinv(terms[1][:, self.size - system.m : self.size], rcond=1e-9)
        for chi, u, x_ref, d in zip(
            signals.mean_states, signals.mean_inputs, signals.references, signals.forecasts, strict=False
        ):
            x_target, u_target = signals.z_s, signals.v_s
            if self.kind != "steady":  # each step has its own reference, and the input that would best hold it
                theta = nearest @ off_target(signals.steady_state(0 * u, d), x_ref)
                x_target, u_target = x_ref, signals.steady_state(theta, d)[system.n :]
            terms += [Q @ (nominal.state @ chi - x_target), R @ (u - u_target), S @ (u - nominal.last @ chi)]
        return np.vstack(terms)

    def _constraints(self, signals: Prediction) -> Array:
        """The left-hand sides: the states by step, the inputs and their moves by step, and the terminal set."""
        nominal, bounds, terminal = self.nominal, self.bounds, self._terminal
        states = [bounds.H @ nominal.state @ chi for chi in signals.states[: self.stages]]
        inputs = [
            bounds.F @ v + bounds.F_last @ nominal.last @ chi
            for v, chi in zip(signals.inputs, signals.states, strict=False)
        ]
        return np.vstack(
            [*states, *inputs, terminal.on_deviation @ signals.final_deviation + self._on_steady @ signals.steady]
        )

    def _terminal_set(self) -> Terminal:
        if self.kind == "ending":
            return Terminal(np.zeros((0, self.nominal.size)), np.zeros(0, dtype=np.intp), np.zeros(0))
        shrinks = (self.bounds.settled[self.horizon :] > self.bounds.settled[-1]).any()  # after an uncertain start
        return terminal_set(self.nominal, any_limits=self.kind == "timed" or bool(shrinks))

    @property
    def _on_steady(self) -> Array:
        return np.pad(self.bounds.on_steady, ((0, 1), (0, 0)))[self._terminal.limit]

    def _movable(self) -> Mask:
        """Rows that no decision can move hold by the previous plan. They are checked, and kept from the solvers."""
        nominal, on_deviation = self.nominal, self._terminal.on_deviation
        directions = nominal.steady.directions
        on_theta = self._on_steady @ directions - on_deviation @ directions[: nominal.size]
        terms = np.abs(self._on_steady) @ np.abs(directions) + np.abs(on_deviation) @ np.abs(directions[: nominal.size])
        states = np.arange(self.stages)[:, None] >= delays(self.bounds.H @ nominal.state, nominal.A, nominal.B)
        terminal = (delays(on_deviation, nominal.A, nominal.B) <= self.horizon) | survives(on_theta, terms)
        return np.concatenate([states.ravel(), np.ones(self.horizon * len(self.bounds.f), dtype=bool), terminal])

    def _project(self, residuals: Array, rows: Array, signals: Prediction) -> None:
        """Change to ξ, in which the cost is a distance and no row of G is longer than one."""
        size = self.size
        orthogonal, triangle = np.linalg.qr(residuals[:, :size])
        triangle[np.abs(triangle) < 1e-13 * np.linalg.norm(triangle, axis=0)] = 0  # rounding, which would fill G
        inverse = np.linalg.inv(triangle)
        unit = np.linalg.norm(rows[self.movable, :size] @ inverse, axis=1).max(initial=0) or 1.0
        self.from_decisions, self.to_decisions = triangle * unit, inverse / unit
        self.optimum = -unit * orthogonal.T @ residuals[:, size:]

        def in_xi(signal: Array) -> Array:
            return np.concatenate([signal[..., :size] @ self.to_decisions, signal[..., size:]], axis=-1)

        self.all_rows = in_xi(rows)
        self.G, self.room = np.ascontiguousarray(self.all_rows[self.movable, :size]), -rows[self.movable, size:]
        self.states, self.inputs = in_xi(self.nominal.state @ np.array(signals.states)), in_xi(np.array(signals.inputs))
        self.steady_state, self.steady_input = in_xi(signals.z_s), in_xi(signals.v_s)
        self.feedback, self.unforced = signals.feedback[:, size:], signals.unforced[:, size:]

    def _label_rows(self) -> None:
        """The step of each row (an input counts with the state that it leads to), its facet or −1, and its back-off."""
        facets, inputs, N = len(self.bounds.H), len(self.bounds.f), self.horizon
        stage = np.append(np.repeat(np.arange(self.stages), facets), np.repeat(np.arange(N), inputs))
        count = len(self._terminal.limit)
        self.is_state = np.arange(len(self.movable)) < self.stages * facets
        self.is_terminal = np.arange(len(self.movable)) >= len(stage)
        self.steps = np.append(stage + ~self.is_state[: len(stage)], np.full(count, N + 1))
        terminal_facets = np.where(self._terminal.limit < facets, self._terminal.limit, -1)
        self.facets = np.concatenate(
            [np.tile(np.arange(facets), self.stages), np.full(N * inputs, -1), terminal_facets]
        )
        self._back_off = np.append(
            BACK_OFF * (1 + stage / N), np.zeros(count)
        )  # growing, so that a shifted plan has slack

    def all_sides(self, k: int, h: Array | None = None) -> Array:
        """The right-hand side of every row at step k, not backed off. `h` has the limits at steps k … k + N."""
        tube, bounds, steps = self.tube, self.bounds, k + np.arange(self.stages)
        h = np.tile(tube.system.states.h, (self.horizon + 1, 1)) if h is None else h
        states = (h[: self.stages] - tube.delta_at(steps)) / bounds.state_sizes
        if self.kind == "ending":
            states[steps > (tube.mission or 0)] = NO_LIMIT
        terminal = np.append(bounds.final(h[-1], k + self.horizon), 1)[self._terminal.limit] - self._terminal.margin
        return np.minimum(np.concatenate([states.ravel(), np.tile(bounds.f, self.horizon), terminal]), NO_LIMIT)

    def sides(self, k: int, h: Array | None = None) -> Array:
        """The constant part of `room` at step k."""
        return (self.all_sides(k, h) - self._back_off)[self.movable]

    def shifted(self, decisions: Array) -> Array:
        """ξ for the same plan one step later, ending on the terminal feedback. It is feasible if nothing changes."""
        m = self.tube.system.m
        return self.from_decisions @ np.concatenate([decisions[m:-m], np.zeros(m), decisions[-m:]])


def _check_memory(nominal: Nominal) -> None:
    system, horizon = nominal.tube.system, nominal.settings.horizon
    columns = system.m + system.E.shape[1] + system.n * nominal.settings.preview
    per_square = 8 * COPIES * (len(nominal.bounds.H) + len(nominal.bounds.f) + system.n) * columns
    if per_square * horizon**2 > limits.memory_budget():
        fits = int(np.sqrt(limits.memory_budget() / per_square))
        raise InputError(
            f"A horizon of {horizon} needs about {per_square * horizon**2 / 2**30:.0f} GiB of memory for this plant. "
            f"Use a horizon of at most {fits}."
        )
