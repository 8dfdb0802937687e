"""Floats read as the exact rationals that they are."""

from collections.abc import Iterable, Sequence
from typing import Any

from flint import fmpq, fmpq_mat, fmpq_mpoly


def exact(value: float) -> fmpq:
    return fmpq(*float(value).as_integer_ratio())


def exact_matrix(rows: Iterable[Iterable[Any]]) -> fmpq_mat:
    return fmpq_mat([[exact(value) for value in row] for row in rows])


def combination(weights: Iterable[fmpq], polynomials: Sequence[fmpq_mpoly]) -> fmpq_mpoly:
    """Σ weights[i] · polynomials[i]."""
    return sum((weight * term for weight, term in zip(weights, polynomials, strict=True)), 0 * polynomials[0])
