"""Counts over runs, which add up from chunk to chunk."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from tightening import System
from tightening.common.arrays import Array, Mask

LATE = 0.1  # the share of the steps that tells where the runs end up
AT_A_LIMIT = 1e-9  # of an input's range
NEAR_A_LIMIT = 1e-3


@dataclass
class Tally:
    """Each member is a sum over runs. `violations` and `uncovered` are by step, and `pressed` by facet.

    `late_states` sums the state over the last steps, and over as many before those. `late_pressed` counts the facets in
    the last steps, and `late_inputs` the inputs at u_max, u_min, v_max and v_min.
    """

    system: System
    violations: Array
    uncovered: Array
    pressed: Array
    late_states: Array
    late_pressed: Array
    late_inputs: Array
    saturated: int = 0
    fallbacks: int = 0
    osqp_solves: int = 0
    intervened: int = 0
    diverged: int = 0
    money: float = 0.0

    @classmethod
    def empty(cls, system: System, steps: int) -> Tally:
        facets = len(system.states.h)
        shapes = (steps + 1, steps + 1, facets, (2, system.n), facets, (4, system.m))
        return cls(system, *map(np.zeros, shapes))  # type: ignore[arg-type]

    @property
    def late_steps(self) -> int:
        return max(int(LATE * (len(self.violations) - 1)), 1)

    def add(self, other: Tally) -> None:
        for name in (one.name for one in fields(self) if one.name != "system"):
            setattr(self, name, getattr(self, name) + getattr(other, name))

    def record_state(self, k: int, x: Array, presses: Mask) -> None:
        counts, window = np.count_nonzero(presses, axis=0), (len(self.violations) - 1 - k) // self.late_steps
        self.pressed += counts
        if window < 2:
            self.late_states[window] += x.sum(axis=0)
        if window == 0:
            self.late_pressed += counts

    def record_input(self, k: int, u: Array, v: Array, move: Array, status: Any) -> None:
        """`move` is the one that was asked of the actuator."""
        system, sizes = self.system, self.system.scales.input_ranges
        clipped = np.minimum(system.u_max - u, u - system.u_min) <= AT_A_LIMIT * sizes
        if system.actuator.limits_rate:
            clipped |= np.minimum(system.du_max - move, move - system.du_min) <= AT_A_LIMIT * sizes
        self.saturated += int(np.count_nonzero(clipped.any(axis=1)))
        self.fallbacks += int(np.count_nonzero(status == "fallback"))
        self.osqp_solves += int(np.count_nonzero(status != "affine"))
        if k >= len(self.violations) - 1 - self.late_steps:
            gaps = np.array([system.u_max - u, u - system.u_min, system.v_max - v, v - system.v_min])
            self.late_inputs += np.count_nonzero(gaps <= NEAR_A_LIMIT * sizes, axis=1)
