"""The tables that a program can set, and those that the replay program follows."""

from typing import NamedTuple

import numpy as np

from smpc.export.constants import Constants, array_body, braced
from smpc.export.parameters import Parameters
from smpc.export.precision import Precision
from smpc.schedule import SIGNS, links
from smpc.timetable import Timetable


class Feed(NamedTuple):
    """A table that fills a block of the parameters. smpc_set_`setter` sets it."""

    block: str
    setter: str


class Replayed(NamedTuple):
    name: str
    values: str
    steps: int


FEEDS = {"x_ref": Feed("references", "reference"), "d": Feed("forecasts", "forecast")}
LIMIT_KEYS = ("h", *SIGNS)  # h comes first, since setting it ends the others
KIND_BYTES, LINK_BYTES = 20, 24


def define_tables(
    constants: Constants, parameters: Parameters, timetable: Timetable, has_limit_tables: bool
) -> dict[str, int]:
    """Returns the number of each table, and how many tables and links there are."""
    system, kinds = timetable.system, {}
    first_rows = {"x_ref": timetable.x_ref.rows[0], "d": np.zeros(system.E.shape[1])}
    for key, (block, _) in FEEDS.items():
        width, first_row = len(first_rows[key]), constants.reals(f"FIRST_{key.upper()}", first_rows[key])
        kinds[key] = [width, parameters.widths[block] // max(width, 1), parameters.starts[block], 0, first_row]
    linked = []
    if has_limit_tables:
        kinds["h"] = [len(system.states.h), 0, 0, 1, "LIMITS"]
        kinds |= {key: [system.n, 0, 0, sign, "NULL"] for key, sign in SIGNS.items()}
        linked = sorted(
            ((key, one) for key in SIGNS for one in links(system, key)), key=lambda pair: not pair[1].replaces
        )
        entries = [
            braced(
                [
                    f"TABLE_{key.upper()}",
                    one.entry,
                    one.facet,
                    int(one.replaces),
                    constants.precision.literal(one.factor),
                ]
            )
            for key, one in linked
        ]
        constants.define("limit_link LINKS[]", braced(entries or ["{0, 0, 0, 0, 0}"]), LINK_BYTES * len(entries))
    constants.define("table_kind TABLE_KINDS[]", braced(list(map(braced, kinds.values()))), KIND_BYTES * len(kinds))
    numbers = {f"TABLE_{key.upper()}": number for number, key in enumerate(kinds)}
    return numbers | {"TABLES": len(kinds), "LINK_COUNT": len(linked)}


def replayed(timetable: Timetable, precision: Precision) -> list[Replayed]:
    tables = {feed.setter: getattr(timetable, key) for key, feed in FEEDS.items()}
    tables |= {key: timetable.given_limits[key] for key in LIMIT_KEYS if key in timetable.given_limits}
    return [Replayed(name, array_body(precision.literals(one.rows)), len(one.rows)) for name, one in tables.items()]
