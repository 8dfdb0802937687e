"""How much of a tightening is due to each stated uncertainty, and how much to the noise."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tightening.common.arrays import Array
from tightening.model.pushes import Push, worst_effects
from tightening.proof.certificate import SplitCertificate
from tightening.tube.record import TubeRecord


def tightening_by_cause(tube: TubeRecord) -> dict[str, Array]:
    """The parts of the last row of δ, by the keys of Uncertainty that are not zero, and the rest under "noise".

    A cause's part is its worst case in the loop without saturation. So the rest also holds what saturation can add, and
    whatever the certificate gives away. The parts explain a tube; they are no part of its proof.
    """
    model, whole, pushes = tube.system.error_model, tube.delta[-1], pushes_of(tube)
    parts = by_cause(pushes, worst_effects(model.loop, model.H, pushes, tube.mission), model.floats.feedthrough)
    total = sum(parts.values(), 0 * whole)
    shrunk = np.divide(whole, total, out=np.ones_like(total), where=total > whole)  # saturation can also shrink a facet
    return {cause: part * shrunk for cause, part in parts.items()} | {"noise": np.maximum(whole - total, 0)}


def by_cause(pushes: Sequence[Push], effects: Array, feedthrough: Array | float = 0.0) -> dict[str, Any]:
    """The effects of the pushes, summed for each key of Uncertainty. The feedthrough is a gain error's."""
    found: dict[str, Any] = {}
    for push, effect in zip(pushes, effects, strict=True):
        found[push.cause] = found.get(push.cause, 0) + effect
    if np.any(feedthrough):
        found["gain"] = found.get("gain", 0) + feedthrough
    return found


def pushes_of(tube: TubeRecord) -> list[Push]:
    """With the states that corner models act on as far beyond their limits as the certificate allows for."""
    last = tube.certificates[-1] if tube.certificates else None
    overshoots = last.pushes.overshoots if isinstance(last, SplitCertificate) and last.pushes else ()
    return [push.widened(np.array(overshoots)) for push in tube.system.error_model.floats.pushes]
