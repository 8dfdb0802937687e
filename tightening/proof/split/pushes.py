"""The most that a wrong model can add to each signal: a sum over the lags, with a geometric bound on its tail."""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import islice
from typing import NamedTuple

import numpy as np
from flint import arb, fmpq_mat

from tightening.common import limits
from tightening.common.rational import exact
from tightening.proof.certificate import PushPlan, SplitCertificate
from tightening.proof.split.balls import Balls, balls, each, larger, root, solved, squared_norms
from tightening.proof.split.enclosures import symmetric
from tightening.proof.split.signals import Signals
from tightening.proof.split.slow import slow_shifts
from tightening.proof.squares import is_semidefinite, require


class Shifts(NamedTuple):
    """For each step, the greatest shift of each line, and below it that of its mirror image.

    If the last step stands for all later ones, so does its entry. The shifts may fall as the start is forgotten.
    Only those of the `guards` hold the pushes that are charged to the controller's margin.
    """

    facets: list[Balls]
    guards: list[Balls]


def worst_shifts(signals: Signals, certificate: SplitCertificate, mission: int | None) -> Shifts:
    steps, plan = len(certificate.steps), certificate.pushes
    if not (signals.pushes or signals.slow):
        return Shifts(*2 * [[balls(np.zeros((2, len(signals.lines))))] * steps])
    require(plan, "it does not cover the uncertainty")
    assert plan is not None
    require(steps - 1 <= plan.lags <= limits.PUSH_LAGS, "it sums the uncertainty over too few lags, or too many")
    columns = sum(push.matrices[:, 0].size for push in signals.pushes)
    columns += sum(len(push.low) * len(push.matrices if push.grid is None else push.grid.taps) for push in signals.slow)
    require(plan.lags * columns * len(signals.lines) <= limits.PROOF_WORK, "its sums are past the size limit")
    has_tail = certificate.envelope is not None and plan.envelope is not None
    if certificate.envelope is not None and not has_tail:
        require(mission is not None and mission <= plan.lags, "the oldest pushes of the uncertainty are not bounded")
    facets = _jumping_shifts(signals, plan.lags, has_tail=has_tail)
    if has_tail:
        facets[-1] += _tail(signals, plan)
    charged, guarded = 0 * facets, sorted({guard.signal.line for guard in signals.guards})
    for push in signals.slow:
        if not push.is_charged:
            facets += slow_shifts(signals, push, plan.lags, range(len(signals.lines)))
        elif guarded:
            charged[:, :, guarded] += slow_shifts(signals, push, plan.lags, guarded)

    def by_step(found: Balls) -> list[Balls]:
        if certificate.envelope is None:
            return list(found[:steps])
        return [*found[: steps - 1], reduce(larger, found[steps - 1 :])]

    return Shifts(by_step(facets), by_step(facets + charged))


def _jumping_shifts(signals: Signals, lags: int, *, has_tail: bool) -> Balls:
    """For the steps up to `lags`. A tail, which is a sum over all later lags, holds the last term of the start."""
    found = balls(np.zeros((lags + 1, 2, len(signals.lines))))
    if not signals.pushes:
        return found
    columns = np.hstack([matrix for push in signals.pushes for matrix in push.matrices])
    boxes = [balls([(push.high + push.low) / 2, (push.high - push.low) / 2]) for push in signals.pushes]
    past = found[0].copy()
    for k, effects in enumerate(islice(signals.impulses(balls(columns)), lags + 1)):
        terms = list(zip(_greatest(effects, signals, boxes), signals.pushes, strict=True))
        found[k] = past if has_tail and k == lags else sum((term for term, push in terms if push.at_start), past)
        past = sum((term for term, push in terms if push.recurs), past)
    return found


def _greatest(effects: Balls, signals: Signals, boxes: Sequence[Balls]) -> Iterator[Balls]:
    """For each push, the most that it adds at one lag: at its worst matrix, and the worst corner of its box."""
    first = 0
    for push, (centre, radius) in zip(signals.pushes, boxes, strict=True):
        options = []
        for _ in push.matrices:
            own, first = effects[:, first : first + len(centre)], first + len(centre)
            half, lean = each(abs, own) @ radius, own @ centre
            options.append(np.array([half + lean, half - lean]))
        yield reduce(larger, options, arb(0))


def _tail(signals: Signals, plan: PushPlan) -> Balls:
    """For each line, all that the lags from `plan.lags` on can add, by Cauchy–Schwarz over the columns and the lags."""
    envelope, pushes = plan.envelope, signals.pushes + [one for push in signals.slow for one in push.as_jumping]
    assert envelope is not None
    loop, decay = fmpq_mat(signals.loop.tolist()), exact(envelope.decay)
    cover = symmetric(envelope.covariance, loop.nrows())
    require(0 < decay < 1, "the decay of the uncertainty's envelope lies outside (0, 1)")
    longest = [matrix * np.maximum(-push.low, push.high) for push in pushes for matrix in push.matrices]
    columns, at_once = fmpq_mat(np.hstack(longest).tolist()), sum(len(push.low) for push in pushes)
    stepped = loop * cover * loop.transpose() / decay**2 + at_once * columns * columns.transpose()
    require(is_semidefinite(cover.tolist()), "the uncertainty's envelope is not positive definite")
    require(is_semidefinite((cover - stepped).tolist()), "the uncertainty's envelope does not enclose the next step")

    def all_lags(rows: Balls) -> Balls:
        return each(root, squared_norms(rows, balls(envelope.covariance)) / arb(1 - decay**2))

    if not signals.slow:
        return all_lags(signals.response_at(plan.lags))
    # Taps reach back by their length. The bound by level leaves out the later lags, and as much again of the start.
    # The bound by drift leaves out the sums that are still to come: once for b₋₁, and twice for the drift.
    first = plan.lags + 1 - max(push.length for push in signals.slow)
    require(first >= 0, "it sums the uncertainty over too few lags")
    to_come = solved(balls(np.eye(loop.nrows(), dtype=int) - signals.loop.T), signals.response_at(first + 1).T).T
    return 2 * all_lags(signals.response_at(first)) + 3 * all_lags(to_come)
