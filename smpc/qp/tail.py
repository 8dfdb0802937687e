"""What follows the horizon: a feedback, and the set in which it keeps every limit for ever."""

import numpy as np

from smpc.qp.box import box_without_radius, terminal_box
from smpc.qp.nominal import Nominal
from smpc.qp.terminal import Terminal, terminal_set
from smpc.qp.weights import by_limits
from tightening.common.arrays import Array
from tightening.common.limits import MANY_STATES
from tightening.model.linear import spectral_radius

GUARD_ENTRIES = 5e5  # in the rows that the invariant set would need, past which a guard takes the box at once


class Tail:
    """An LQR with its invariant set; or where that is too large, a box with a gain of its own.

    It is the cost's own LQR, except for a guard. That has no cost, and takes the one with which most is admissible.
    """

    def __init__(self, nominal: Nominal) -> None:
        self.nominal, self.gain = nominal, nominal.gain
        self._sets: dict[bool, Terminal] = {}
        self._box: Terminal | None = None
        # After an uncertain start the tightening shrinks, so the limits that end the horizon change.
        settled = nominal.bounds.settled
        shrinks = bool((settled[nominal.settings.horizon :] > settled[-1]).any())
        self._slacks_vary = shrinks or nominal.E.size > 0 or not nominal.can_settle

    @classmethod
    def with_terminal_set(cls, nominal: Nominal, *, for_guard: bool) -> "Tail":
        tail, weights = cls(nominal), (nominal.Q, nominal.R, nominal.S)
        if for_guard:
            weights = by_limits(nominal.tube.system)
            tail.gain = nominal.terminal_controller(*weights)[0]
        is_hopeless = nominal.size > MANY_STATES or (for_guard and tail._likely_entries() > GUARD_ENTRIES)
        any_limits = tail._slacks_vary
        if not is_hopeless and (found := terminal_set(nominal, tail.gain, any_limits=any_limits)) is not None:
            tail._sets[any_limits] = found
        else:
            tail.gain, tail._box = terminal_box(nominal, *weights)
        return tail

    @property
    def loop(self) -> Array:
        return self.nominal.A + self.nominal.B @ self.gain

    @property
    def is_invariant(self) -> bool:
        return self._box is None

    @property
    def auxiliaries(self) -> int:
        """The decisions that the set adds: a box's radius."""
        return int(self._box is not None)

    def terminal(self, is_scheduled: bool) -> Terminal:
        if self._box is not None:
            return self._box
        any_limits = is_scheduled or self._slacks_vary
        if any_limits not in self._sets:
            found = terminal_set(self.nominal, self.gain, any_limits=any_limits)
            # A running plan must carry over when the first table comes, so the gain and the decisions must stay.
            self._sets[any_limits] = found or box_without_radius(self.nominal, self.gain)
        return self._sets[any_limits]

    def _likely_entries(self) -> float:
        """A row for each limit, at each step until the slowest mode has fallen to a tenth."""
        bounds, steps = self.nominal.bounds, np.log(0.1) / np.log(max(spectral_radius(self.loop), 0.1))
        return float(steps * (len(bounds.H) + len(bounds.f)) * self.nominal.size)
