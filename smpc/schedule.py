"""Limits that change with time. A table moves the facets of its own key, and can only tighten any other."""

import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from smpc.tables import Table
from tightening import InputError, System
from tightening.common.arrays import Array
from tightening.model.polytope import UNKNOWN, Origin

SIGNS = {"x_min": -1, "x_max": 1}


class Link(NamedTuple):
    """Column `entry` of a table, times `factor`, becomes the side of `facet`; unless it `replaces`, only if lower."""

    entry: int
    facet: int
    factor: float
    replaces: bool


def links(system: System, key: str) -> list[Link]:
    """The first facet that each entry of the key stated; failing that, the first on the same side of its signal."""
    H, origins, found = system.states.H, system.states.origins, []
    for j, direction in enumerate(SIGNS[key] * np.eye(system.n)):
        factors = H @ direction
        parallel = np.flatnonzero((factors > 0) & (np.outer(factors, direction) == H).all(axis=1)).tolist()
        own = [i for i in parallel if origins[i] == Origin(key, j)]
        found += [Link(j, i, SIGNS[key] * factors[i], bool(own)) for i in (own or parallel)[:1]]
    return found


def scheduled(system: System, tables: Mapping[str, Table], k: int) -> Array:
    """The side of every facet from step k on. `tables` are by key; "h" has a column for each facet."""
    count = max(table.left(k) for table in tables.values())
    rows = tables.get("h", Table(system.states.h[None])).window(k, count)
    linked = [(link, key) for key in tables.keys() - {"h"} for link in _checked_links(system, key, tables[key].rows)]
    for link, key in sorted(linked, key=lambda pair: not pair[0].replaces):
        sides = link.factor * tables[key].window(k, count)[:, link.entry]
        if not link.replaces:
            _warn_if_looser(system, key, link.facet, sides[sides > rows[:, link.facet]])
        rows[:, link.facet] = sides if link.replaces else np.minimum(sides, rows[:, link.facet])
    if (rows == -np.inf).any():
        raise InputError("A limit in the tables is infinite on the wrong side, so nothing meets it. Check its sign.")
    return rows


def _checked_links(system: System, key: str, rows: Array) -> list[Link]:
    found = links(system, key)
    for j in set(np.flatnonzero((SIGNS[key] * rows < np.inf).any(axis=0))) - {link.entry for link in found}:
        name = system.state_names[j]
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
