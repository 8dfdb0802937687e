"""The horizon's nominal signals, each as a matrix that multiplies (decisions, parameters)."""

import numpy as np

from smpc.qp.tail import Tail
from smpc.timetable import Layout
from tightening.common.arrays import Array


class Prediction:
    """The decisions are c_0 … c_{N−1}, θ and some auxiliary ones, in v_i = v_s + gain (χ_i − χ_s) + c_i.

    θ picks the steady state. That form keeps long horizons and unstable plants well conditioned. The parameters are χ,
    the `own` ones of the QP, 1, the references and the forecasts.
    """

    def __init__(self, tail: Tail, layout: Layout, auxiliaries: int, own: int) -> None:
        self._nominal = nominal = tail.nominal
        (n, m), N, known = nominal.tube.system.B.shape, layout.horizon, nominal.E.shape[1]
        widths = [N * m, m, auxiliaries, nominal.size, own, 1, n * layout.references, known * (N + 1)]
        moves, self.theta, self.auxiliaries, self.start, self.own, self.one, references, forecasts = np.split(
            np.eye(sum(widths)), np.cumsum(widths[:-1])
        )
        self.moves, self.forecasts = np.split(moves, N), np.split(forecasts, N + 1)
        self.references = np.split(references, N + 1) if layout.references > 1 else [references] * (N + 1)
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

    def constant(self, values: Array) -> Array:
        return np.outer(values, self.one)

    def steady_state(self, theta: Array, d: Array) -> Array:
        family = self._nominal.steady
        return self.constant(family.point) + family.directions @ theta + family.response @ d
