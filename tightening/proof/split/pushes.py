"""The most that a wrong model can add to each signal: a sum over the lags, with a geometric bound on its tail."""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import islice

import numpy as np
from flint import arb, fmpq_mat

from tightening.common import limits
from tightening.common.rational import exact
from tightening.proof.certificate import Envelope, SplitCertificate
from tightening.proof.split.balls import Balls, balls, each, larger, root, squared_norms
from tightening.proof.split.enclosures import symmetric
from tightening.proof.split.signals import Signals
from tightening.proof.squares import is_semidefinite, require


def worst_shifts(signals: Signals, certificate: SplitCertificate, mission: int | None) -> list[Balls]:
    """For each step, the greatest shift of each line, and below it that of its mirror image.

    If the last step stands for all later ones, so does its entry. The shifts may fall as the start is forgotten.
    """
    steps, past = len(certificate.steps), balls(np.zeros((2, len(signals.lines))))
    if not signals.pushes:
        return [past] * steps
    plan = certificate.pushes
    require(plan, "it does not cover the uncertainty")
    assert plan is not None
    columns = np.hstack([matrix for push in signals.pushes for matrix in push.matrices])
    require(steps - 1 <= plan.lags <= limits.PUSH_LAGS, "it sums the uncertainty over too few lags, or too many")
    require(plan.lags * columns.shape[1] * len(signals.lines) <= limits.PROOF_WORK, "its sums are past the size limit")

    boxes = [balls([(push.high + push.low) / 2, (push.high - push.low) / 2]) for push in signals.pushes]
    found, older = [], past
    for effects in islice(signals.impulses(balls(columns)), plan.lags + 1):
        terms = list(zip(_greatest(effects, signals, boxes), signals.pushes, strict=True))
        found.append(sum((term for term, push in terms if push.at_start), past))
        older, past = past, sum((term for term, push in terms if push.recurs), past)
    if certificate.envelope is None:
        return found[:steps]
    if plan.envelope is None:
        require(mission is not None and mission <= plan.lags, "the oldest pushes of the uncertainty are not bounded")
    else:  # the sum over all later lags is no less than the one term that a push at the start has among them
        found[-1] = older + _tail(signals, plan.envelope, plan.lags)
    return [*found[: steps - 1], reduce(larger, found[steps - 1 :])]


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


def _tail(signals: Signals, envelope: Envelope, first: int) -> Balls:
    """For each line, all that the lags from `first` on can add, by Cauchy–Schwarz over the columns and the lags."""
    loop, decay = fmpq_mat(signals.loop.tolist()), exact(envelope.decay)
    cover = symmetric(envelope.covariance, loop.nrows())
    require(0 < decay < 1, "the decay of the uncertainty's envelope lies outside (0, 1)")
    longest = [matrix * np.maximum(-push.low, push.high) for push in signals.pushes for matrix in push.matrices]
    columns, at_once = fmpq_mat(np.hstack(longest).tolist()), sum(len(push.low) for push in signals.pushes)
    stepped = loop * cover * loop.transpose() / decay**2 + at_once * columns * columns.transpose()
    require(is_semidefinite(cover.tolist()), "the uncertainty's envelope is not positive definite")
    require(is_semidefinite((cover - stepped).tolist()), "the uncertainty's envelope does not enclose the next step")
    return each(root, squared_norms(signals.response_at(first), balls(envelope.covariance)) / arb(1 - decay**2))
