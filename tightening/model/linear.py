"""Linear systems theory: stability, sampling and covariances."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tightening.common import limits
from tightening.common.arrays import Array, frozen, matrix, numbers
from tightening.errors import InputError

VERY_SLOW = 0.995  # above this spectral radius, all-time programs are badly conditioned


def plant_matrices(A: ArrayLike, B: ArrayLike) -> tuple[Array, Array]:
    dynamics = matrix("A", A)
    n = len(dynamics)
    if dynamics.shape != (n, n):
        raise InputError(f"A has shape {np.shape(A)} but must be square, with one row and column per state.")
    inputs = matrix("B", B, rows=n)
    if n > limits.STATES or inputs.shape[1] > limits.INPUTS:
        raise InputError(
            f"The plant has {n} states and {inputs.shape[1]} inputs; the limits are {limits.STATES} and "
            f"{limits.INPUTS}. Reduce the model."
        )
    return dynamics, inputs


def sample_time(dt: Any) -> float:
    value = numbers("dt", dt) if dt is not None else np.zeros(())
    if value.size != 1 or value.item() <= 0:
        raise InputError(f"The sample time dt must be one positive number, not {dt!r}. A continuous plant needs it.")
    return float(value.item())


def disturbance_matrix(E: ArrayLike | None, n: int) -> Array:
    if E is None or (isinstance(E, np.ndarray) and E.shape == (n, 0)):
        return frozen(np.zeros((n, 0)))
    known = matrix("E", E, rows=n)
    if known.shape[1] > limits.STATES:
        raise InputError(f"E has {known.shape[1]:,} columns; the limit is {limits.STATES}. Combine some disturbances.")
    return known


def zero_order_hold(A: Array, B: Array, dt: float | None) -> tuple[Array, Array]:
    from scipy.linalg import expm

    n, m = B.shape
    with np.errstate(all="ignore"):
        held = expm(np.block([[A, B], [np.zeros((m, n + m))]]) * sample_time(dt))
    if not np.isfinite(held).all():
        raise InputError(f"The plant overflows within one sample of dt = {dt}. Use a shorter dt.")
    return held[:n, :n], held[:n, n:]


def spectral_radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max())


def is_schur(A: Array) -> bool:
    return spectral_radius(A) < 1 - 1e-9


def looks_continuous(A: Array) -> bool:
    """A sampled plant keeps part of its state from step to step; a continuous one's A has a negative diagonal."""
    return bool(np.trace(A) < 0 and ((np.diag(A) <= 0).all() or (np.linalg.eigvals(A).real < 0).all()))


def chi_square_level(dimensions: int, risk: float) -> float:
    """The squared radius outside which a standard Gaussian vector lies with probability `risk`."""
    from scipy.special import chdtri

    return float(chdtri(dimensions, risk))


def deviations(rows: Array, covariance: Array) -> Array:
    """The standard deviation of each entry of rows · e."""
    return np.sqrt(np.abs(np.sum(rows @ covariance * rows, axis=1)))


def covariance_after(A: Array, W: Array, steps: int | None) -> Array:
    """The covariance of e⁺ = A e + w from e = 0 after `steps` steps (None: in the limit), by repeated squaring."""
    total = np.zeros_like(W)
    remaining = 2**40 if steps is None else steps
    while remaining:
        if not np.count_nonzero(A):
            return (W + W.T) / 2
        if remaining % 2:
            total = W + A.dot(total).dot(A.T)
        W, A, remaining = W + A.dot(W).dot(A.T), A.dot(A), remaining // 2
    return (total + total.T) / 2
