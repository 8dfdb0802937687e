"""What is known about the coming steps: the reference, the disturbance and the state limits."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tightening import InputError, System
from tightening.common.arrays import Array, numbers


class Table(NamedTuple):
    """Row i is for step `first` + i, and the last row holds from there on."""

    rows: Array
    first: int = 0

    def window(self, k: int, count: int) -> Array:
        return self.rows.take(np.arange(k - self.first, k - self.first + count), axis=0, mode="clip")

    def left(self, k: int) -> int:
        """The number of rows from step k on, the held one included."""
        return max(self.first + len(self.rows) - k, 1)


class Outlook(NamedTuple):
    """What one step sees. `data` is (1, references, forecasts); `h` has a row per step, or is None for X's own."""

    data: Array
    h: Array | None


@dataclass(frozen=True, eq=False)
class Timetable:
    system: System
    x_ref: Table
    d: Table
    h: Table | None = None

    @classmethod
    def constant(cls, system: System, x_ref: Array) -> Timetable:
        return cls(system, Table(x_ref[None]), Table(np.zeros((1, system.E.shape[1]))))

    def revised(
        self,
        k: int,
        x_ref: ArrayLike | None = None,
        d: ArrayLike | None = None,
        x_min: ArrayLike | None = None,
        x_max: ArrayLike | None = None,
        h: ArrayLike | None = None,
    ) -> Timetable:
        """With these tables from step k on. What is not given carries on as it was."""
        system, found = self.system, self
        if x_ref is not None:
            found = replace(found, x_ref=Table(checked_rows("x_ref", x_ref, system.n), k))
        if d is not None:
            if not system.E.size:
                raise InputError("d enters the plant as E d, but the system has no E. Give it one.")
            found = replace(found, d=Table(checked_rows("d", d, system.E.shape[1]), k))
        if x_min is not None or x_max is not None or h is not None:
            found = replace(found, h=self._limits(k, x_min, x_max, h))
        return found

    def outlook(self, k: int, horizon: int, preview: bool) -> Outlook:
        references, forecasts = self.x_ref.window(k, horizon + 1 if preview else 1), self.d.window(k, horizon + 1)
        data = np.concatenate([[1], references.ravel(), forecasts.ravel()])
        return Outlook(data, None if self.h is None else self.h.window(k, horizon + 1))

    def is_constant_from(self, k: int) -> bool:
        return all(table is None or table.left(k) == 1 for table in (self.x_ref, self.d, self.h))

    def limits(self, k: int, count: int) -> Array:
        """h at `count` steps from k."""
        return (
            np.broadcast_to(self.system.states.h, (count, len(self.system.states.h)))
            if self.h is None
            else self.h.window(k, count)
        )

    def _limits(self, k: int, x_min: ArrayLike | None, x_max: ArrayLike | None, h: ArrayLike | None) -> Table | None:
        system, H = self.system, self.system.states.H
        base = self.h or Table(system.states.h[None], k)
        base = base if h is None else Table(checked_rows("h", h, len(H), infinite=True), k)
        sides = {
            (name, sign): Table(checked_rows(name, value, system.n, infinite=True), k)
            for name, sign, value in (("x_min", -1, x_min), ("x_max", 1, x_max))
            if value is not None
        }
        count = max(table.left(k) for table in (base, *sides.values()))
        rows, alone = base.window(k, count), np.count_nonzero(H, axis=1) == 1
        for (name, sign), table in sides.items():
            for j, column in enumerate(table.window(k, count).T):
                (facets,) = np.nonzero(alone & (sign * H[:, j] > 0))
                if len(facets):
                    rows[:, facets[0]] = H[facets[0], j] * column
                elif (sign * column < np.inf).any():
                    raise InputError(
                        f"The table {name} limits {system.state_names[j]}, but the tube has no such limit to move. "
                        f"Give {system.state_names[j]} a finite {name} in the constraints, and design again."
                    )
        if (rows == -np.inf).any():
            raise InputError(
                "A limit in the tables is infinite on the wrong side, so nothing meets it. Check its sign."
            )
        return None if self.h is None and (rows == system.states.h).all() else Table(rows, k)


def checked_rows(name: str, value: ArrayLike, width: int, *, infinite: bool = False) -> Array:
    """A row per step. One number stands for all columns; a flat list is one row, or the column if there is just one."""
    values = numbers(name, value, infinite=infinite)
    if values.ndim == 0:
        return np.full((1, width), values)
    if values.ndim == 2 and values.shape[1] == width:
        return values
    if values.size == max(values.shape) and (width == 1 or values.size == width):
        return values.reshape(-1, width)
    raise InputError(f"{name} has shape {values.shape}, but needs a row of {width} for each step, or one row for all.")
