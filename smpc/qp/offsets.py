"""What a steady mean of the innovations says about the plant, for tracking without an offset."""

from typing import NamedTuple

import numpy as np

from tightening import System
from tightening.common.arrays import Array


class Offsets(NamedTuple):
    """Matrices that multiply that mean. They give where the error that goes with χ settles, and where x − z does."""

    error: Array
    state: Array

    @property
    def size(self) -> int:
        return self.error.shape[1]


def no_offsets(system: System, size: int) -> Offsets:
    return Offsets(np.zeros((size, 0)), np.zeros((system.n, 0)))
