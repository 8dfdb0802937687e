"""The inputs that the cost of a study is measured against."""

import numpy as np

from smpc.timetable import Timetable
from tightening import System
from tightening.common.arrays import Array, is_definite


def holding_inputs(system: System, R: Array, timetable: Timetable, steps: int) -> Array:
    """For each step, the cheapest input among those that come nearest to holding the plant at its setpoint."""
    needed = (timetable.x_ref.window(0, steps) - system.x_op) @ (np.eye(system.n) - system.A).T - system.noise.mean
    needed -= timetable.d.window(0, steps) @ system.E.T
    cheap = np.linalg.inv(np.linalg.cholesky(R).T) if is_definite(R) else np.diag(system.scales.inputs)
    effect = system.B @ cheap / system.scales.errors[:, None]
    sizes = np.linalg.norm(effect, axis=0) + ~effect.any(axis=0)
    sizes = sizes if np.linalg.matrix_rank(effect / sizes) == system.m else np.ones(system.m)
    return system.u_op + needed / system.scales.errors @ (cheap / sizes @ np.linalg.pinv(effect / sizes, rcond=1e-12)).T
