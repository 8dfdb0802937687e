"""The nominal model, its terminal controller and its steady states: what every variant of the QP shares."""

from functools import cached_property

import numpy as np

from smpc.qp.bounds import Bounds
from smpc.qp.offsets import no_offsets, offsets_of
from smpc.qp.weights import balanced, regularised
from smpc.settings import CheckedSettings
from smpc.targets import Targets
from tightening import Tube
from tightening.common.arrays import Array, pseudo_inverse, square_root
from tightening.model.riccati import lqr
from tightening.model.steady import SteadyStates

SETPOINT_WEIGHT = 100  # the distance from steady state to setpoint costs about this many times the Riccati cost


class Nominal:
    """χ⁺ = A χ + B v + drift + E d, where χ is z, followed by the last v if moves are limited or weighed."""

    def __init__(self, tube: Tube, settings: CheckedSettings, shortcut: bool = True) -> None:
        self.shortcut = shortcut
        self.tube, self.settings, self.bounds = tube, settings, Bounds.of(tube)
        system, bounds = tube.system, self.bounds
        n, m = system.n, system.m
        self.extra = extra = m if system.actuator.limits_moves or settings.S.any() else 0
        self.size = n + extra
        self.state, self.last = np.eye(n, self.size), np.eye(m, self.size, n)  # z and the last v, from χ
        self.A, self.B = np.pad(system.A, (0, extra)), np.vstack([system.B, np.eye(extra, m)])
        self.drift, self.E = self.state.T @ (system.dynamics.drift + system.noise.mean), self.state.T @ system.E
        self.K = system.K @ self.state

        self.offsets = offsets_of(system, self.size) if settings.offset_free else no_offsets(system, self.size)
        self.targets, self.u_ref = Targets(system, settings), system.u_op if settings.u_ref is None else settings.u_ref
        weights = self.targets.weight, settings.R, settings.S
        self.is_only_priced = not any(weight.any() for weight in weights)
        if settings.price is not None or settings.u_ref is not None:
            weights = regularised(system, *weights, is_priced=settings.price is not None)
        self.Q, self.R, self.S, self.price_factors = balanced(system, *weights)
        # Of the weights that only break ties, that on the inputs draws them to u_ref, and that on the states is kept
        # for the terminal cost. At each step it would pay for wasting inputs, to move a state that nobody weighs.
        self.stage_Q = self.Q * self.targets.weight.any()
        added = np.diag(weights[1] - settings.R)
        self.tie_R = np.diag(np.diag(self.R) * added / np.where(added > 0, np.diag(weights[1]), 1))
        self.gain, self.P = self.terminal_controller(self.Q, self.R, self.S)
        family = SteadyStates.of(system)
        admissible = family.inside(bounds.on_steady, bounds.final(system.states.h) - bounds.steady_margin)
        self.steady, self.can_settle = admissible or family, admissible is not None
        self.is_steady = self.can_settle and not (settings.preview or system.E.size or settings.price is not None)
        self.must_end = not (self.can_settle or system.E.size)  # a known disturbance may bring a steady state in reach
        self.setpoint_weight, on_inputs, self.spare_root = self._steady_weights()
        self.setpoint_root = np.pad(square_root(self.setpoint_weight).T, (0, m))  # on (z_s − x_ref, v_s − u_ref)
        if settings.u_ref is not None:
            self.setpoint_root[n:, n:] = square_root(on_inputs).T

    def nearest_theta(self, z: Array) -> Array:
        """Of the steady state nearest to z, in natural units."""
        return (z - self.steady.point[: len(self.Q)]) @ self._to_theta

    @cached_property
    def _to_theta(self) -> Array:
        units = self.tube.system.scales.natural_units[0][:, None]
        return np.linalg.pinv(self.steady.directions[: len(self.Q)] / units, 1e-9).T / units

    def terminal_controller(self, Q: Array, R: Array, S: Array) -> tuple[Array, Array]:
        """The LQR for a stage cost. With v = held · v_last + the rest, the weight on moves leaves no cross term."""
        if not S.any():
            gain, P = lqr(self.tube.system.A, self.tube.system.B, Q, R)
            return gain @ self.state, self.state.T @ P @ self.state
        held = pseudo_inverse(R + S) @ S
        on_last = S @ (np.eye(len(held)) - held)
        weight = self.state.T @ Q @ self.state + self.last.T @ (on_last + on_last.T) / 2 @ self.last
        gain, P = lqr(self.A + self.B @ held @ self.last, self.B, weight, R + S)
        return gain + held @ self.last, P

    def _steady_weights(self) -> tuple[Array, Array, Array]:
        """The same multiples of Q and R, for the steady state; and a root of R on steady inputs that nothing feels."""
        n, directions = len(self.Q), self.steady.directions
        values, basis = np.linalg.eigh(directions[: self.size].T @ self.P @ directions[: self.size])
        seen = values > 1e-13 * values.max()
        whitened = directions[:n] @ basis[:, seen] / np.sqrt(values[seen])
        shares = np.linalg.eigvalsh(whitened.T @ self.Q @ whitened)
        felt = shares[shares > 1e-12]
        multiple = SETPOINT_WEIGHT / felt.min(initial=1)
        setpoint = multiple * (self.Q if len(felt) else self.P[:n, :n])

        root = square_root(self.R + self.S).T
        if self.extra:  # P then also feels the last input, which says nothing about where it should settle
            values, basis = np.linalg.eigh(directions[:n].T @ self.P[:n, :n] @ directions[:n])
            seen = values > 1e-13 * values.max()
        return setpoint, multiple * self.R, np.linalg.qr(root @ directions[n:] @ basis[:, ~seen])[0].T @ root
