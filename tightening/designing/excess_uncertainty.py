"""When no tube fits: which uncertainty takes how much of which limit, and how much of it could be borne."""

from collections.abc import Callable
from decimal import ROUND_FLOOR, Context
from typing import Any

import numpy as np

from tightening.common.display import listed, progress
from tightening.model.pushes import worst_effects
from tightening.model.system import System
from tightening.tube.causes import by_cause, pushes_of
from tightening.tube.tube import Tube

Attempt = Callable[[System], Tube | None]  # a split tube, which need not be proved and need not fit

CUT, CUTS = 4, 10  # the uncertainty is divided by CUT until a tube fits; below a millionth of it, no advice helps
HALVINGS = 3  # of the last cut, which finds the share to within 20 %
SPARE = 0.9  # of that share is advised, since a full design searches a little differently
SIDES = ("upward reserve", "downward reserve", "reserve for moving up", "reserve for moving down")


def explain_excess(system: System, attempt: Attempt) -> str:
    """Sentences for the error, each followed by a space. Empty unless less uncertainty would give a tube."""
    stated = system.uncertainty
    if stated is None:
        return ""
    progress("finding how much uncertainty could be borne")

    def fitting(share: float) -> Tube | None:
        tube = attempt(system.revised(uncertainty=stated.scaled(share)))
        return tube if tube is not None and tube.tightened().has_interior() else None

    if fitting(0) is None or (found := _largest_share(fitting)) is None:
        return ""
    share, tube = found
    borne = float(Context(prec=2, rounding=ROUND_FLOOR).create_decimal_from_float(SPARE * share))
    keys = [
        "the models at that share of their distance from the nominal one"
        if cause == "models"
        else f"{cause} = {listed(borne * getattr(stated, cause), 3)}"
        for cause in stated.causes
    ]
    return (
        f"The uncertainty is too large. {' '.join(_shares_taken(tube, share))} "
        f"About {100 * borne:g} % of it could be borne: {', '.join(keys)}. "
    )


def _largest_share(fitting: Callable[[float], Tube | None]) -> tuple[float, Tube] | None:
    for cuts in range(1, CUTS + 1):
        share = float(CUT) ** -cuts
        if tube := fitting(share):
            break
    else:
        return None
    too_much = CUT * share
    for _ in range(HALVINGS):
        middle = (share * too_much) ** 0.5
        if larger := fitting(middle):
            share, tube = middle, larger
        else:
            too_much = middle
    return share, tube


def _shares_taken(tube: Tube, share: float) -> list[str]:
    """What the whole uncertainty would take of the worst facet and reserve, in this tube for a `share` of it."""
    system, model, pushes = tube.system, tube.system.error_model, pushes_of(tube)

    def sentence(whole: str, parts: dict[str, Any], size: float) -> str:
        each = (f"{cause} takes {100 * part / share / size:.0f} %" for cause, part in parts.items())
        return f"Of {whole} ({size:.3g}), uncertainty.{', uncertainty.'.join(each)}."

    loop, H, guards = model.unsaturated(model.m)
    effects = worst_effects(loop, np.vstack([H, *guards]), [push.padded(model.m) for push in pushes], tube.mission)
    facets, feedback = effects[:, : len(H)], effects[:, len(H) :].reshape(len(pushes), 4, model.m)
    margins, reserves = system.scales.margins, system.actuator.reserves
    i = int(((facets.sum(axis=0) + model.floats.feedthrough) / margins).argmax())
    on_facet = by_cause(pushes, facets[:, i], model.floats.feedthrough[i])
    found = [sentence(f"the distance to the limit {system.facets.describe(i)}", on_facet, margins[i])]
    used = feedback.sum(axis=0) / np.where(reserves > 0, reserves, np.inf)
    if used.any():
        side, j = np.unravel_index(used.argmax(), used.shape)
        whole = f"the {SIDES[side]} of input {system.input_names[j]}"
        found.append(sentence(whole, by_cause(pushes, feedback[:, side, j]), float(reserves[side, j])))
    for j in np.flatnonzero(((reserves <= 0) & (feedback.sum(axis=0) > 0)).any(axis=0))[:1]:
        found.append(f"Input {system.input_names[j]} has no reserve to answer it with, and that costs the rest.")
    return found
