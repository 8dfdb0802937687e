"""The default method: chains of functions on one saturation domain, for all steps and for windows of early ones."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tightening.arrays import Array
from tightening.display import progress
from tightening.methods.interface import Request, UncheckedTube
from tightening.methods.polynomial.chain import Chain, Span
from tightening.methods.polynomial.chain_settings import Family, families
from tightening.methods.polynomial.frame import Frame
from tightening.methods.polynomial.rough_covariance import capped_shape, input_driven_spread, spread
from tightening.methods.polynomial.search import HOPELESS, Setting, descend, smallest_scale
from tightening.model.linear import VERY_SLOW, deviations, is_schur, spectral_radius
from tightening.model.polytope import Polytope
from tightening.parallel import in_parallel
from tightening.proof.certificate import Certificate

LAST_WINDOW = 1024
SETTLED = 0.95  # no window is worth its solves once the error has this share of its final size


class _Attempts:
    """The chains of one family on one frame, with bounds that grow with a scale. Each is solved once."""

    def __init__(self, request: Request, family: Family, frame: Frame, bounds: Callable[[float], Array]) -> None:
        self.request, self.family, self.frame, self._bounds = request, family, frame, bounds
        self._solved: dict[tuple[Setting, float], Chain] = {}

    def chain(self, setting: Setting, scale: float) -> Chain:
        if (setting, scale) not in self._solved:
            family = self.family
            rates, radius = family.rates(setting, family.span.last), family.radii[setting[1]]
            chain = Chain(self.request, self.frame, family.span, self._bounds(scale), rates, radius)
            progress("steps 1 to %s: size %.4g has risk %.4g", family.span.last or "infinity", scale, chain.risk)
            self._solved[setting, scale] = chain
        return self._solved[setting, scale]

    def risk(self, setting: Setting, scale: float) -> float:
        return self.chain(setting, scale).risk

    def fit(self, setting: Setting, scale: float, slack: float) -> float:
        slope = min(0.8 * self.request.degree, 3 + 0.2 * self.request.degree)
        return smallest_scale(partial(self.risk, setting), scale, self.request.risk, slope, slack)

    def tune(self, setting: Setting, scale: float) -> Setting:
        return descend(partial(self.risk, scale=scale), setting, (len(self.family.gaps), len(self.family.radii)))


@dataclass(frozen=True)
class _Found:
    attempts: _Attempts
    setting: Setting
    scale: float

    @property
    def chain(self) -> Chain:
        return self.attempts.chain(self.setting, self.scale)


def design(request: Request) -> UncheckedTube | None:
    model = request.model
    covariance = spread(model, request.mission)
    best = _best(request, families(request), covariance)
    if best is None and model.m > 1 and is_schur(model.A):
        # Saturating some inputs can destabilise the others' loop. The error is then as wide as the inputs can push it.
        unbounded = [family for family in families(request) if family.radii == (None,)]
        best = _best(request, unbounded, covariance + input_driven_spread(model))
    if best is None:
        return None
    final = best.chain.certificate(request.risk)
    ceiling = np.array(final.claims[0].bounds)
    if not Polytope(request.states.H, request.states.h - ceiling).has_interior():
        return UncheckedTube.claimed_by([final], request.mission)  # it will be refused, so windows would be wasted

    final_size = (deviations(model.H, covariance) / request.shape).max()
    scale = min(best.scale, 3 * _gaussian_reach(request) * final_size)
    windows, last = [], 1
    while last < min(request.mission or np.inf, LAST_WINDOW + 1):
        share = (deviations(model.H, spread(model, last)) / request.shape).max() / final_size
        if share > SETTLED:
            break
        windows.append(partial(_window, request, best.attempts.family, best.setting, last, scale * share, ceiling))
        last *= 2
    early = [one for one in in_parallel(windows, request.jobs, threads=True) if one is not None]
    return UncheckedTube.claimed_by([*early, final], request.mission)


def least_risk(request: Request) -> tuple[float, UncheckedTube] | None:
    """The reverse question: the least risk certified for H e ≤ request.shape."""
    frame = Frame(request.model, spread(request.model, request.mission), request.degree, "sector")
    chains = []
    for family in families(request):
        attempts = _Attempts(request, family, frame, lambda scale: request.shape)
        usable = (setting for setting in family.starts if attempts.risk(setting, 1.0) < HOPELESS)
        setting = next(usable, family.starts[0])
        chains.append(attempts.chain(attempts.tune(attempts.tune(setting, 1.0), 1.0), 1.0))
    best = min(chains, key=lambda chain: chain.risk)
    if best.risk >= 1:
        return None
    return best.risk, UncheckedTube.claimed_by([best.certificate(best.risk)], request.mission)


def likely_size(request: Request) -> float:
    """A guess of ρ before anything is solved."""
    sizes = deviations(request.model.H, spread(request.model, request.mission))
    return _gaussian_reach(request) * float((sizes / request.shape).max())


def _best(request: Request, candidates: list[Family], covariance: Array) -> _Found | None:
    best = None
    for family in candidates:
        found = _smallest(request, family, covariance)
        if found is not None and (best is None or found.scale < best.scale):
            best = found
        if best is not None and spectral_radius(request.model.A) > VERY_SLOW:
            break  # a global chain would be slow to solve, and worse than the regional one just found
    return best


def _gaussian_reach(request: Request) -> float:
    """A first guess of δ in standard deviations: Markov's inequality on the best Gaussian moment within the degree."""
    return 1.15 * min((math.prod(range(1, k, 2)) / request.risk) ** (1 / k) for k in range(2, request.degree + 1, 2))


def _smallest(request: Request, family: Family, covariance: Array) -> _Found | None:
    """Alternate between fitting the scale to the risk and tuning the rates and region at that scale."""
    sizes = deviations(request.model.H, covariance)
    shape = capped_shape(request.shape, sizes, request.degree)
    frame = Frame(request.model, covariance, request.degree, "sector")
    attempts = _Attempts(request, family, frame, lambda scale: scale * shape)

    guess = _gaussian_reach(request) * float((sizes / shape).max())
    footholds = [(family.starts[0], guess), *((start, factor * guess) for factor in (3, 20) for start in family.starts)]
    setting, scale = next((pair for pair in footholds if attempts.risk(*pair) < HOPELESS), (None, 0.0))
    if setting is None:
        return None
    for _ in range(4):
        scale = attempts.fit(setting, scale, slack=0.3)
        before, setting = setting, attempts.tune(setting, scale)
        if attempts.risk(setting, scale) >= 0.8 * attempts.risk(before, scale):
            break
    found = _Found(attempts, setting, attempts.fit(setting, scale, slack=0.01))
    return found if found.chain.risk <= request.risk else None


def _window(
    request: Request, family: Family, setting: Setting, last: int, guess: float, ceiling: Array
) -> Certificate | None:
    """A certificate for steps 1 … last with bounds below `ceiling`, in coordinates scaled to that window."""
    covariance = spread(request.model, last)
    shape = capped_shape(request.shape, deviations(request.model.H, covariance), request.degree)
    if family.radii[setting[1]] is not None:  # the region is a ball of the frame, and must keep its tuned size
        covariance = spread(request.model, request.mission)
    frame = Frame(request.model, covariance, request.degree, "sector")
    windowed = replace(family, span=Span(last, stepwise=True))
    attempts = _Attempts(request, windowed, frame, lambda scale: np.minimum(scale * shape, ceiling))
    chain = attempts.chain(setting, attempts.fit(setting, guess, slack=0.08))
    return chain.certificate(request.risk) if chain.risk <= request.risk else None
