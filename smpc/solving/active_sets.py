"""A bounded cache of the QP's affine solution for recent active sets.

A law's answer is accepted only when it meets the KKT conditions, so the cache changes how fast a plan is found, never
which. When it does not, the broken condition names a neighbouring set to try: one row more, or one fewer.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tightening.arrays import Array

Indices = NDArray[np.intp]
Multipliers = tuple[Indices, Array]  # rows, and their values

TOLERANCE = 1e-9
BATCHED_NEIGHBOURS = 12
MOST_LAWS = 8192
MOST_BYTES = 2**27
UNKNOWN = -2


@dataclass(frozen=True, slots=True)
class Law:
    """With `rows` active, matrix · slack[rows] is the step from ξ* followed by the multipliers."""

    key: int  # bit i is set if row i is active
    rows: Indices
    matrix: Array
    slot: int  # its place in the stacked arrays, or 0 if the cache was full


class ActiveSets:
    def __init__(self, G: Array) -> None:
        self._G, self._size = G, G.shape[1]
        self._norms = np.linalg.norm(G, axis=1)
        capacity = int(np.clip(MOST_BYTES // (32 * self._size**2 + 2 * len(G)), 2, MOST_LAWS))
        # The laws again, padded with zeros to one shape, so that a batch can gather them.
        self._rows = np.zeros((capacity, self._size), dtype=np.intp)
        self._columns = np.zeros((capacity, self._size, 2 * self._size))
        self._counts = np.zeros(capacity, dtype=np.intp)
        self._neighbours = np.full((capacity, len(G)), UNKNOWN, dtype=np.int16)
        self.unconstrained = Law(0, np.zeros(0, dtype=np.intp), np.zeros((self._size, 0)), 0)
        self.stored = [self.unconstrained]
        self._by_key: dict[int, Law | None] = {0: self.unconstrained}

    def make_room(self) -> bool:
        """Forget every law if the cache is full. Slots from before are then void."""
        if len(self._by_key) < len(self._counts):
            return False
        self.stored, self._by_key = [self.unconstrained], {0: self.unconstrained}
        self._neighbours[:] = UNKNOWN
        return True

    def law(self, key: int) -> Law | None:
        """None if the rows are linearly dependent."""
        if key in self._by_key:
            return self._by_key[key]
        bits = np.frombuffer(key.to_bytes(len(self._G) // 8 + 1, "little"), dtype=np.uint8)
        rows = np.flatnonzero(np.unpackbits(bits, bitorder="little"))
        count, norms = len(rows), self._norms[rows]
        left, values, right = np.linalg.svd(self._G[rows] / norms[:, None], full_matrices=False)
        has_room = len(self._by_key) < len(self._counts)
        law = None
        if count <= self._size and values[-1] > 1e-7:
            inverse = right.T / values @ left.T
            matrix = np.vstack([inverse, -inverse.T @ inverse]) / norms
            law = Law(key, rows, matrix, len(self.stored) if has_room else 0)
        if has_room:
            self._by_key[key] = law
        if law is not None and has_room:
            self.stored.append(law)
            self._counts[law.slot], self._rows[law.slot, :count], self._columns[law.slot] = count, rows, 0
            self._columns[law.slot, :count, : len(law.matrix)] = law.matrix.T
        return law

    def solve(self, law: Law, optimum: Array, room: Array, slack: Array, tries: int) -> tuple[Array, Law] | None:
        """The optimal plan and its law, if within `tries` neighbours of `law`. `slack` is room − G · optimum."""
        size, last = self._size, None
        for _ in range(tries):
            answer = law.matrix.dot(slack[law.rows])
            multipliers = answer[size:]
            if law.key and multipliers[weakest := multipliers.argmin()] < -TOLERANCE:
                if last is not None:
                    weakest, last = self._first_to_vanish(last, law, multipliers)
                neighbour = self.law(law.key ^ (1 << int(law.rows[weakest])))
            else:
                plan = optimum + answer[:size]
                left = room - self._G.dot(plan)
                worst = int(left.argmin())
                if left[worst] < -TOLERANCE and law.key >> worst & 1:  # only rounding breaks an active row: refine
                    plan += law.matrix[:size].dot(left[law.rows])
                    left = room - self._G.dot(plan)
                    worst = int(left.argmin())
                if left[worst] >= -TOLERANCE:
                    return plan, law
                if law.key >> worst & 1:
                    return None
                last = law.rows, multipliers
                neighbour = self.law(law.key | 1 << worst)
                if neighbour is None:
                    neighbour, last = self._exchange(law, multipliers, worst)
            if neighbour is None:
                return None
            law = neighbour
        return None

    def solve_many(self, slots: Indices, plans: Array, room: Array, slack: Array, runs: Indices) -> Indices:
        """`solve` for the given runs at once, in place: `plans` holds the optima on entry. Returns the runs left."""
        size, given_up = self._size, []
        for _ in range(BATCHED_NEIGHBOURS):
            here, each = slots[runs], np.arange(len(runs))
            width = int(self._counts[here].max(initial=1))
            if len(runs) < 8 or 16 * len(runs) * width * size > MOST_BYTES:  # one by one is cheaper
                break
            rows = self._rows[here, :width]
            answers = (slack[runs[:, None], rows][:, None] @ self._columns[here, :width, : size + width])[:, 0]
            trial, multipliers = plans[runs] + answers[:, :size], answers[:, size:]
            left = room[runs]
            left -= trial @ self._G.T
            weakest, worst = multipliers.argmin(axis=1), left.argmin(axis=1)
            drop = multipliers[each, weakest] < -TOLERANCE
            solved = ~drop & (left[each, worst] >= -TOLERANCE)
            plans[runs[solved]] = trial[solved]

            runs = runs[~solved]
            targets = self._slots_after(here[~solved], np.where(drop, rows[each, weakest], worst)[~solved])
            found = targets >= 0
            slots[runs[found]] = targets[found]
            given_up.append(runs[~found])
            runs = runs[found]
        return np.concatenate([*given_up, runs])

    def _slots_after(self, slots: Indices, changed: Indices) -> Indices:
        """The slot of each law once a row is added or dropped; -1 if the rows are dependent or the cache is full."""
        unknown = self._neighbours[slots, changed] == UNKNOWN
        for slot, row in set(zip(slots[unknown].tolist(), changed[unknown].tolist(), strict=True)):
            law = self.law(self.stored[slot].key ^ (1 << row))
            self._neighbours[slot, row] = law.slot if law and (law.slot or not law.key) else -1
        return self._neighbours[slots, changed].astype(np.intp)

    def _first_to_vanish(self, last: Multipliers, law: Law, multipliers: Array) -> tuple[np.intp, Multipliers]:
        """Going from the last non-negative multipliers towards these, the first to reach zero, and where that is.

        Dropping that row, not the most negative one, keeps the dual cost rising, so the walk cannot go in circles.
        """
        spread = np.zeros(len(self._G))
        spread[last[0]] = last[1]
        start = np.maximum(spread[law.rows], 0)
        reach = np.where(multipliers < -TOLERANCE, start / np.maximum(start - multipliers, TOLERANCE), np.inf)
        return reach.argmin(), (law.rows, start + reach.min() * (multipliers - start))

    def _exchange(self, law: Law, multipliers: Array, entering: int) -> tuple[Law | None, Multipliers]:
        """A row that depends on the active ones replaces the one whose multiplier it would use up first."""
        shares = self._G[entering] @ law.matrix[: self._size] * self._norms[law.rows] / self._norms[entering]
        reach = np.where(shares > TOLERANCE, multipliers / np.maximum(shares, TOLERANCE), np.inf)
        if np.isinf(reach.min()):
            return None, (law.rows, multipliers)
        moved = np.append(law.rows, entering), np.append(multipliers - reach.min() * shares, reach.min())
        return self.law(law.key ^ (1 << int(law.rows[reach.argmin()])) | 1 << entering), moved
