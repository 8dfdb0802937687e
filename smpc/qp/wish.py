"""The wish: the least cost with the actuator's whole range at every step. The guarantee does not depend on it."""

import numpy as np

from smpc.qp.bounds import BACK_OFF
from smpc.qp.condensed import CondensedQp, InputRows
from smpc.qp.cost import Means, cost_residuals
from smpc.qp.prediction import Prediction
from tightening.common.arrays import Array


class WishQp(CondensedQp):
    is_optional = True
    state_back_off = 2 * BACK_OFF  # more than the guard's, so that a wish on a limit passes it

    def own_parameters(self) -> int:
        return self.nominal.size + self.nominal.offsets.size

    def needs_terminal(self) -> bool:
        return False

    def auxiliaries(self) -> int:
        return 0

    def residuals(self, signals: Prediction) -> Array:
        return cost_residuals(self.nominal, signals, Means(self.nominal, signals), pull=1, own_targets=True)

    def input_rows(self, signals: Prediction) -> InputRows:
        """The predicted input, feedback included, and its moves within the actuator's limits."""
        means, system = Means(self.nominal, signals), self.tube.system
        outer, sizes = system.actuator.sides[0].ravel(), np.tile(system.scales.input_ranges, 4)
        limited, rows = np.isfinite(outer), []
        for u, chi in zip(means.inputs, means.states, strict=False):
            level, move = u + means.lasting_feedback, u - self.nominal.last @ chi
            rows.append((np.vstack([level, -level, move, -move]) / sizes[:, None])[limited])
        stages = np.repeat(np.arange(self.horizon), limited.sum())
        return InputRows(
            np.vstack(rows), np.tile((outer / sizes)[limited], self.horizon), stages, np.zeros(len(stages))
        )
