"""The one QP of a controller that does not borrow: the tracking cost, within the nominal ranges and a terminal set."""

import numpy as np

from smpc.qp.condensed import CondensedQp
from smpc.qp.cost import Means, cost_of_one_input, cost_residuals
from smpc.qp.prediction import Prediction
from tightening.common.arrays import Array

TIMED_PULL = 0.03  # of the setpoint's weight: where every step has its own target, the last must not outweigh them
RADIUS_COST = 1e-3  # of an input's: only enough to make the solution unique


class TrackingQp(CondensedQp):
    def own_parameters(self) -> int:
        return self.nominal.size + self.nominal.offsets.size

    def residuals(self, signals: Prediction) -> Array:
        nominal, is_timed = self.nominal, not (self.kind == "usual" and self.nominal.is_steady)
        means, pull = Means(nominal, signals), TIMED_PULL if is_timed else 1
        tracking = cost_residuals(nominal, signals, means, pull=pull, own_targets=is_timed)
        return np.vstack([tracking, RADIUS_COST * cost_of_one_input(nominal) * signals.auxiliaries])
