"""Whether an unstable plant runs away from a state whatever its inputs do."""

import numpy as np

from smpc.timetable import Outlook
from tightening import System
from tightening.common.arrays import Array

UNSTABLE = 1.002  # slower modes are left out, which can only turn a yes into a no
FORGOTTEN = 1e-8  # the weight of an input so late that it no longer counts


def must_escape(system: System, z: Array, outlook: Outlook, least: Array, greatest: Array) -> bool:
    """The unstable part ζ⁺ = U ζ + p stays bounded only if ζ₀ = −Σ U^(−t−1) p_t, which is linear in the inputs."""
    from scipy.linalg import schur
    from scipy.optimize import linprog

    units, sizes = system.scales.natural_units[0], system.scales.input_ranges
    triangle, basis, count = schur(
        (system.A * units / units[:, None]).T, sort=lambda real, imaginary: np.hypot(real, imaginary) > UNSTABLE
    )
    if not count:
        return False
    backwards, modes = np.linalg.inv(triangle[:count, :count].T), basis[:, :count].T / units
    weights = [backwards @ modes]
    while np.abs(weights[-1] * units).max() > FORGOTTEN:
        weights.append(backwards @ weights[-1])
    pushes = system.noise.mean + outlook.timetable.d.window(outlook.k, len(weights)) @ system.E.T
    needed = -modes @ (z - system.x_op) - np.einsum("tij,tj->i", weights, pushes)
    ranges = (np.column_stack([least, greatest]) - system.u_op[:, None]) / sizes[:, None]
    effects = np.hstack([weight @ system.B * sizes for weight in weights])
    found = linprog(np.zeros(effects.shape[1]), A_eq=effects, b_eq=needed, bounds=np.tile(ranges, (len(weights), 1)))
    return found.status == 2
