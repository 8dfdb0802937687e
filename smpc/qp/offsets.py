"""What a steady mean of the innovations says about the plant, for tracking without an offset."""

from typing import NamedTuple

import numpy as np

from tightening import System
from tightening.common.arrays import Array
from tightening.model.integral import USUAL_WEIGHT


class Offsets(NamedTuple):
    """Matrices that multiply that mean, and the `weight` of each innovation in it.

    They give where the error that goes with χ settles, where the feedback does, by how much the setpoint must move, and
    the load that would explain it all.
    """

    error: Array
    feedback: Array
    state: Array
    load: Array
    weight: float

    @property
    def size(self) -> int:
        return self.error.shape[1]


def offsets_of(system: System, size: int, *, offset_free: bool) -> Offsets:
    """`size` is that of χ, which may end with the last input. Integral action needs the mean in any case."""
    integral, weight = system.error_model.integral, system.L_load or USUAL_WEIGHT
    if integral is None and not offset_free:
        return Offsets(np.zeros((size, 0)), np.zeros((system.m, 0)), np.zeros((system.n, 0)), np.zeros((0, 0)), weight)
    steady, scales = system.steady_filter, system.scales.errors
    cancelling = np.zeros((system.m, len(steady.seen))) if integral is None else integral.K
    loop = system.A + system.B @ system.K
    error = np.linalg.solve(np.eye(system.n) - loop, steady.into_estimate + system.B @ cancelling)
    feedback = system.K @ error + cancelling
    columns = system.load_columns / scales[:, None]
    sizes = np.linalg.norm(columns, axis=0) + ~columns.any(axis=0)
    load = np.linalg.pinv(columns / sizes, rcond=1e-9) / sizes[:, None] / scales @ steady.push
    return Offsets(np.vstack([error, feedback])[:size], feedback, (error + steady.unseen) * offset_free, load, weight)
