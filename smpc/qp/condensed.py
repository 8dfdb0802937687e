"""The tracking QP, condensed to a projection: minimise |ξ − ξ*|² subject to G ξ ≤ room.

The inputs are written v_i = v_s + K_f (z_i − z_s) + c_i with the LQR gain K_f. That keeps long horizons and unstable
plants well conditioned, and makes the cost a plain sum of squares in ξ = (c_0 … c_{N−1}, θ), once both are whitened.
ξ* and room are affine in the parameters p = (z, e, x_ref, 1).
"""

import numpy as np

from smpc.qp.bounds import BACK_OFF, Bounds
from smpc.qp.steady import SteadyStates
from smpc.qp.structure import delays, survives
from smpc.qp.terminal import terminal_set
from tightening import InputError, Tube, limits
from tightening.arrays import Array, square_root
from tightening.model.linear import covariance_after
from tightening.model.riccati import lqr

SETPOINT_WEIGHT = 100  # the distance from steady state to setpoint costs about this many times the Riccati cost
COPIES = 12  # of the constraint matrix, between construction, OSQP and its factors


class TrackingQp:
    def __init__(self, tube: Tube, horizon: int, Q: Array, R: Array, *, on_mean: bool) -> None:
        self.tube, self.horizon, self.bounds = tube, horizon, Bounds.of(tube)
        system, bounds = tube.system, self.bounds
        n, m, N = system.n, system.m, horizon
        self.size = N * m + m
        _check_memory(N, len(bounds.H) + 2 * m + n, m)
        gain, P = lqr(system.A, system.B, Q, R)
        loop = system.A + system.B @ gain

        input_units = np.minimum(*np.split(bounds.input_sizes, 2))
        driven = covariance_after(loop, system.B * input_units**2 @ system.B.T, None)
        reach = np.abs(bounds.H).max(axis=0)
        state_units = np.max(
            [system._scales, np.sqrt(np.abs(np.diag(driven))), (reach > 0) / (reach + (reach == 0))], 0
        )
        self.steady = steady = SteadyStates.of(system, bounds, state_units, input_units)

        # Every quantity below is a matrix that multiplies (ξ, p).
        moves, whitened, z, e, x_ref, one = np.split(np.eye(self.size + 3 * n + 1), np.cumsum([N * m, m, n, n, n]))
        error = e if on_mean else 0 * e
        root = np.linalg.cholesky(R + system.B.T @ P @ system.B).T
        self.setpoint_weight, spare_weight = _steady_weights(steady, P, Q, R, system.B / state_units[:, None])
        anchors = [
            (square_root(P).T, steady.Mz, z + error - np.outer(steady.z, one)),
            (square_root(self.setpoint_weight).T, steady.Mz, x_ref - np.outer(steady.z, one)),
            (spare_weight, steady.Mv, np.outer(system.u_op - steady.v, one)),
        ]
        orthogonal, triangle = np.linalg.qr(np.vstack([weight @ M for weight, M, _ in anchors]))
        theta = np.linalg.solve(triangle, whitened)
        z_s, v_s = np.outer(steady.z, one) + steady.Mz @ theta, np.outer(steady.v, one) + steady.Mv @ theta

        deviation, states, inputs, optimum = z - z_s, [z], [], []
        for move in np.split(moves, N):
            c = np.linalg.solve(root, move)
            inputs.append(v_s + gain @ deviation + c)
            deviation = loop @ deviation + system.B @ c
            states.append(z_s + deviation)
            optimum.append(root @ (gain - system.K) @ error)
            error = (system.A + system.B @ system.K) @ error
        optimum.append(orthogonal.T @ np.vstack([weight @ target for weight, _, target in anchors]))

        terminal, self._terminal_sides = terminal_set(loop, gain, bounds, steady, state_units)
        rows = np.vstack(
            [
                *(bounds.H @ one for one in states[:N]),
                *(bounds.F @ one for one in inputs),
                terminal @ np.vstack([deviation, theta]),
            ]
        )
        # Rows that no decision can move hold by the previous plan, and only need checking at the start.
        on_state, on_theta = terminal[:, :n], terminal[:, n:]
        self.movable = np.concatenate(
            [
                (np.arange(N)[:, None] >= delays(bounds.H, system.A, system.B)).ravel(),
                np.ones(N * len(bounds.F), dtype=bool),
                (delays(on_state, system.A, system.B) <= N)
                | survives(on_theta - on_state @ steady.Mz, np.abs(on_theta) + np.abs(on_state) @ np.abs(steady.Mz)),
            ]
        )
        norms = np.linalg.norm(rows[:, : self.size], axis=1)
        unit = np.append(np.full(self.size, 1 / np.median(norms[self.movable])), np.ones(3 * n + 1))

        self.all_rows = rows * unit
        self.G = np.ascontiguousarray(self.all_rows[self.movable, : self.size])
        self.room_and_optimum = np.vstack([-rows[self.movable], np.vstack(optimum) / unit[0]])[:, self.size :].copy()
        self.states, self.inputs = np.array(states) * unit, np.array(inputs) * unit
        self.steady_state, self.steady_input = z_s * unit, v_s * unit
        self.drift = system._drift + system.noise.mean

        stage = BACK_OFF * (1 + np.arange(N)[:, None] / N)  # growing, so that a shifted plan has slack
        self._back_off = np.concatenate(
            [np.repeat(stage, len(bounds.H)), np.repeat(stage, 2 * m), 0 * self._terminal_sides]
        )
        self._sides: dict[int, Array] = {}

    def all_sides(self, k: int) -> Array:
        """The right-hand side of every row at step k, not backed off."""
        h = self.bounds.h
        stages = h[np.minimum(k + np.arange(self.horizon), len(h) - 1)]
        return np.concatenate([stages.ravel(), np.tile(self.bounds.f, self.horizon), self._terminal_sides])

    def sides(self, k: int) -> Array:
        """The constant part of `room` at step k."""
        k = min(k, len(self.bounds.h) - 1)
        if k not in self._sides:
            if len(self._sides) * len(self.G) > 2**20:
                self._sides.clear()
            self._sides[k] = (self.all_sides(k) - self._back_off)[self.movable]
        return self._sides[k]

    def shifted(self, plan: Array) -> Array:
        """The same plan one step later, ending on the terminal feedback. It is always feasible."""
        m = self.tube.system.m
        return np.concatenate([plan[m:-m], np.zeros(m), plan[-m:]])


