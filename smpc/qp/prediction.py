"""The horizon's signals, each as a matrix that multiplies (decisions, parameters)."""

import numpy as np

from smpc.qp.nominal import Nominal
from tightening.common.arrays import Array


class Prediction:
    """The decisions are (c_0 … c_{N−1}, θ), in v_i = v_s + gain (χ_i − χ_s) + c_i about the steady state that θ picks.

    That form keeps long horizons and unstable plants well conditioned. The parameters are χ, the error that goes with
    it, 1, the references and the forecasts.
    """

    def __init__(self, nominal: Nominal) -> None:
        self._nominal, settings = nominal, nominal.settings
        (n, m), N, known = nominal.tube.system.B.shape, settings.horizon, nominal.E.shape[1]
        widths = [N * m, m, nominal.size, nominal.size, 1, n * (N + 1 if settings.preview else 1), known * (N + 1)]
        moves, theta, self.start, self.error, self.one, references, forecasts = np.split(
            np.eye(sum(widths)), np.cumsum(widths[:-1])
        )
        self.references = np.split(references, N + 1) if settings.preview else [references] * (N + 1)
        self.forecasts = np.split(forecasts, N + 1)
        self.steady = self.steady_state(theta, self.forecasts[N])
        self.z_s, self.v_s, self.chi_s = self.steady[:n], self.steady[n:], self.steady[: nominal.size]
        self.feedback = nominal.K @ self.error
        self.unforced = nominal.state @ (
            nominal.A @ self.start + np.outer(nominal.drift, self.one) + nominal.E @ self.forecasts[0]
        )
        self._predict(np.split(moves, N))

    def steady_state(self, theta: Array, d: Array) -> Array:
        family = self._nominal.steady
        return np.outer(family.point, self.one) + family.directions @ theta + family.response @ d

    def _predict(self, moves: list[Array]) -> None:
        """`states` and `inputs` are nominal; the means add what the feedback makes of the present error."""
        nominal = self._nominal
        deviation, error = self.start - self.chi_s, self.error * (nominal.settings.cost == "mean")
        self.states, self.mean_states = [self.start], [self.start + error]
        self.inputs, self.mean_inputs = list[Array](), list[Array]()
        for move, d in zip(moves, self.forecasts, strict=False):
            self.inputs.append(self.v_s + nominal.gain @ deviation + move)
            self.mean_inputs.append(self.inputs[-1] + nominal.K @ error)
            deviation = nominal.loop @ deviation + nominal.B @ move + nominal.E @ (d - self.forecasts[-1])
            error = (nominal.A + nominal.B @ nominal.K) @ error
            self.states.append(self.chi_s + deviation)
            self.mean_states.append(self.states[-1] + error)
        self.final_deviation = deviation
