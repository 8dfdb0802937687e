"""What is known about the coming steps: the references, the disturbance, the prices and the limits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from smpc.schedule import SIGNS, directions, scheduled
from smpc.settings import CheckedSettings
from smpc.tables import Table, checked_rows
from tightening import InputError, System
from tightening.common.arrays import Array

TABLES = ("x_ref", "y_ref", "d", "price", *SIGNS, "h")
NEEDS = {
    "y_ref": "y_ref sets the outputs, but the cost does not weigh them. Give the controller Qy or y_ref.",
    "d": "d enters the plant as E d, but the system has no E. Give it one.",
    "price": "The controller was built without prices. Give it a price, such as price=0.",
}


@dataclass(frozen=True, eq=False)
class Timetable:
    """A table that the controller has no use for has no columns.

    `given_limits` are the user's tables of limits by key, and `h` is what they make of every facet's side.
    """

    system: System
    x_ref: Table
    y_ref: Table
    d: Table
    price: Table
    given_limits: Mapping[str, Table] = field(default_factory=dict)
    h: Table | None = None

    @classmethod
    def constant(cls, system: System, settings: CheckedSettings) -> Timetable:
        price = np.zeros(0) if settings.price is None else settings.price
        rows = (settings.x_ref, settings.y_ref, np.zeros(system.E.shape[1]), price)
        return cls(system, *(Table(row[None]) for row in rows))  # type: ignore[arg-type]

    def revised(self, k: int, **tables: ArrayLike | None) -> Timetable:
        """With these tables from step k on. What is not given carries on as it was."""
        for key in tables.keys() - TABLES:
            raise TypeError(f"There is no table {key}. The tables are {', '.join(TABLES)}.")
        given = {key: Table(self._checked(key, value), k) for key, value in tables.items() if value is not None}
        limits = {key: given.pop(key) for key in (*SIGNS, "h") if key in given}
        found = replace(self, **given)  # type: ignore[arg-type]
        if not limits:
            return found
        limits = limits if "h" in limits else {**self.given_limits, **limits}  # h states every facet anew
        rows = scheduled(self.system, limits, k, self.limits(k, 1)[0])
        is_unchanged = self.h is None and (rows == self.system.states.h).all()
        return replace(found, given_limits=limits, h=None if is_unchanged else Table(rows, k))

    def setpoints_at(self, k: int) -> Timetable:
        """The setpoints and prices of step k for ever, and no other table."""
        held = {key: Table(getattr(self, key).window(k, 1)) for key in ("x_ref", "y_ref", "price")}
        return Timetable(self.system, d=Table(0 * self.d.rows[:1]), **held)  # type: ignore[arg-type]

    def is_constant_from(self, k: int) -> bool:
        return all(
            table is None or table.left(k) == 1 for table in (self.x_ref, self.y_ref, self.d, self.price, self.h)
        )

    def _checked(self, key: str, value: ArrayLike) -> Array:
        system, extension, is_limit = self.system, self.system.extension, key in (*SIGNS, "h")
        if key.startswith("x_"):
            extension.require_states(key)
            rows = checked_rows(key, value, extension.shown, infinite=is_limit)
            added = np.full(extension.added, SIGNS[key] * np.inf) if is_limit else system.x_op[extension.shown :]
            return np.hstack([rows, np.tile(added, (len(rows), 1))])
        if key in NEEDS and not getattr(self, key).rows.size:
            raise InputError(NEEDS[key])
        width = len(system.states.h) if key == "h" else len(directions(system, key)) if is_limit else None
        return checked_rows(key, value, getattr(self, key).rows.shape[1] if width is None else width, infinite=is_limit)

    def limits(self, k: int, count: int) -> Array:
        """h at `count` steps from k."""
        own = self.system.states.h
        return np.broadcast_to(own, (count, len(own))) if self.h is None else self.h.window(k, count)


class Layout(NamedTuple):
    """How far a QP looks, and how many rows it takes of x_ref, y_ref and the prices.

    Where prices are all of the cost, only their ratios matter, and they are `scaled` to order one.
    """

    horizon: int
    x_refs: int = 0
    y_refs: int = 0
    prices: int = 0
    scaled: bool = False


class View(NamedTuple):
    """`data` is (1, x_ref, forecasts, y_ref, prices). `d` and `h` have a row per step; h is None for X's own limits."""

    data: Array
    d: Array
    h: Array | None

    def continues(self, earlier: View | None) -> bool:
        """Whether this holds the same forecast as the view of the step before, and limits that are no tighter.

        That view's last row stands for all later steps. None stands for the view with no forecast and no table.
        """
        if earlier is None:
            return not self.d.size and self.h is None
        if self.d.size and (self.d != _moved_on(earlier.d)).any():
            return False
        if self.h is None or earlier.h is None:
            return self.h is earlier.h
        return bool((self.h >= _moved_on(earlier.h)).all())


def _moved_on(rows: Array) -> Array:
    return np.concatenate([rows[1:], rows[-1:]])


class Outlook:
    """The timetable as seen from step k. One that is constant from there on serves for every later step too."""

    def __init__(self, timetable: Timetable, k: int) -> None:
        self.timetable, self.k, self.is_scheduled = timetable, k, timetable.h is not None
        self._views: dict[Layout, View] = {}

    def view(self, layout: Layout) -> View:
        if (found := self._views.get(layout)) is None:
            found = self._views[layout] = self._viewed(layout)
        return found

    def _viewed(self, layout: Layout) -> View:
        tables, k, count = self.timetable, self.k, layout.horizon + 1
        prices = tables.price.window(k, layout.prices)
        if layout.scaled:
            prices = prices / (np.abs(prices * tables.system.scales.input_ranges).max() or 1)
        rows = tables.x_ref.window(k, layout.x_refs), tables.d.window(k, count), tables.y_ref.window(k, layout.y_refs)
        data = np.concatenate([[1], *(one.ravel() for one in (*rows, prices))])
        return View(data, rows[1], None if tables.h is None else tables.h.window(k, count))

    def limits(self, ahead: int) -> Array | None:
        return None if self.timetable.h is None else self.timetable.h.window(self.k + ahead, 1)[0]

    @property
    def known_steps(self) -> int:
        """For how many more steps the forecast or the limits can still change."""
        tables = [table for table in (self.timetable.d, self.timetable.h) if table is not None]
        return max(table.last_change for table in tables) - self.k
