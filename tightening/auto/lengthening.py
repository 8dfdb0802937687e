"""Stage 4. Try far longer missions, with this reserve and the next. Take the longest that costs the same."""

from tightening.auto.candidates import Candidate, by_split, does_as_well
from tightening.auto.search import Search
from tightening.common.display import progress

LONGER = (10**6, 10**4)


def lengthened(search: Search, best: Candidate) -> Candidate:
    mission, share = best.setting.mission, best.setting.share
    if search.options.mission is not None or search.task.score is None or mission is None:
        return best
    for longer in (longer for longer in LONGER if longer > mission):
        progress("trying a mission of %s steps", f"{longer:,}")
        for own_share in [one for one in search.shares if one >= share][:2]:
            for other in by_split(search, own_share, longer):
                if does_as_well(other, best):
                    return other
    return best
