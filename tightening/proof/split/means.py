"""The controller subtracts each noise's rounded mean, and the tails are about the exact one. This is the difference."""

import numpy as np
from flint import arb

from tightening.proof.certificate import Envelope
from tightening.proof.split.balls import Balls, balls, each, product, root, solved, squared_norms
from tightening.proof.split.signals import Signals


class Means:
    """The mean of each line, where every step adds the constant m to the error and the start has the mean m₀."""

    def __init__(self, signals: Signals) -> None:
        self._loop, self._is_zero = signals.loop, not np.any(signals.mean_errors != 0)
        self._step, self._start = balls(signals.mean_errors)[:, :, None]
        self._past = balls(np.zeros(len(signals.lines)))

    def absorb(self, response: Balls) -> None:
        if not self._is_zero:
            self._past = self._past + product(response, self._step)[:, 0]

    def with_start(self, response: Balls) -> Balls:
        return self._past if self._is_zero else self._past + product(response, self._start)[:, 0]

    def from_now_on(self, response: Balls, envelope: Envelope) -> Balls:
        """Encloses the means at this step and all later ones. The `envelope` Σ̄ must have been checked.

        With y = (I − Λ)⁻¹ m, the next t steps add g y + g Λᵗ (m₀ − y), and Λ expands nothing in the norm of Σ̄⁻¹.
        """
        if self._is_zero:
            return self._past
        cover = balls(envelope.covariance)
        settled = solved(balls(np.eye(len(cover), dtype=int) - self._loop), self._step)
        gap = self._start - settled
        radii = each(root, squared_norms(response, cover) * (gap * solved(cover, gap)).sum())
        return self._past + product(response, settled)[:, 0] + radii * arb(0, 1)
