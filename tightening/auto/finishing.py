"""Stage 3. Prove the best candidate by the split and, where it might win, by the cascade. Keep the smaller tube."""

from contextlib import suppress

import numpy as np

from tightening.auto import cascades
from tightening.auto.candidates import TIE, Candidate
from tightening.auto.search import Search
from tightening.errors import NoTubeError
from tightening.tube.choices import Trial
from tightening.tube.tube import Tube


def finished(search: Search, ranked: list[Candidate]) -> Tube | None:
    """From the first candidate that can be proved."""
    for chosen in ranked:
        if tubes := _proved(search, chosen):
            tube = min(tubes, key=lambda tube: tube.rho)
            trials = sorted((_trial(one, one is chosen) for one in ranked), key=lambda trial: trial.share)
            return tube.with_choices(search.choices(tube.method, tuple(trials)))
    return None


def _proved(search: Search, chosen: Candidate) -> list[Tube]:
    setting, tubes = chosen.setting, [chosen.tube] if chosen.tube.method == "cascade" else []
    degrees = cascades.degrees(search)[len(tubes) :]
    if search.options.mission is None and setting.mission is not None:
        lasting = search.tuner.rated(setting.model, None, setting.share)
        setting = lasting if lasting.rho <= TIE * chosen.tube.rho else setting
    if setting.rho < np.inf:
        with suppress(NoTubeError):
            tubes.append(search.proved(setting, "split"))
    return tubes + list(filter(None, (cascades.cascade_tube(search, setting, degree) for degree in degrees)))


def _trial(candidate: Candidate, chosen: bool) -> Trial:
    cost = (candidate.score and candidate.score.cost) or None
    return Trial(candidate.setting.share, candidate.tube.rho, cost, chosen)
