"""The gains K and L that make the tightening least, while the feedback and its moves fit their reserves.

Without saturation, a signal stays below q ‖noise response‖₂ + Σ bound · ‖push response‖₁, where q is the quantile of
its risk. That estimate is cheap, so an optimiser can vary the weights of an LQR and a Kalman filter. It proves nothing.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtri

from tightening.common.arrays import Array, Mask, diagonal_scale, without_rounding
from tightening.errors import InputError
from tightening.methods.interface import Request
from tightening.model.error_model import ErrorModel
from tightening.model.linear import covariance_after, deviations, is_schur
from tightening.model.pushes import lagged
from tightening.model.riccati import stabilising
from tightening.model.sensor import fitted, kalman_gain
from tightening.model.system import System

NORM = 8  # the facets are joined by this norm: like the joint risk, it heeds the widest most, but not that one alone
RESERVE_PRICE = 0.05  # a reserve of all the room must narrow the tightening by this share, or it is not worth having
INPUT_WEIGHTS = np.arange(-8.0, 25, 4)  # logarithms, in natural units: from a deadbeat feedback to nearly none
FILTER_WEIGHTS = np.array([-4.0, 0, 4, 8])  # logarithms, from about Kalman's gain to one that the weight dominates
WIDEST_WEIGHT = 30  # logarithm; beyond it, the Riccati equations lose their accuracy
OWN_WEIGHT, EVERY_STATE = 1e-2, 1e-5  # of the user's Q and of all states, so that states without limits stay damped
MOST_FACET_WEIGHTS = 8  # more unknowns would cost more than they gain
LAGS = 256  # of a push that are summed one by one; the older ones are taken to be constant
PUSH_SPREAD = 0.004  # of a push, counted as a deviation: a reserve then has some room even without noise
WORK, LEAST_WORK, MOST_ITERATIONS = 3e7, 4e4, 20  # in cubes of the error's size, for a search and for one estimate
OVERSTEP = 0.005  # of a reserve: the optimiser meets its constraints only about this well
DIGITS = 5  # so that a gain can be read and pasted


class Estimate(NamedTuple):
    """`size` is the norm of the tightenings, each over its entry of the shape.

    `noise` and `pushes` are the deviation and the worst push of each signal that needs a reserve. They have the shape
    of `Actuator.reserves`.
    """

    model: ErrorModel
    tightenings: Array
    size: float
    noise: Array
    pushes: Array

    def reserves(self, quantile: float) -> Array:
        return quantile * np.maximum(self.noise, PUSH_SPREAD * self.pushes) + self.pushes


@dataclass(frozen=True)
class Budget:
    """Each reserve is at `most` this, and must hold `quantile` deviations. It is priced as a share of its `room`."""

    most: Array
    room: Array
    quantile: float

    def holds(self, found: Estimate) -> bool:
        return bool((found.reserves(self.quantile) <= (1 + OVERSTEP) * self.most).all())

    def objective(self, size: float, reserves: Array) -> float:
        is_open = self.room > 0
        shares = np.minimum(reserves, self.most)[is_open] / self.room[is_open]
        return float(np.log(size) + RESERVE_PRICE * shares.sum() / max(len(shares), 1))


def estimate(model: ErrorModel, request: Request) -> Estimate:
    n, m, facets = model.n, model.m, len(model.H)
    loop, H, guards = model.unsaturated(m)
    rows = np.vstack([H, *guards])
    noise = deviations(rows, covariance_after(loop, np.pad(model.W, (0, m)), None))
    noise[facets:] = np.maximum(noise, deviations(rows, np.pad(model.W0, (0, m))))[facets:]

    settled, by_step = np.zeros(len(rows)), np.zeros((LAGS, len(rows)))
    for push in model.floats.pushes + model.floats.start_pushes:
        moved = lagged(loop, push.padded(m).matrices, LAGS)
        if push.recurs:
            moved[-1] = np.linalg.solve(np.eye(n + m) - loop, moved[-1])
        terms = push.greatest(rows @ moved)
        if push.recurs:
            settled += terms.sum(axis=0)
            by_step[1:] += terms[:-1].cumsum(axis=0)
        if push.at_start:
            by_step += terms
    risks = request.risk / 2 if request.facet_risks is None else request.facet_risks
    tightenings = np.maximum(-ndtri(risks), 1) * noise[:facets] + settled[:facets] + model.floats.feedthrough
    shares = tightenings / request.shape
    size = shares.max() * np.linalg.norm(shares / shares.max(), NORM) if shares.any() else 1e-100
    peaks = np.maximum(settled, by_step.max(axis=0))
    return Estimate(model, tightenings, float(size), noise[facets:].reshape(4, m), peaks[facets:].reshape(4, m))


def is_filter_open(system: System) -> bool:
    """Without an uncertainty or a rate limit, no filter is better than Kalman's."""
    return "L" in system.left_out and (system.uncertainty is not None or system.actuator.limits_rate)