def _steady_weights(steady: SteadyStates, P: Array, Q: Array, R: Array, B: Array) -> tuple[Array, Array]:
    """The weight on z_s − x_ref, a multiple of Q; and a root of the weight on inputs that the plant does not feel."""
    riccati, stage = steady.Mz.T @ P @ steady.Mz, steady.Mz.T @ Q @ steady.Mz
    shares = np.linalg.eigvals(np.linalg.pinv(riccati, rcond=1e-12, hermitian=True) @ stage).real
    felt = shares[shares > 1e-12]
    setpoint = SETPOINT_WEIGHT * (Q / felt.min() if len(felt) else P)
    root = np.linalg.cholesky(R).T
    effect = B @ np.linalg.inv(root)
    return setpoint, (np.eye(len(R)) - np.linalg.pinv(effect, rcond=1e-12) @ effect) @ root


def _check_memory(horizon: int, rows_per_step: int, m: int) -> None:
    per_square = 8 * COPIES * rows_per_step * m
    if per_square * horizon**2 > limits.memory_budget():
        fits = int(np.sqrt(limits.memory_budget() / per_square))
        raise InputError(
            f"A horizon of {horizon} needs about {per_square * horizon**2 / 2**30:.0f} GiB of memory for this plant. "
            f"Use a horizon of at most {fits}."
        )
