"""How sure a counted share is."""

import numpy as np
from numpy.typing import ArrayLike

from tightening.common.arrays import Array

DOUBT = 0.05  # so intervals have a confidence of 95 %


def clopper_pearson(hits: ArrayLike, samples: float, doubt: float = DOUBT) -> Array:
    """The interval's two ends, along a new last axis. The counts need not be whole."""
    from scipy.special import betaincinv

    hits, misses = np.asarray(hits), samples - np.asarray(hits)
    lower = np.where(hits > 0, betaincinv(np.where(hits > 0, hits, 1), misses + 1, doubt / 2), 0)
    upper = np.where(misses > 0, betaincinv(hits + 1, np.where(misses > 0, misses, 1), 1 - doubt / 2), 1)
    return np.stack([lower, upper], axis=-1)
