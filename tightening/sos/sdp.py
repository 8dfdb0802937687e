"""The one standard form that every solver adaptor takes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np
from scipy import sparse

from tightening.common.arrays import Array, Indices

Accuracy = Literal["rough", "usual", "fine"]
"""Only the optimal value, to about three digits; enough for the proof of an easy program; or all that can be had."""


@dataclass(frozen=True)
class Sdp:
    """Minimise c·x subject to A x = b, where x is `free` numbers and then one packed PSD matrix per entry of `sizes`.

    A matrix is packed as its lower triangle row by row, with the off-diagonal entries times √2. An adaptor may use
    `accuracy` to save time.
    """

    c: Array
    A: sparse.csr_array
    b: Array
    free: int
    sizes: tuple[int, ...]
    accuracy: Accuracy = "fine"


Solver = Callable[[Sdp], Array | None]
"""Returns its last iterate, or None if it has none. The caller judges the iterate; a status proves nothing."""


@cache
def packing(size: int) -> tuple[Indices, Indices, Array]:
    """The row, the column and the weight of each packed entry."""
    rows, columns = np.tril_indices(size)
    return rows, columns, np.where(rows == columns, 1, np.sqrt(2))
