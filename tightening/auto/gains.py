"""The gain that makes the error small against its limits while each feedback keeps within a budget."""

import numpy as np
from scipy.special import ndtri

from tightening.common.arrays import Array
from tightening.common.limits import MANY_STATES
from tightening.model.error_model import ErrorModel
from tightening.model.linear import covariance_after, deviations, is_schur
from tightening.model.pushes import worst_with_feedback
from tightening.model.riccati import stabilising
from tightening.model.system import System

ROUNDS, FEW_ROUNDS = 40, 12
SETTLED = 0.003  # the rounds end once no input's gain moves by more than this share
OWN_WEIGHT = 0.02  # of the user's Q, or directions without limits would be left nearly undamped
EVERY_STATE = 1e-4
CHEAPEST, DEAREST = 1e-3, 1e4  # what a feedback may cost, against the facets
DIGITS = 5  # so that a gain can be read and pasted
USUAL_RESERVE = 4.8  # in deviations of the feedback


def feedback_deviations(model: ErrorModel) -> tuple[Array, Array]:
    """The settled deviations of each feedback and of its change over a step (two rows), and the covariance of ξ.

    An uncertainty's worst case is added, counted so that the usual reserve holds it once.
    """
    return _settled(model, model.H[:0])[:2]


def _settled(model: ErrorModel, rows: Array) -> tuple[Array, Array, Array]:
    """`feedback_deviations`, and the most that an uncertainty adds to each of the `rows`."""
    loop, W = model.loop, model.W
    covariance = covariance_after(loop, W, None)
    change = np.hypot(deviations(model.K @ (loop - np.eye(model.n)), covariance), deviations(model.K, W))
    pushed, fed_back = (one.sum(axis=0) for one in worst_with_feedback(loop, rows, model.K, model.floats.pushes))
    either_way = fed_back.reshape(2, 2, -1).max(axis=1)
    return np.array([deviations(model.K, covariance), change]) + either_way / USUAL_RESERVE, covariance, pushed


def shortened(gain: Array) -> Array:
    return np.vectorize(lambda entry: float(f"{entry:.{DIGITS}g}"))(gain)


def gain_for(system: System, budgets: Array, risk: float, shape: Array) -> Array | None:
    """An LQR gain for weights on the facets and the inputs that are moved until `feedback_deviations` meet `budgets`.

    An input without a budget gets no feedback. None if the others cannot stabilise the plant.
    """
    used, units, inputs = budgets.min(axis=0) > 0, system.scales.errors, system.scales.inputs
    A, B = system.A * units / units[:, None], (system.B * inputs / units[:, None])[:, used]
    H = system.states.H * units / shape[:, None]
    if not used.any():
        return np.zeros_like(system.K) if is_schur(A) else None
    start = stabilising(A, B, np.eye(len(A)), np.eye(B.shape[1]))
    if start is None:
        return None

    def in_full(gain: Array) -> Array:
        K = np.zeros_like(system.K)
        K[used] = gain * inputs[used, None] / units
        return K

    gain, own, score = start[0], system.provenance.Q * np.outer(units, units), max(-ndtri(risk / 2), 1)
    states = np.tile(np.eye(len(A)), system.error_model.n // len(A))
    shares, prices = np.full(len(H), 1 / len(H)), None
    for _ in range(FEW_ROUNDS if system.n > MANY_STATES else ROUNDS):
        model = system.error_model.with_gain(in_full(gain))
        feedback, covariance, worst = _settled(model, np.vstack([model.H, states]))
        pushed = worst / score  # as deviations
        spreads = np.maximum((deviations(model.H, covariance) + pushed[: len(H)]) / shape, 1e-100)
        scores = np.minimum(score * spreads.max() / spreads, 30)
        wanted = scores * np.exp(-(scores**2) / 2)  # how the risk answers to each facet's variance
        shares = 0.7 * shares + 0.3 * wanted / wanted.sum()
        variances = (np.diag(covariance).reshape(-1, len(A)).sum(axis=0) + pushed[len(H) :] ** 2) / units**2
        rows = H * (np.sqrt(shares) / np.maximum(spreads, 1e-3 * spreads.max()))[:, None]
        Q = rows.T @ rows + EVERY_STATE * np.eye(len(A)) / variances.sum()
        Q += OWN_WEIGHT * own / (np.diag(own) @ variances or 1)

        sizes = np.maximum(feedback[0, used] / inputs[used], 1e-30) ** 2
        excess = np.clip((feedback[:, used] / budgets[:, used]).max(axis=0), 0.2, 5)
        prices = 0.3 / sizes if prices is None else np.minimum(prices * excess**1.4, DEAREST / sizes)
        prices = np.maximum(prices, CHEAPEST / np.maximum(sizes, 1e-3))
        P = covariance_after((A + B @ gain).T, Q + gain.T * prices @ gain, None)  # one step of Hewer's iteration
        following = -np.linalg.solve(np.diag(prices) + B.T @ P @ B, B.T @ P @ A)
        if not (np.isfinite(following).all() and is_schur(A + B @ following)):
            break
        gain, moves = following, np.linalg.norm(following - gain, axis=1)
        if (moves <= SETTLED * np.linalg.norm(gain, axis=1)).all():
            break
    K = in_full(np.where(np.abs(gain) > 1e-9 * np.abs(gain).max(axis=1, keepdims=True), gain, 0))
    short = shortened(K)
    return short if is_schur(system.A + system.B @ short) else K
