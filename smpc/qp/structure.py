"""What the inputs can move, read from the plant's structure so that no choice of units changes the answer."""

import numpy as np

from tightening.common.arrays import Array, Mask

CANCELLED = 1e-14  # a sum this far below its own terms is their rounding


def survives(total: Array, terms: Array) -> Mask:
    """For each row, whether some entry of `total` is more than what rounding leaves of terms of size `terms`."""
    return np.count_nonzero(np.abs(total) > CANCELLED * terms, axis=1) > 0


def delays(rows: Array, A: Array, B: Array) -> Array:
    """After how many steps an input first moves each entry of rows · z; inf if it never does."""
    found, response, terms = np.full(len(rows), np.inf), B, np.abs(B)
    for step in range(1, len(A) + 1):
        found[np.isinf(found) & survives(rows @ response, np.abs(rows) @ terms)] = step
        if np.isfinite(found).all():
            break
        response, terms = A @ response, np.abs(A) @ np.abs(response)
    return found
