"""Which states break the user's limits. This shares nothing with the controller's tables, so it can expose them."""

from collections.abc import Mapping

import numpy as np

from tightening import System
from tightening.common.arrays import Array, Mask

ROUNDING = 1e-12  # of a facet's terms: a start that was stated on a limit is inside


class UserLimits:
    """`tables` holds the user's own tables of limits by key, each with a row per step."""

    def __init__(self, system: System, tables: Mapping[str, Array]) -> None:
        self._states, self._outputs, self._tables, origins = (
            system.states,
            system.outputs,
            tables,
            system.states.origins,
        )
        # A table takes the place of the limit that its key stated. Every other facet stays as it is.
        self._kept = [i for i, one in enumerate(origins) if one.key not in tables or origins.index(one) != i]

    def broken(self, x: Array, k: int) -> Mask:
        """For each row of `x`."""
        H, h = self._states.H[self._kept], self._row("h", k, self._states.h)[self._kept]
        allowed = 0 if k else ROUNDING * np.abs(x) @ np.abs(H.T)
        outside = np.count_nonzero(x @ H.T > h + allowed, axis=1) > 0
        for key, sign in (("x_min", -1), ("x_max", 1), ("y_min", -1), ("y_max", 1)):
            if key in self._tables:
                signals, limits, none = x, self._row(key, k), np.full(self._tables[key].shape[1], sign * np.inf)
                if key.startswith("y") and self._outputs is not None:  # one that lags is the step before's
                    signals = x @ self._outputs.rows.T
                    limits = np.where(self._outputs.is_lagged, self._row(key, k - 1) if k else none, limits)
                outside |= (sign * signals > sign * limits).any(axis=1)
        return outside

    def _row(self, key: str, k: int, default: Array | None = None) -> Array:
        if key not in self._tables and default is not None:
            return default
        return self._tables[key][min(k, len(self._tables[key]) - 1)]