class Gains:
    """The unknowns are logarithms of weights: the LQR's on each input and each limit, and the filter's on each source.

    Only the inputs that are `used` get any feedback.
    """

    def __init__(self, system: System, request: Request, used: Mask) -> None:
        self._system, self._request, self._used = system, request, used
        self.chooses_gain = "K" in system.left_out and bool(used.any() and len(request.shape))
        rows = system.states.H * system.scales.errors / request.shape[:, None]
        self._rows = _distinct_lines(rows / np.linalg.norm(rows, axis=1).max(initial=1e-100))
        weighted = len(self._rows) - 1 if 1 < len(self._rows) <= MOST_FACET_WEIGHTS else 0
        chooses_filter = is_filter_open(system) and len(request.shape) > 0
        sources = chooses_filter * (system.actuator.limits_rate + (system.uncertainty is not None))
        self._sizes = [used.sum() * self.chooses_gain, weighted * self.chooses_gain, sources]
        # The optimiser asks for the objective and the constraints apart, and varies one unknown at a time.
        self._estimates, self._gains, self._filters = cache(self._estimate), cache(self._gain), cache(self._filtered)
        self._latest: Array | None = None

    def best(self, budget: Budget) -> Estimate | None:
        """With short numbers. It may exceed the budget, if no gain keeps to it. None if no gain is stable."""
        found = [self._optimised(budget)]
        if "K" in self._system.left_out and is_schur(self._system.A) and len(self._request.shape):
            found.append(self.without_feedback)
        return min(filter(None, found), key=lambda one: _merit(one, budget), default=None)

    @cached_property
    def without_feedback(self) -> Estimate:
        return estimate(self._system.error_model.with_gain(0 * self._system.K), self._request)

    def _optimised(self, budget: Budget) -> Estimate | None:
        def merit(unknowns: Array) -> float:
            found = self._at(unknowns)
            return np.inf if found is None else _merit(found, budget)

        def objective(unknowns: Array) -> float:
            found = self._at(unknowns)
            return 1e3 if found is None else budget.objective(found.size, found.reserves(budget.quantile))

        def slack(unknowns: Array) -> Array:
            found = self._at(unknowns)
            return np.full(np.count_nonzero(_is_limited(budget)), -1e3) if found is None else _slack(found, budget)

        best = min(self._starts(), key=merit)
        work = (self._system.error_model.n**3 + LEAST_WORK) * (len(best) + 1)
        if len(best) and (iterations := min(int(WORK / work), MOST_ITERATIONS)):
            visited = [best]
            result = minimize(
                objective,
                best,
                method="SLSQP",
                bounds=[(-WIDEST_WEIGHT, WIDEST_WEIGHT)] * len(best),
                constraints=[{"type": "ineq", "fun": slack}] * int(_is_limited(budget).any()),
                callback=lambda unknowns: visited.append(unknowns.copy()),
                options={"maxiter": iterations, "ftol": 1e-4, "eps": 1e-3},
            )
            best = min([*visited, result.x], key=merit)
        self._latest, found = best, self._at(best)
        return found and self._shortened(found)

    def _starts(self) -> list[Array]:
        """A coarse grid with all inputs alike, and the last answer."""
        inputs, facets, sources = self._sizes
        grid = [
            np.concatenate([np.full(inputs, weight), np.zeros(facets), np.full(sources, trust)])
            for weight in (INPUT_WEIGHTS if inputs else [0])
            for trust in (FILTER_WEIGHTS if sources else [0])
        ]
        return grid if self._latest is None else [*grid, self._latest]

    def _at(self, unknowns: Array) -> Estimate | None:
        return self._estimates(*unknowns)

    def _estimate(self, *unknowns: float) -> Estimate | None:
        count = sum(self._sizes[:2])
        K, model = self._gains(*unknowns[:count]), self._filters(*unknowns[count:])
        return None if K is None or model is None else estimate(model.with_gain(K), self._request)

    def _gain(self, *logarithms: float) -> Array | None:
        system, used, weights = self._system, self._used, np.exp(logarithms)
        if not self.chooses_gain:
            return system.K
        states, inputs = system.scales.errors, system.scales.inputs[used]
        on_inputs, on_facets = np.split(weights, [used.sum()])
        rows = (
            self._rows * np.sqrt(np.pad(on_facets, (len(self._rows) - len(on_facets), 0), constant_values=1))[:, None]
        )
        own = system.provenance.Q * np.outer(states, states)
        Q = rows.T @ rows + OWN_WEIGHT * own / (np.trace(own) or 1) + EVERY_STATE * np.eye(system.n) / system.n
        A, B = system.A * states / states[:, None], system.B[:, used] * inputs / states[:, None]
        if (found := stabilising(A, B, Q, np.diag(on_inputs))) is None:
            return None
        K = np.zeros_like(system.K)
        K[used] = found[0] * inputs[:, None] / states
        return K

    def _filtered(self, *logarithms: float) -> ErrorModel | None:
        """A filter that takes the uncertainty for noise sees it sooner. One that doubts its sensor moves less."""
        system, sensor, model = self._system, self._system.sensor, self._system.error_model
        if sensor is None or not logarithms:
            return model
        W, V, weights = system.noise.covariance, sensor.noise.covariance, np.exp(logarithms)
        if system.uncertainty is not None:
            W = W + weights[0] * system.uncertainty.spread
            V = V + weights[0] * np.diag(system.uncertainty.misreadings**2)
        if system.actuator.limits_rate:
            V = V + np.diag(deviations(sensor.C, np.diag(system.scales.errors**2)) ** 2) / weights[-1]
        try:
            stated = system.sensor_with(L=kalman_gain(system.A, sensor.C, W, V))
            return replace(model, sensor=fitted(stated, system.A, system.noise.covariance))
        except InputError:
            return None

    def _shortened(self, found: Estimate) -> Estimate:
        """The spread of the start follows the filter, so the model is built anew."""
        system, K = self._system, found.model.plant[2]
        if self._sizes[2] and found.model.sensor is not None:
            try:
                system = system.with_sensor(L=_short(found.model.sensor.L, 1 / system.scales.errors[:, None], axis=0))
            except InputError:  # rounding has made the filter unstable
                system = system.with_sensor(L=found.model.sensor.L)
        if self.chooses_gain and is_schur(system.A + system.B @ (short := _short(K, system.scales.errors, axis=1))):
            K = short
        return estimate(system.error_model.with_gain(K), self._request)


