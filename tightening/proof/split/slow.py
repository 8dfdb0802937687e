"""The most that a slow push can add to each signal: the lesser of a sum over its levels and one over its changes."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
from flint import arb, arb_poly

from tightening.model.slow_pushes import SlowPush
from tightening.proof.split.balls import Balls, balls, each, product, solved
from tightening.proof.split.signals import Signals


def slow_shifts(signals: Signals, push: SlowPush, lags: int, lines: Sequence[int]) -> Balls:
    """For each step up to `lags`, the greatest shift of these lines, and below it that of their mirror images."""
    impulse, start, settled = _effects(signals, push, lags, list(lines))
    centre, radius, drift = balls([(push.high + push.low) / 2, (push.high - push.low) / 2, push.drift])
    sums = _running_sums(impulse)
    to_come = sums - settled
    # Each bound is what the centre of the box gives, which a mirror image negates, plus what its radius can add.
    lean = (sums + start) * centre
    by_level = (_running_sums(each(abs, impulse)) + each(abs, start)) * radius
    by_drift = (each(abs, settled) + each(abs, start + to_come)) * radius + _running_sums(
        each(abs, to_come[1:])
    ) * drift
    spread, lean = np.frompyfunc(arb.min, 2, 1)(by_level, by_drift).sum(axis=3), lean.sum(axis=3)
    return np.frompyfunc(arb.max, 2, 1).reduce(np.stack([spread + lean, spread - lean], axis=1), axis=3)


def _effects(signals: Signals, push: SlowPush, lags: int, lines: list[int]) -> tuple[Balls, Balls, Balls]:
    """The response to b at each lag, that to b₋₁ at each step, and the sum over all lags; by line, model and entry."""

    def response(matrices: Any) -> tuple[Balls, Balls]:
        columns, shape = balls(np.hstack(matrices)), (len(lines), len(matrices), -1)
        by_lag = np.array(list(islice(signals.impulses(columns), lags + 1)))[:, lines]
        steady = solved(balls(np.eye(len(columns), dtype=int) - signals.loop), columns)
        return by_lag.reshape(lags + 1, *shape), product(signals.lines[lines], steady).reshape(shape)

    (impulse, settled), (start, _) = response(push.matrices), response(push.felt)
    if push.grid is None:
        return impulse[:-1], start, settled
    (read, steadily_read), taps = response([push.grid.reading]), balls(push.grid.taps)
    convolved, signs = balls(np.zeros((lags, len(lines), len(taps), 1))), balls(push.grid.signs)[:, None]
    for line, model in np.ndindex(len(lines), len(taps)):
        terms = (arb_poly(list(read[:, line, 0, 0])) * arb_poly(list(taps[model]))).coeffs()[:lags]
        convolved[: len(terms), line, model, 0] = terms
    settled = signs * settled + steadily_read * taps.sum(axis=1)[:, None]
    return signs * impulse[:-1] + convolved, signs * start - _running_sums(convolved), settled


def _running_sums(terms: Balls) -> Balls:
    return np.concatenate([balls(np.zeros((1, *terms.shape[1:]))), np.cumsum(terms, axis=0)])
