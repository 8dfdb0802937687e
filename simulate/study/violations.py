"""Which states break the user's limits. This shares nothing with the controller's tables, so it can expose them."""

from collections.abc import Mapping

import numpy as np

from tightening import System
from tightening.common.arrays import Array, Mask
from tightening.model.polytope import Origin

ROUNDING = 1e-12  # of a facet's terms: a start that was stated on a limit is inside


class UserLimits:
    """`tables` holds the user's own x_min, x_max and h, each with a row per step."""

    def __init__(self, system: System, tables: Mapping[str, Array]) -> None:
        self._states, self._tables, origins = system.states, tables, system.states.origins
        # A table takes the place of the limit that its key stated. Every other facet stays as it is.
        replaced = {Origin(key, j) for key in tables for j in range(system.n)}
        self._kept = [i for i, one in enumerate(origins) if one not in replaced or origins.index(one) != i]

    def broken(self, x: Array, k: int) -> Mask:
        """For each row of `x`."""
        now = {key: rows[min(k, len(rows) - 1)] for key, rows in self._tables.items()}
        H, h = self._states.H[self._kept], now.get("h", self._states.h)[self._kept]
        allowed = 0 if k else ROUNDING * np.abs(x) @ np.abs(H.T)
        outside = (x @ H.T > h + allowed).any(axis=1)
        if "x_min" in now:
            outside |= (x < now["x_min"]).any(axis=1)
        if "x_max" in now:
            outside |= (x > now["x_max"]).any(axis=1)
        return outside