def _is_limited(budget: Budget) -> Mask:
    return np.isfinite(budget.most) & (budget.most > 0)


def _slack(found: Estimate, budget: Budget) -> Array:
    """In logarithms, and cut off where a reserve is hardly used."""
    is_limited = _is_limited(budget)
    return -np.log(found.reserves(budget.quantile)[is_limited] / budget.most[is_limited] + 1e-6)


def _merit(found: Estimate, budget: Budget) -> float:
    """The objective, with a penalty that no gain in it can make up for."""
    excess = max(-_slack(found, budget).min(initial=0) - OVERSTEP, 0)
    is_starved = (found.reserves(budget.quantile)[budget.most == 0] > 0).any()
    return budget.objective(found.size, found.reserves(budget.quantile)) + 10 * (excess + is_starved)


def _distinct_lines(rows: Array) -> Array:
    """Of the rows that are multiples of each other, the longest. The longest of all comes first."""
    rows = rows[np.argsort(-np.linalg.norm(rows, axis=1), kind="stable")]
    directions = rows / diagonal_scale(rows @ rows.T)[:, None]
    return rows[~np.tril(np.abs(directions @ directions.T) > 1 - 1e-9, -1).any(axis=1)]


def _short(gain: Array, units: Array, axis: int) -> Array:
    """With few digits, and without the entries that are only rounding in these units."""
    return np.vectorize(lambda entry: float(f"{entry:.{DIGITS}g}"))(without_rounding(gain, units, axis))
