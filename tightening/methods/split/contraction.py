"""A norm in which the loop contracts however much of each feedback the saturation lets through."""

import warnings

import numpy as np
from scipy.linalg import solve_discrete_are

from tightening.common.arrays import Array
from tightening.model.error_model import ErrorModel
from tightening.model.linear import covariance_after, deviations, is_schur, spectral_radius
from tightening.proof.certificate import Contraction

GAPS = (0.4, 0.1, 0.02)  # 1 − μ, as shares of the most that the open and the closed loop allow
WEIGHTS = (0.3, 0.02, 1e-3, 1e-5)  # of the facets, against the most that the half-closed loop could bear


def contraction(model: ErrorModel, shape: Array) -> Contraction | None:
    """From a bounded-real Riccati equation about A + B K / 2. The norm is made small along H_i / shape[i]."""
    A, B, K, H = model.plant
    if model.actuator.limits_rate or not is_schur(A):
        return None
    scales = model.plant_scales
    A, B, K, H = A * scales / scales[:, None], B / scales[:, None], K * scales, H * scales / shape[:, None]
    middle, active = A + B @ K / 2, K.any(axis=1)
    if not is_schur(middle):
        return None
    facets = H.T @ H / np.sum(H**2) + 1e-4 * np.eye(len(A)) / len(A)
    # Inputs are scaled so that what each pushes into the loop weighs as much as what it takes out.
    pushes = deviations(B.T, covariance_after(middle.T, facets, None)) + 1e-100
    takes = deviations(K, covariance_after(middle, np.eye(len(A)), None))
    slowest = max(map(spectral_radius, (A, middle, A + B @ K)))
    for units in (pushes, np.sqrt(pushes / np.where(active, takes, 1)))[: 1 + (active.sum() > 1)]:
        units = units * (pushes / units)[active].max()
        for gap in GAPS:
            rate = 1 - gap * (1 - slowest)
            for weight in WEIGHTS:
                P = _solution(middle, (B / units)[:, active], (K * units[:, None])[active], weight * facets, rate)
                if P is not None:
                    idle = 1e6 * len(K) * (np.sum(B.T @ P * B.T, axis=1) + 1e-100) / (weight * gap * 1e-4 * (1 - rate))
                    unscaled = P / np.outer(scales, scales)
                    multipliers = np.where(active, units**2, idle)
                    return Contraction(tuple(map(tuple, unscaled.tolist())), rate, tuple(multipliers.tolist()))
    return None


def _solution(middle: Array, B: Array, K: Array, Q: Array, rate: float) -> Array | None:
    """P with μ² |x|²_P > |middle · x + B q|²_P + |K x|² / 4 − |q|², if one is found."""
    identity = np.eye(len(K))
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            P = solve_discrete_are(middle / rate, B / rate, (K.T @ K / 4 + Q) / rate**2, -0.999 * identity / rate**2)
            P, successor = (P + P.T) / 2, np.hstack([middle, B])
            slack = np.block([[rate**2 * P - K.T @ K / 4 - Q / 2, 0 * B], [0 * B.T, 0.9995 * identity]])
            for definite in (P, slack - successor.T @ P @ successor):
                np.linalg.cholesky(definite)
    except ValueError:  # includes LinAlgError
        return None
    return P if np.isfinite(P).all() else None
