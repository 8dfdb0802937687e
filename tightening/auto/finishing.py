"""Stage 5. Prove the best candidate by the split and, where it might win, by the cascade. Keep the smaller tube."""

from contextlib import suppress

import numpy as np

from tightening.auto import cascades
from tightening.auto.candidates import TIE, Candidate
from tightening.auto.search import Search
from tightening.errors import NoTubeError
from tightening.tube.tube import Tube

WITHIN_REACH = 1.25  # times the smallest tube: a higher degree gains less than this


def proved(search: Search, chosen: Candidate, *, is_tailored: bool) -> Tube | None:
    """A shape that `is_tailored` to the task by trials of the split says nothing about a cascade of that shape."""
    setting, tubes = chosen.setting, [chosen.tube] if chosen.tube.method == "cascade" else []
    degrees = [] if is_tailored else cascades.degrees(search)[len(tubes) :]
    if search.options.mission is None and setting.mission is not None:
        lasting = search.tuner.rated(setting.model, None, setting.share)
        setting = lasting if lasting.rho <= TIE * search.size(chosen.tube) else setting
    if setting.rho < TIE * min(map(search.size, tubes), default=np.inf):
        with suppress(NoTubeError):
            tubes.append(search.proved(setting, "split"))
    for degree in degrees:
        if (cascade := cascades.cascade_tube(search, setting, degree)) is not None:
            tubes.append(cascade)
            if search.size(cascade) > WITHIN_REACH * min(map(search.size, tubes)):
                break
    return min(tubes, key=search.size, default=None)
