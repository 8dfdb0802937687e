"""Stage 2. For one mission, make a tube for each reserve and try it on the task. Rank them by how well they did."""

from dataclasses import dataclass, replace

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

HALF = 0.5
CASCADE_SHARES = {
    False: (0.0, 0.2, 0.5, 0.7),
    True: (0.5, 0.2, 0.0, 0.7),
}  # without and with borrowing; each takes seconds
RESERVE_PRICE = 0.25  # in ρ, for all of the room
UNCERTAIN_PRICE = 0.1  # where it can be borrowed, and the feedback must reject a wrong model
TIE = 1.01  # costs this close are equal
CLEARLY_WORSE = 1.1
SAME_COVER = 1e-3


@dataclass(frozen=True, eq=False)
class Candidate:
    """`score` is None if the task cannot be done with this tube."""

    setting: Setting
    tube: Tube
    score: Score | None


def candidates(search: Search, mission: Mission) -> list[Candidate]:
    """The best first."""
    found = _around_half(search, mission) if search.borrows and search.task.score else _from_none(search, mission)
    least = min((one.setting.share for one in found if one.score), default=np.inf)
    # A given K may saturate too often for the split at any modest reserve.
    if mission in (None, search.shortest_mission) and ("K" not in search.system.left_out or np.isinf(least)):
        found += _by_cascade(search, mission, least)
    return ranked(found)


def does_as_well(one: Candidate, other: Candidate, factor: float = TIE) -> bool:
    """Whether it is as often covered, and costs at most `factor` times as much."""
    if one.score is None or other.score is None:
        return False
    margin = (factor - 1) * abs(other.score.cost)  # prices can make a cost negative
    return one.score.uncovered <= other.score.uncovered + SAME_COVER and one.score.cost <= other.score.cost + margin


def ranked(found: list[Candidate]) -> list[Candidate]:
    """First the fewest uncovered steps, then the least cost, then the price of ρ and the reserve."""
    scores = [one.score for one in found if one.score]
    fewest = min((score.uncovered for score in scores), default=0) + SAME_COVER
    cheapest = min((score.cost for score in scores if score.uncovered <= fewest), default=0)
    cheapest += (TIE - 1) * abs(cheapest)

    def rank(one: Candidate) -> tuple[float, float, float]:
        is_uncertain = one.tube.system.uncertainty is not None and one.tube.borrow
        price = one.tube.rho + (UNCERTAIN_PRICE if is_uncertain else RESERVE_PRICE) * one.setting.share
        if one.score is None:
            return np.inf, one.setting.share, price
        return max(one.score.uncovered, fewest) + (one.tube.rho >= 1), max(one.score.cost, cheapest), price

    return sorted(found, key=rank)


def _from_none(search: Search, mission: Mission) -> list[Candidate]:
    """Ever larger reserves, for as long as they buy something."""
    found: list[Candidate] = []
    for share in search.shares:
        if not found or search.tuner.rho(share, mission) < 0.98 * found[-1].setting.rho - 1e-4:
            found += by_split(search, share, mission)
        if _is_past_the_best(found):
            break
    return found


def _around_half(search: Search, mission: Mission) -> list[Candidate]:
    """A reserve that can be borrowed is nearly free, so start at half, and go up or else down while that is better."""
    found: list[Candidate] = []
    upwards = [share for share in search.shares if share >= HALF]
    for shares in (upwards, [share for share in reversed(search.shares) if share < HALF]):
        for share in shares:
            found += (new := _reused(search, found, share) or by_split(search, share, mission))
            best = ranked(found)[0] if found else None
            if best and (best.score or shares is upwards) and (best not in new or not best.score):
                break
            if not new and share < HALF and "K" not in search.system.left_out:  # with less, its tube only grows
                break
        if best and best.score and best.setting.share > HALF:
            break
    return found


def _reused(search: Search, found: list[Candidate], share: float) -> list[Candidate]:
    """If a larger share was trimmed to less than this one, tuning again would only find the same."""
    for one in (one for one in found if one.setting.share > share):
        if (one.setting.model.actuator.reserves <= share * search.room)[search.room > 0].all():
            return [replace(one, setting=replace(one.setting, share=share))]
    return []


def by_split(search: Search, share: float, mission: Mission) -> list[Candidate]:
    progress("trying a reserve of %.0f %%", 100 * share)
    setting = search.tuner.best(share, mission)
    if setting.tightenings is None or not search.fits(setting.tightenings):
        return []
    setting = search.tuner.trimmed(setting)
    return tried(search, setting, search.unproved_split(setting))


def _by_cascade(search: Search, mission: Mission, below: float) -> list[Candidate]:
    """For reserves `below` the least that served the split. With borrowing, the largest that serves is enough."""
    found: list[Candidate] = []
    affordable = cascades.TOLERABLE if below < np.inf else size.AUTOMATIC_ENTRIES
    for share in (share for share in CASCADE_SHARES[search.borrows] if share in search.shares and share < below):
        setting, degree = search.tuner.best(share, mission), cascades.degrees(search)[0]
        found += tried(
            search, setting, cascades.cascade_tube(search, setting, degree, size.QUICK_ENTRIES if found else affordable)
        )
        if _is_past_the_best(found) or (search.borrows and (below < np.inf or (found and found[-1].score))):
            break
    return found


def tried(search: Search, setting: Setting, tube: Tube | None) -> list[Candidate]:
    """The candidate, if the tube fits in X."""
    if tube is None or not search.fits(tube.delta[-1]):
        return []
    if search.task.score is not None:
        return [Candidate(setting, tube, search.score(tube))]
    settles = tube.system.E.size or can_settle(tube.system, tube.delta[-1])
    return [Candidate(setting, tube, Score() if settles else None)]


def _is_past_the_best(found: list[Candidate]) -> bool:
    """Whether the last reserve tried is clearly too large, so that larger ones need no trial."""
    costs = [one.score.cost if one.score else np.inf for one in found]
    return len(costs) > 1 and costs[-1] - min(costs) > (CLEARLY_WORSE - 1) * abs(min(costs))
