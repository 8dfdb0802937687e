"""Stage 2. For one mission, make a tube for each reserve and try it on the task. Rank them by how well they did."""

from dataclasses import dataclass

import numpy as np

from tightening.auto import cascades
from tightening.auto.missions import Mission
from tightening.auto.search import Search
from tightening.auto.task import Score
from tightening.auto.tuning import Setting
from tightening.common.display import progress
from tightening.methods.polynomial import size
from tightening.model.steady import can_settle
from tightening.tube.tube import Tube

CASCADE_SHARES = (0.0, 0.2, 0.5, 0.7)  # each takes seconds
RESERVE_PRICE = 0.25  # in ρ, for all of the room
TIE = 1.01  # costs this close are equal
CLEARLY_WORSE = 1.1


@dataclass(frozen=True, eq=False)
class Candidate:
    """`score` is None if the task cannot be done with this tube."""

    setting: Setting
    tube: Tube
    score: Score | None


def candidates(search: Search, mission: Mission) -> list[Candidate]:
    """The best first."""
    found = _by_split(search, mission)
    least = min((one.setting.share for one in found if one.score), default=np.inf)
    # A given K may saturate too often for the split at any modest reserve.
    if mission in (None, search.shortest_mission) and ("K" not in search.system.left_out or np.isinf(least)):
        found += _by_cascade(search, mission, least)
    return ranked(found)


def ranked(found: list[Candidate]) -> list[Candidate]:
    """First the fewest uncovered steps, then the least cost, then the price of ρ and the reserve."""
    scores = [one.score for one in found if one.score]
    fewest = min((score.uncovered for score in scores), default=0) + 1e-3
    cheapest = TIE * min((score.cost for score in scores if score.uncovered <= fewest), default=0)

    def rank(one: Candidate) -> tuple[float, float, float]:
        price = one.tube.rho + RESERVE_PRICE * one.setting.share
        if one.score is None:
            return np.inf, one.setting.share, price
        return max(one.score.uncovered, fewest) + (one.tube.rho >= 1), max(one.score.cost, cheapest), price

    return sorted(found, key=rank)


def _by_split(search: Search, mission: Mission) -> list[Candidate]:
    found: list[Candidate] = []
    for share in search.shares:
        progress("trying a reserve of %.0f %%", 100 * share)
        setting = search.tuner.best(share, mission)
        if not found or setting.rho < 0.98 * found[-1].tube.rho - 1e-4:  # or the reserve would buy nothing
            setting = search.tuner.trimmed(setting)
            found += _tried(search, setting, search.unproved_split(setting))
        if _is_past_the_best(found):
            break
    return found


def _by_cascade(search: Search, mission: Mission, below: float) -> list[Candidate]:
    """For reserves `below` the least that served the split. Only the first program may be a slow one."""
    found: list[Candidate] = []
    affordable = cascades.TOLERABLE if below < np.inf else size.AUTOMATIC_ENTRIES
    for share in (share for share in CASCADE_SHARES if share in search.shares and share < below):
        setting, degree = search.tuner.best(share, mission), cascades.degrees(search)[0]
        tube = cascades.cascade_tube(search, setting, degree, size.QUICK_ENTRIES if found else affordable)
        found += _tried(search, setting, tube)
        if _is_past_the_best(found):
            break
    return found


def _tried(search: Search, setting: Setting, tube: Tube | None) -> list[Candidate]:
    if tube is None:
        return []
    search.smallest = min(search.smallest, tube.rho)
    if not tube.tightened().has_interior():
        return []
    if search.task.score is not None and (len(search.shares) > 1 or search.options.mission is None):
        return [Candidate(setting, tube, search.task.score(tube))]
    settles = tube.system.E.size or can_settle(tube.system, tube.delta[-1])
    return [Candidate(setting, tube, Score(0, 0) if settles else None)]


def _is_past_the_best(found: list[Candidate]) -> bool:
    """Whether the last reserve tried is clearly too large, so that larger ones need no trial."""
    costs = [one.score.cost if one.score else np.inf for one in found]
    return len(costs) > 1 and costs[-1] > CLEARLY_WORSE * min(costs)
