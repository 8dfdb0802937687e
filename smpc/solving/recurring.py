"""A shortcut for one run: the affine solution of an active set that keeps coming back, tried before DAQP is called."""

from typing import NamedTuple

import numpy as np

from smpc.solving.daqp_solver import TOLERANCE, Daqp
from tightening.common.arrays import Array, Indices

REMEMBERED = 2**20  # numbers, in all laws of one QP


class Law(NamedTuple):
    """Both matrices act on the slack that ξ* has in the `active` rows."""

    active: Indices
    multipliers: Array
    step: Array


class RecurringLaws:
    """They work on a `Projection`'s vector. A law that fails wastes time, so a set must first come twice running."""

    def __init__(self, solver: Daqp, moved: Array, farthest: float) -> None:
        self._solver, self._moved, self._rows, self._farthest = solver, moved, len(solver.rows), farthest
        self._laws: dict[bytes, Law | None] = {}
        self._latest: Law | None = None

    def attempt(self, vector: Array) -> Array | None:
        """The vector at the optimal plan, if the latest active set meets the KKT conditions again."""
        if (law := self._latest) is None:
            return None
        slack = vector[law.active]
        multipliers = law.multipliers.dot(slack).tolist()
        # The rows have length one, so the step is no longer than the sum of the multipliers.
        if min(multipliers) >= 0 and sum(multipliers) <= self._farthest:
            vector = vector - self._moved.dot(law.step.dot(slack))  # in two products, so the check is of this very step
            if vector.item(vector[: self._rows].argmin()) >= -TOLERANCE:
                return vector
        self._latest = None
        return None

    def learn(self) -> None:
        """From the solver's last answer."""
        if self._solver.kept_its_active_set and len(active := self._solver.active):
            if (key := active.tobytes()) not in self._laws:
                if 2 * len(self._laws) * self._moved.shape[1] ** 2 > REMEMBERED:
                    self._laws.clear()
                self._laws[key] = self._law_of(active)
            self._latest = self._laws[key]

    def _law_of(self, active: Indices) -> Law | None:
        """None if the rows depend on each other."""
        orthogonal, triangle = np.linalg.qr(self._solver.rows[active].T)
        try:
            steps = np.linalg.solve(triangle, orthogonal.T).T
        except np.linalg.LinAlgError:
            return None
        return Law(active, -steps.T @ steps, steps)
