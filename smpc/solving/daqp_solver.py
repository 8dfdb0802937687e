"""DAQP, set up once and warm-started from its last active set."""

import daqp
import numpy as np

from tightening.arrays import Array

TOLERANCE = 1e-9
ITERATIONS = 20  # per variable, so that a step's time is bounded


class Daqp:
    """The shortest step with G · step ≤ slack."""

    def __init__(self, G: Array) -> None:
        rows, size = G.shape
        self._G, self._inactive = G, np.zeros(rows, dtype=np.intc)
        self._model = daqp.Model()
        # DAQP takes a short row for a zero one, so it gets rows of length one.
        self._stretch = 1 / np.linalg.norm(G, axis=1)
        unit_rows = G * self._stretch[:, None]
        self._model.setup(np.eye(size), np.zeros(size), unit_rows, np.ones(rows), np.full(rows, -1e30), self._inactive)
        self._model.settings = {"primal_tol": TOLERANCE, "iter_limit": 100 + ITERATIONS * size}
        self._last: dict[str, Array] = {}

    def solve(self, slack: Array) -> Array | None:
        """None if DAQP reports no optimum. The caller checks the answer: a status proves nothing."""
        self._model.update(bupper=slack * self._stretch)
        step, _, flag, self._last = self._model.solve()
        if flag == 1:
            return step
        self.forget()
        return None

    def forget(self) -> None:
        """Start the next solve cold."""
        self._model.update(sense=self._inactive.copy())

    @property
    def multipliers(self) -> Array:
        """Of the last solve: positive in the rows that were active."""
        return self._last["lam"]
