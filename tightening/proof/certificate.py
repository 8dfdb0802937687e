"""Both kinds of certificate as plain data. The docs' method pages define everything that they speak of."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

Exponents = tuple[tuple[int, ...], ...]
Rows = tuple[tuple[float, ...], ...]
Domain = Literal["sector", "regions", "vertices"]


class Span(NamedTuple):
    """What a certificate of either kind concludes: H e ≤ bounds at each of the steps `first` … `end`."""

    first: int
    end: float
    bounds: tuple[float, ...]


@dataclass(frozen=True)
class Square:
    """The sum of squares mᵀ G m over the monomials m of `basis`. Row i of `gram` is G[i, i:]."""

    basis: Exponents
    gram: Rows


@dataclass(frozen=True)
class Proof:
    """p ≥ 0 wherever every g_j ≥ 0, because p = remainder + Σ multipliers[j] · g_j. None is a zero multiplier."""

    remainder: Square
    multipliers: tuple[Square | None, ...]


@dataclass(frozen=True)
class Claim:
    """At steps `first` … `last` (None: for ever), V₁ < level, and so H e ≤ bounds, with probability 1 − risk."""

    first: int
    last: int | None
    level: float
    bounds: tuple[float, ...]
    containment: tuple[Proof, ...]


@dataclass(frozen=True)
class Region:
    """The ball |ẽ| ≤ radius, with the proofs that every V_i ≥ level outside it."""

    radius: float
    level: float
    exits: tuple[Proof, ...]


@dataclass(frozen=True)
class Certificate:
    """Polynomials V₁ … V_p of ẽ, where e = frame · ẽ, and the proofs that

        E V_i(ẽ⁺) ≤ rates[i] V_i + (1 − rates[i]) V_{i+1},      E V_p(ẽ⁺) ≤ rates[p] V_p + beta

    on each piece of `domain`: everywhere, or only inside `region` if there is one. `reserves` caps the reserve that is
    counted on, upwards and then downwards, where the true one is too wide to compute with. With an uncertainty, ẽ is
    the error before the newest push is added.
    """

    domain: Domain
    frame: Rows
    input_scales: tuple[float, ...]
    monomials: Exponents
    functions: Rows
    rates: tuple[float, ...]
    beta: float
    region: Region | None
    nonnegative: Proof
    drift: tuple[tuple[Proof, ...], ...]
    claims: tuple[Claim, ...]
    reserves: Rows | None = None

    @property
    def degree(self) -> int:
        return max(map(sum, self.monomials), default=0)

    @property
    def spans(self) -> list[Span]:
        return [Span(one.first, math.inf if one.last is None else one.last, one.bounds) for one in self.claims]


@dataclass(frozen=True)
class Series:
    """Bound a tail by `terms` odd harmonics of a square wave, after adding Gaussian noise of deviation `smoothing`."""

    half_period: float
    smoothing: float
    terms: int


Hint = Series | tuple[float, ...]
"""How to bound one tail: by a series, or by the polynomial that touches the indicator at these points (maybe none)."""


@dataclass(frozen=True)
class Step:
    """H e ≤ bounds at one step. `hints` has an entry per facet and then per guard, or none at all for Gaussian noise.

    With a contraction, `allowance` is the γ in Pr{‖e − ē‖_P > γ}.
    """

    bounds: tuple[float, ...]
    allowance: float
    hints: tuple[Hint, ...]


@dataclass(frozen=True)
class Envelope:
    """Σ̄ ⪰ Λ Σ̄ Λᵀ / decay² + W, and Σ̄ ⪰ W₀: it encloses all that the steps after the last one can add."""

    covariance: Rows
    decay: float


@dataclass(frozen=True)
class Contraction:
    """‖(A + B D K) x‖_P ≤ rate ‖x‖_P for every diagonal D in [0, 1], by the S-procedure with `multipliers`."""

    P: Rows
    rate: float
    multipliers: tuple[float, ...]


@dataclass(frozen=True)
class PushPlan:
    """How to bound what an uncertainty adds: the newest `lags` pushes one by one, and older ones by the `envelope`.

    `overshoots` are the reserves of the guards on the states that corner models touch: all upwards, then all downwards.
    """

    lags: int
    envelope: Envelope | None
    overshoots: tuple[float, ...]


@dataclass(frozen=True)
class SplitCertificate:
    """One Step for each step from 0. With an `envelope`, the last of them holds for all later steps of the mission.

    `degree` is the highest moment of the noise that is used, and `pairs` is the forest of Hunter's correction.
    Saturation is bounded by the `contraction`, or without one by the first exit. An uncertainty needs `pushes`.
    """

    degree: int
    steps: tuple[Step, ...]
    envelope: Envelope | None
    pairs: tuple[tuple[int, int], ...]
    contraction: Contraction | None
    pushes: PushPlan | None = None

    @property
    def spans(self) -> list[Span]:
        open_ended = len(self.steps) - 1 if self.envelope else None
        return [Span(k, math.inf if k == open_ended else k, step.bounds) for k, step in enumerate(self.steps)]


AnyCertificate = Certificate | SplitCertificate
