"""Stage 3. Give the risk to the facets that the trial runs pressed on, in proportion. Keep that if it costs less."""

from dataclasses import replace

import numpy as np

from tightening.auto.candidates import Candidate, by_split, does_as_well, tried
from tightening.auto.search import Search
from tightening.common.arrays import Array, frozen
from tightening.common.display import progress
from tightening.methods.split.allocation import Allocation

PRESSED = 0.02  # the share of steps on a facet below which it counts as idle
IDLE_ROOM = 0.9  # of its distance, that an idle facet's tightening may take
ROUNDS, SETTLED = 3, 0.2
WORTHWHILE = 0.998
DIGITS = 4  # so that the shape can be read and pasted


def with_shared_risk(search: Search, first: Candidate) -> tuple[Search, Candidate]:
    """The search for the best shape and its candidate, which may be the ones given.

    Taking the risk from a facet can make the plant press on that one, so each round adds what it saw to the others'.
    """
    is_open = search.options.shape is None and search.options.facet_risks is None and first.tube.method == "split"
    if not (is_open and first.score and (first.score.pressed > PRESSED).any()):
        return search, first
    progress("giving the risk to the limits that the plant presses on")
    best, setting, pressed = (search, first), first.setting, _clear(first.score.pressed)
    for _ in range(ROUNDS):
        if (shape := _shape(search, first, pressed)) is None:
            break
        shaped = search.with_shape(shape)
        own = shaped.tuner.rated(setting.model, setting.mission, setting.share)
        found = tried(shaped, own, shaped.unproved_split(own))
        if not (found and found[0].score):
            break
        best = (shaped, found[0]) if does_as_well(found[0], best[1], WORTHWHILE) else best
        seen = _clear(found[0].score.pressed)
        if not seen.any() or np.abs(seen / seen.sum() - pressed / pressed.sum()).max() < SETTLED:
            break
        pressed = pressed + seen
    if best[0] is not search and "K" in search.system.left_out:
        for tuned in by_split(best[0], setting.share, setting.mission):
            best = (best[0], tuned) if does_as_well(tuned, best[1], WORTHWHILE) else best
    return best


def _clear(pressed: Array) -> Array:
    return np.where(pressed > PRESSED, pressed, 0)


def _shape(search: Search, first: Candidate, pressed: Array) -> Array | None:
    """A pressed facet gets the tightening that it exceeds with its share of the risk. An idle one may have far more."""
    request, setting = search.request, first.setting
    risks = request.risk * np.where(pressed > 0, pressed / pressed.sum(), 1)
    own = Allocation(
        replace(request, model=setting.model, mission=setting.mission, facet_risks=risks)
    ).final_tightenings
    if own is None:
        return None
    idle = np.maximum(IDLE_ROOM * search.system.scales.margins, first.tube.delta[-1])
    return frozen(np.array([float(f"{entry:.{DIGITS}g}") for entry in np.where(pressed > 0, own, idle)]))
