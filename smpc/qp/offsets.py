"""What a steady mean of the innovations says about the plant, for tracking without an offset."""

from typing import NamedTuple

import numpy as np

from tightening import System
from tightening.common.arrays import Array, pseudo_inverse

UNSTATED = 1e-2  # of the stated loads, in error scales: how much of any other push is thought possible


class Offsets(NamedTuple):
    """Matrices that multiply that mean.

    They give where the error that goes with χ settles, where x − z does, and the load that would explain it.
    """

    error: Array
    state: Array
    load: Array

    @property
    def size(self) -> int:
        return self.error.shape[1]


def no_offsets(system: System, size: int) -> Offsets:
    return Offsets(np.zeros((size, 0)), np.zeros((system.n, 0)), np.zeros((0, 0)))


def offsets_of(system: System, size: int) -> Offsets:
    """`size` is that of χ, which may end with the last input."""
    identity, sensor, scales = np.eye(system.n), system.sensor, system.scales.errors
    into_estimate, push, unseen = identity, identity, 0 * identity
    if sensor is not None:
        kept = identity - sensor.L @ sensor.C
        settled = np.linalg.inv(identity - system.A @ kept)  # the prior's error under a steady push
        seen, spread = sensor.C @ settled, _likely_pushes(system)
        push = spread @ seen.T @ pseudo_inverse(seen @ spread @ seen.T)
        into_estimate, unseen = sensor.L, kept @ settled @ push
    error = np.linalg.solve(identity - system.A - system.B @ system.K, into_estimate)
    columns = system.load_columns / scales[:, None]
    sizes = np.linalg.norm(columns, axis=0) + ~columns.any(axis=0)
    load = np.linalg.pinv(columns / sizes, rcond=1e-9) / sizes[:, None] / scales @ push
    return Offsets(np.vstack([error, system.K @ error])[:size], error + unseen, load)


def _likely_pushes(system: System) -> Array:
    """A covariance that says where a push is looked for first: among the stated ones, or else at the inputs."""
    columns, bounds = system.stated_pushes
    stated = columns * bounds if bounds.any() else system.B * system.scales.inputs
    largest = np.abs(stated / system.scales.errors[:, None]).max()
    return stated @ stated.T + np.diag((UNSTATED * largest * system.scales.errors) ** 2)
