"""Floats read as the exact rationals that they are."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from flint import fmpq, fmpq_mat, fmpq_mpoly


def exact(value: float) -> fmpq:
    return fmpq(*float(value).as_integer_ratio())


def exact_matrix(rows: Iterable[Iterable[Any]]) -> fmpq_mat:
    return fmpq_mat([[exact(value) for value in row] for row in rows])


def exact_array(values: Any) -> Any:
    """An array of rationals with the shape of `values`."""
    return np.frompyfunc(exact, 1, 1)(np.asarray(values))


def combination(weights: Iterable[fmpq], polynomials: Sequence[fmpq_mpoly]) -> fmpq_mpoly:
    """Σ weights[i] · polynomials[i]."""
    return sum((weight * term for weight, term in zip(weights, polynomials, strict=True)), 0 * polynomials[0])
