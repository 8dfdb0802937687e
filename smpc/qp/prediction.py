"""The horizon's nominal signals, each as a matrix that multiplies (decisions, parameters)."""

import numpy as np

from smpc.qp.tail import Tail
from smpc.timetable import Layout
from tightening.common.arrays import Array


class Prediction:
    """The decisions are c_0 … c_{N−1}, θ and some auxiliary ones, in v_i = v_s + gain (χ_i − χ_s) + c_i.

    θ picks the steady state. That form keeps long horizons and unstable plants well conditioned. The parameters are χ,
    the `own` ones of the QP, and the data of a `View`.
    """

    def __init__(self, tail: Tail, layout: Layout, auxiliaries: int, own: int) -> None:
        self._nominal = nominal = tail.nominal
        (n, m), N, known = nominal.tube.system.B.shape, layout.horizon, nominal.E.shape[1]
        outputs = len(nominal.targets.rows)
        widths = [N * m, m, auxiliaries, nominal.size, own, 1]
        widths += [n * layout.x_refs, known * (N + 1), outputs * layout.y_refs, m * layout.prices]
        moves, self.theta, self.auxiliaries, self.start, self.own, self.one, x_refs, forecasts, y_refs, prices = (
            np.split(np.eye(sum(widths)), np.cumsum(widths[:-1]))
        )
        self.moves, self.forecasts = np.split(moves, N), np.split(forecasts, N + 1)
        self.prices = np.split(prices, layout.prices) if layout.prices else []
        self._x_refs, self._y_refs = (
            x_refs.reshape(layout.x_refs, n, sum(widths)),
            y_refs.reshape(layout.y_refs, outputs, sum(widths)),
        )
        self.steady = self.steady_state(self.theta, self.forecasts[N])
        self.z_s, self.v_s, self.chi_s = self.steady[:n], self.steady[n:], self.steady[: nominal.size]
        self.unforced = nominal.state @ (
            nominal.A @ self.start + self.constant(nominal.drift) + nominal.E @ self.forecasts[0]
        )

        deviation = self.start - self.chi_s
        self.states, self.inputs = [self.start], list[Array]()
        for move, d in zip(self.moves, self.forecasts, strict=False):
            self.inputs.append(self.v_s + tail.gain @ deviation + move)
            deviation = tail.loop @ deviation + nominal.B @ move + nominal.E @ (d - self.forecasts[-1])
            self.states.append(self.chi_s + deviation)
        self.final_deviation = deviation

    def reference(self, i: int) -> Array:
        """The state that the setpoints of step i stand for. Without preview there is one row, for all steps."""
        targets, x_refs, y_refs = self._nominal.targets, self._x_refs, self._y_refs
        found = self.constant(targets.rest)
        if len(x_refs):
            found = found + targets.from_states @ x_refs[min(i, len(x_refs) - 1)]
        if len(y_refs):
            now, before = (y_refs[np.clip(step, 0, len(y_refs) - 1)] for step in (i, i - 1))
            found = found + targets.from_outputs @ np.where(targets.is_lagged[:, None], before, now)
        return found

    def constant(self, values: Array) -> Array:
        return np.outer(values, self.one)

    def steady_state(self, theta: Array, d: Array) -> Array:
        family = self._nominal.steady
        return self.constant(family.point) + family.directions @ theta + family.response @ d
