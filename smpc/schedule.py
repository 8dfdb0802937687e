"""Limits that change with time. A table moves the facets of its own key, and can only tighten any other."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from smpc.tables import Table
from tightening import InputError, System
from tightening.common.arrays import Array
from tightening.model.polytope import UNKNOWN, Origin

SIGNS = {"x_min": -1, "x_max": 1, "y_min": -1, "y_max": 1}


class Link(NamedTuple):
    """Column `entry` of a table, times `factor`, becomes the side of `facet`; unless it `replaces`, only if lower.

    An output that an input feeds directly counts with the following step, so its facet `lags` by one row.
    """

    entry: int
    facet: int
    factor: float
    replaces: bool
    lags: bool


def directions(system: System, key: str) -> Array:
    """The signals that a table of limits has a column for, as rows on the state."""
    if key.startswith("x"):
        return np.eye(system.n)
    if system.outputs is None:
        raise InputError(f"{key} limits outputs, but the plant has none. Give it C, or use x_min and x_max.")
    return system.outputs.rows


def links(system: System, key: str) -> list[Link]:
    """The first facet that each entry of the key stated; failing that, the first on the same side of its signal."""
    H, origins, found = system.states.H, system.states.origins, []
    for j, direction in enumerate(SIGNS[key] * directions(system, key)):
        pivot = int(np.abs(direction).argmax())
        factors = H[:, pivot] / (direction[pivot] or np.inf)
        parallel = np.flatnonzero((factors > 0) & (np.outer(factors, direction) == H).all(axis=1)).tolist()
        own = [i for i in parallel if origins[i] == Origin(key, j)]
        lags = key.startswith("y") and system.outputs is not None and bool(system.outputs.is_lagged[j])
        found += [Link(j, i, SIGNS[key] * factors[i], bool(own), lags) for i in (own or parallel)[:1]]
    return found


def scheduled(system: System, tables: Mapping[str, Table], k: int, present: Array) -> Array:
    """The side of every facet from step k on. `tables` are by key; "h" has a column for each facet.

    A facet that lags keeps its `present` side at step k, since that is about the step before.
    """
    linked = [(link, key) for key in tables.keys() - {"h"} for link in _checked_links(system, key, tables[key].rows)]
    count = max(table.left(k) for table in tables.values()) + any(link.lags for link, _ in linked)
    rows = tables.get("h", Table(system.states.h[None])).window(k, count)
    for link, key in sorted(linked, key=lambda pair: not pair[0].replaces):
        sides = link.factor * tables[key].window(k, count)[:, link.entry]
        sides = np.append(present[link.facet], sides[:-1]) if link.lags else sides
        if not link.replaces:
            _warn_if_looser(system, key, link.facet, sides[sides > rows[:, link.facet]])
        rows[:, link.facet] = sides if link.replaces else np.minimum(sides, rows[:, link.facet])
    if (rows == -np.inf).any():
        raise InputError("A limit in the tables is infinite on the wrong side, so nothing meets it. Check its sign.")
    return rows


def _checked_links(system: System, key: str, rows: Array) -> list[Link]:
    found = links(system, key)
    for j in set(np.flatnonzero((SIGNS[key] * rows < np.inf).any(axis=0))) - {link.entry for link in found}:
        name = system.state_names[j] if key.startswith("x") or system.outputs is None else system.outputs.names[j]
        raise InputError(
            f"The table {key} limits {name}, but the tube has no such limit to move. "
            f"Give {name} a finite {key} in the constraints, and design again."
        )
    return found


def _warn_if_looser(system: System, key: str, facet: int, looser: Array) -> None:
    origin, limit = system.states.origins[facet], system.facets.describe(facet)
    if origin == UNKNOWN and len(looser):
        cause = "this tube's file does not say which key stated it. Design the tube again, or use Problem.controller"
    elif np.isfinite(looser).any():
        cause = f"it was stated by {origin.key}. To let the table loosen it, state it by {key} instead"
    else:
        return
    warnings.warn(f"The table {key} is looser than the limit {limit}, which stays in force: {cause}.", stacklevel=5)
