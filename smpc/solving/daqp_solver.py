"""DAQP, set up once and warm-started from its last active set."""

from typing import Any

import daqp
import numpy as np

from tightening.common.arrays import Array, Indices

TOLERANCE = 1e-9
ITERATIONS = 20  # per variable, so that a step's time is bounded
FAR = 1e30


class Daqp:
    """The shortest step with rows · step ≤ slack, where `rows` is G[order] with each row stretched to length one.

    DAQP would take a short row for a zero one. In that order, the last rows mirror the first, and DAQP gets each such
    pair as one two-sided row, which halves its work.
    """

    def __init__(self, G: Array) -> None:
        norms, size = np.linalg.norm(G, axis=1), G.shape[1]
        self.order, self._count = _mirrors_last(G / norms[:, None])
        self.stretch = 1 / norms[self.order]
        self.rows = G[self.order] * self.stretch[:, None]
        self._lower, self._inactive = np.full(self._count, -FAR), np.zeros(self._count, dtype=np.intc)
        self._paired = self._lower[: len(G) - self._count]
        self._model = daqp.Model()
        limits = np.ones(self._count), self._lower, self._inactive.copy()
        self._model.setup(np.eye(size), np.zeros(size), self.rows[: self._count].copy(), *limits)
        self._model.settings = {"primal_tol": TOLERANCE, "iter_limit": 100 + ITERATIONS * size}
        self._last: dict[str, Any] = {}
        self.found_infeasible = False

    def arranged(self, slack: Array) -> Array:
        """From the order and the scale of G to those of `rows`, along the last axis."""
        return slack[..., self.order] * self.stretch

    def solve(self, slack: Array) -> Array | None:
        """None if DAQP reports no optimum. The caller checks the answer: a status proves nothing."""
        np.negative(slack[self._count :], self._paired)
        # DAQP refuses crossed limits, and would then solve the last problem again.
        if (flag := self._model.update(None, None, None, slack[: self._count], self._lower)) >= 0:
            step, _, flag, self._last = self._model.solve()
        self.found_infeasible = flag == -1
        if flag == 1:
            return step
        self.forget()
        return None

    def forget(self) -> None:
        """Start the next solve cold."""
        self._model.update(sense=self._inactive.copy())

    @property
    def kept_its_active_set(self) -> bool:
        """Whether the last solve ended on the active set that it started from."""
        return bool(self._last["iterations"] == 1)

    @property
    def active(self) -> Indices:
        """Which of `rows` were active in the last solve."""
        multipliers = self._last["lam"]
        return (np.concatenate((multipliers, -multipliers)) > 0).nonzero()[0]


def _mirrors_last(rows: Array) -> tuple[Indices, int]:
    """Rows that have a negative, the other rows, and then those negatives; and how many come before the negatives.

    Close enough is enough, since answers are checked.
    """
    pairs: list[tuple[int, int]] = []
    single: dict[bytes, list[int]] = {}
    for i, row in enumerate(np.round(rows, 12)):
        if partners := single.get((0.0 - row).tobytes()):
            pairs.append((partners.pop(0), i))
        else:
            single.setdefault((row + 0.0).tobytes(), []).append(i)
    order = [i for i, _ in pairs] + [i for group in single.values() for i in group] + [i for _, i in pairs]
    return np.array(order, dtype=np.intp), len(rows) - len(pairs)
