"""The limits on the nominal state and input, each divided by its own size so that tolerances have no units."""

from dataclasses import dataclass

import numpy as np

from tightening import Tube
from tightening.arrays import Array

BACK_OFF = 1e-6  # the QP keeps this far inside every limit, to absorb the solver's tolerance


@dataclass(frozen=True)
class Bounds:
    """H z ≤ h[k] and F v ≤ f. A row of H or F was divided by its entry of `state_sizes` or `input_sizes`."""

    H: Array
    h: Array
    F: Array
    f: Array
    state_sizes: Array
    input_sizes: Array
    steady_margin: Array  # how far inside (Z_∞, input range) a steady state stays, for a finite terminal set

    @classmethod
    def of(cls, tube: Tube) -> "Bounds":
        system, widest = tube.system, tube.delta.max(axis=0)
        state_sizes = np.maximum(system._margins, widest)
        F = np.vstack([np.eye(system.m), -np.eye(system.m)])
        f = np.concatenate([system.v_max, -system.v_min])
        # A huge range usually stands for "no limit on the other side", and must not blur this side.
        feedback = np.abs(system.K) @ system._scales
        span = system.v_max - system.v_min
        typical = np.where(feedback > 0, np.minimum(span / 2, 100 * feedback), span / 2)
        input_sizes = np.maximum(np.minimum(np.abs(f - F @ system.u_op), np.tile(span, 2)), np.tile(typical, 2))
        return cls(
            H=system.states.H / state_sizes[:, None],
            h=(system.states.h - np.maximum.accumulate(tube.delta)) / state_sizes,
            F=F / input_sizes[:, None],
            f=f / input_sizes,
            state_sizes=state_sizes,
            input_sizes=input_sizes,
            steady_margin=np.append(np.clip(0.01 * widest / state_sizes, 1e-5, 1e-3), np.full(len(f), 3e-4)),
        )

    @property
    def final(self) -> Array:
        """The right-hand sides of Z_∞ and of the input range, backed off more than any stage of the horizon."""
        return np.append(self.h[-1], self.f) - 2 * BACK_OFF
