"""Stage 1. Start from all time, and shorten the mission tenfold for as long as that makes the tube clearly smaller."""

from collections.abc import Callable
from itertools import pairwise

Mission = int | None

ALL_TIME_PRICE = 1.35  # a tube for all time is given up only for a mission that lowers ρ by this factor,
DECADE_PRICE = 1.08  # and a mission is cut tenfold only for this one
ALL_TIME_FLOOR, DECADE_FLOOR = 0.01, 0.2  # added to ρ in those comparisons, since a share of a small tube is little


def ladder(shortest: int) -> list[Mission]:
    return [None, *(10**power for power in range(6, 1, -1) if 10**power > shortest), shortest]


def worthwhile_missions(rho: Callable[[Mission], float], shortest: int) -> list[Mission]:
    """The best mission, and shorter ones in case the task cannot be done with it. Empty if none gives a tube."""
    rungs = ladder(shortest)
    if rho(None) >= 1 and rho(shortest) >= 1:  # then so are those between
        return []
    for i, (mission, shorter) in enumerate(pairwise(rungs)):
        price, floor = (ALL_TIME_PRICE, ALL_TIME_FLOOR) if mission is None else (DECADE_PRICE, DECADE_FLOOR)
        if rho(mission) < 1 and rho(mission) + floor <= price * (rho(shorter) + floor):
            return list(dict.fromkeys([mission, *rungs[i + 2 :: 2], shortest]))
    return [shortest] if rho(shortest) < 1 else []
