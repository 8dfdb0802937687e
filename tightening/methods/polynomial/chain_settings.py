"""The kinds of chain that the cascade chooses from, each with a small grid of rates and regions."""

import math
from dataclasses import dataclass

import numpy as np

from tightening.common.arrays import Array
from tightening.methods.interface import Request
from tightening.methods.polynomial.chain import Span
from tightening.methods.polynomial.frame import WIDTH
from tightening.methods.polynomial.search import Setting
from tightening.model.linear import is_schur, spectral_radius
from tightening.proof.polynomial import LONGEST_RECURSION

# 1 − λ_p as a multiple of 1 − (spectral radius)². Without a reserve the best is just below 1, and above it is a cliff.
GAP_FACTORS = (0.06, 0.15, 0.3, 0.5, 0.7, 0.97, 1.6, 3.0, 6.0, 12.0, 24.0)
SAFE_GAP, BEST_GAP = GAP_FACTORS.index(0.5), GAP_FACTORS.index(0.97)
# The region's radius, in standard deviations of the error.
RADII = (3.5, 4.5, 5.5, 7.0, 9.0, 12.0, 16.0, 22.0, 30.0, 45.0)


@dataclass(frozen=True)
class Family:
    """Chains for `span`. A setting picks one of `gaps` and one of `radii`; `starts` are worth trying first."""

    span: Span
    gaps: tuple[float, ...]
    radii: tuple[float | None, ...]
    starts: tuple[Setting, ...]
    stages: int
    accumulates: bool  # a last function that may grow by β at every step

    def rates(self, setting: Setting, steps: int | None = None) -> Array:
        """1 − λ_i falls geometrically. A few steps reach only the first few functions, so the rest are left out."""
        gap = self.gaps[setting[0]]
        count = min(self.stages, (steps or self.stages) + 2)
        rates = 1 - np.geomspace(gap, max(0.75, 1 - (1 - gap) / 3), count)[::-1]
        return np.append(rates, 1.0) if self.accumulates else rates


def families(request: Request) -> list[Family]:
    """The families that can apply, most promising first."""
    model, mission = request.model, request.mission
    found = []
    if mission is not None and model.reserve.any():
        gaps = _gaps(1 - spectral_radius(model.loop) ** 2)
        starts = tuple((min(gap, len(gaps) - 1), radius) for gap in (BEST_GAP, 2) for radius in (4, 2, 6, 0, 8))
        radii = tuple(radius / WIDTH for radius in RADII)
        found.append(Family(Span(mission, mission <= 256), gaps, radii, starts, _stages(request, gaps, 4), True))
    if is_schur(model.A):
        gap = 1 - spectral_radius(model.A) ** 2
        if mission is not None and mission <= LONGEST_RECURSION and mission * gap < 2:
            gaps = (min(0.5, 1 / mission),)
            found.append(Family(Span(mission, True), gaps, (None,), ((0, 0),), _stages(request, gaps, 5), True))
        else:
            gaps = _gaps(gap)
            order = (BEST_GAP, SAFE_GAP, 1) if model.m == 1 else (SAFE_GAP, 1)
            starts = tuple((min(index, len(gaps) - 1), 0) for index in order)
            found.append(Family(Span(None), gaps, (None,), starts, _stages(request, gaps, 6), False))
    return found


def _gaps(natural: float) -> tuple[float, ...]:
    return tuple(natural * factor for factor in GAP_FACTORS if natural * factor < 0.98)


def _stages(request: Request, gaps: tuple[float, ...], usual: int) -> int:
    """Slow plants get more stages, so that neighbouring rates stay close."""
    slowest = gaps[min(BEST_GAP, len(gaps) - 1)]
    return request.stages or min(max(usual, math.ceil(math.log(1 / slowest, 2.3)) + 1), 10)
