"""A certificate as plain data. The docs' method page defines every polynomial that it speaks of."""

from dataclasses import dataclass
from typing import Literal

Exponents = tuple[tuple[int, ...], ...]
Rows = tuple[tuple[float, ...], ...]
Domain = Literal["sector", "regions", "vertices"]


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

    on each piece of `domain`: everywhere, or only inside `region` if there is one.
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
