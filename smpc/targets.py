"""Weights and setpoints on outputs, as those on the states that cost the same."""

import numpy as np

from smpc.settings import CheckedSettings
from tightening import System
from tightening.common.arrays import Array, pseudo_inverse


class Targets:
    """|x − x_ref|²_Q + |rows · x − y_ref|²_Qy is |x − `state_target`|² under `weight`, and a constant."""

    def __init__(self, system: System, settings: CheckedSettings) -> None:
        self.weighs_outputs = bool(settings.Qy.size)
        outputs = system.outputs if self.weighs_outputs else None
        self.rows = np.zeros((0, system.n)) if outputs is None else outputs.rows
        self.is_lagged = np.zeros(0, dtype=bool) if outputs is None else outputs.is_lagged
        self.weight = settings.Q + self.rows.T @ settings.Qy @ self.rows
        self.from_states, self.from_outputs = np.eye(system.n), self.rows.T
        if self.weighs_outputs or not self.weight.any():
            inverse = pseudo_inverse(self.weight)
            self.from_states, self.from_outputs = inverse @ settings.Q, inverse @ self.rows.T @ settings.Qy
        centre = system.scales.centre  # for the directions that nothing weighs
        self.rest = centre - self.from_states @ centre - self.from_outputs @ self.rows @ centre

    def state_target(self, x_ref: Array, y_ref: Array) -> Array:
        """For one pair of setpoints, or for many with a row each."""
        return x_ref @ self.from_states.T + y_ref @ self.from_outputs.T + self.rest
