"""Linear systems theory: stability, LQR, sampling and covariances."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tightening import limits
from tightening.errors import InputError
from tightening.model.arrays import Array, matrix, numbers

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


def zero_order_hold(A: ArrayLike, B: ArrayLike, dt: float | None) -> tuple[Array, Array]:
    from scipy.linalg import expm

    A, B = plant_matrices(A, B)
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


def lqr(A: Array, B: Array, Q: Array, R: Array) -> tuple[Array, Array]:
    """The gain of u = K x (note the sign) and the Riccati matrix."""
    from scipy.linalg import solve_discrete_are

    unit = 1 / np.sqrt(np.diag(R))  # SciPy balances the states but not the inputs
    B, R = B * unit, R * np.outer(unit, unit)
    try:
        P = solve_discrete_are(A, B, Q, R)
        K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        if is_schur(A + B @ K):
            return unit[:, None] * K, P
    except ValueError:  # includes LinAlgError
        pass
    raise InputError(
        "No LQR gain stabilises this plant. Check that B reaches every unstable mode of A, and that Q weights it."
    )


def covariance_after(A: Array, W: Array, steps: int | None) -> Array:
    """The covariance of e⁺ = A e + w from e = 0 after `steps` steps (None: in the limit), by repeated squaring."""
    total = np.zeros_like(W)
    remaining = 2**40 if steps is None else steps
    while remaining:
        if remaining % 2:
            total = W + A @ total @ A.T
        W, A, remaining = W + A @ W @ A.T, A @ A, remaining // 2
    return (total + total.T) / 2
