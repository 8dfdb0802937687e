"""What is known about the coming steps: the reference, the disturbance and the state limits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from smpc.schedule import SIGNS, scheduled
from smpc.tables import Table, checked_rows
from tightening import InputError, System
from tightening.common.arrays import Array

TABLES = ("x_ref", "d", *SIGNS, "h")


@dataclass(frozen=True, eq=False)
class Timetable:
    """`given_limits` are the user's tables of limits by key, and `h` is what they make of every facet's side."""

    system: System
    x_ref: Table
    d: Table
    given_limits: Mapping[str, Table] = field(default_factory=dict)
    h: Table | None = None

    @classmethod
    def constant(cls, system: System, x_ref: Array) -> Timetable:
        return cls(system, Table(x_ref[None]), Table(np.zeros((1, system.E.shape[1]))))

    def revised(self, k: int, **tables: ArrayLike | None) -> Timetable:
        """With these tables from step k on. What is not given carries on as it was."""
        system, found = self.system, self
        for key in tables.keys() - TABLES:
            raise TypeError(f"There is no table {key}. The tables are {', '.join(TABLES)}.")
        given = {key: value for key, value in tables.items() if value is not None}
        if "x_ref" in given:
            found = replace(found, x_ref=Table(checked_rows("x_ref", given["x_ref"], system.n), k))
        if "d" in given:
            if not system.E.size:
                raise InputError("d enters the plant as E d, but the system has no E. Give it one.")
            found = replace(found, d=Table(checked_rows("d", given["d"], system.E.shape[1]), k))
        widths = dict.fromkeys(SIGNS, system.n) | {"h": len(system.states.h)}
        limits = {
            key: Table(checked_rows(key, given[key], widths[key], infinite=True), k) for key in widths if key in given
        }
        if not limits:
            return found
        limits = limits if "h" in limits else {**self.given_limits, **limits}  # h states every facet anew
        rows = scheduled(system, limits, k)
        is_unchanged = self.h is None and (rows == system.states.h).all()
        return replace(found, given_limits=limits, h=None if is_unchanged else Table(rows, k))

    def is_constant_from(self, k: int) -> bool:
        return all(table is None or table.left(k) == 1 for table in (self.x_ref, self.d, self.h))

    def limits(self, k: int, count: int) -> Array:
        """h at `count` steps from k."""
        own = self.system.states.h
        return np.broadcast_to(own, (count, len(own))) if self.h is None else self.h.window(k, count)


class Layout(NamedTuple):
    """How far a QP looks, and how many rows of the reference it takes."""

    horizon: int
    references: int


class View(NamedTuple):
    """`data` is (1, references, forecasts). `h` has a row per step, or is None for X's own limits."""

    data: Array
    h: Array | None


class Outlook:
    """The timetable as seen from step k. One that is constant from there on serves for every later step too."""

    def __init__(self, timetable: Timetable, k: int) -> None:
        self.timetable, self.k, self.is_scheduled = timetable, k, timetable.h is not None
        self._views: dict[Layout, View] = {}

    def view(self, layout: Layout) -> View:
        if layout not in self._views:
            tables, k, count = self.timetable, self.k, layout.horizon + 1
            data = [1], tables.x_ref.window(k, layout.references).ravel(), tables.d.window(k, count).ravel()
            self._views[layout] = View(np.concatenate(data), None if tables.h is None else tables.h.window(k, count))
        return self._views[layout]

    def limits(self, ahead: int) -> Array | None:
        return None if self.timetable.h is None else self.timetable.h.window(self.k + ahead, 1)[0]

    @property
    def known_steps(self) -> int:
        """For how many more steps the forecast or the limits can still change."""
        return max(table.left(self.k) for table in (self.timetable.d, self.timetable.h) if table is not None) - 1
