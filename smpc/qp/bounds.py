"""The limits on the nominal state and input, each divided by its own size so that tolerances have no units."""

from dataclasses import dataclass

import numpy as np

from tightening import System, Tube
from tightening.common.arrays import Array
from tightening.model.linear import covariance_after, deviations

BACK_OFF = 1e-6  # the QP keeps this far inside every limit, to absorb the solver's tolerance
FAR = 1e4  # times what the noise or the inputs can do


@dataclass(frozen=True)
class Bounds:
    """H z ≤ h − δ and F v + F_last v_last ≤ f. Each row of H, and so each h and δ, is divided by its `state_sizes`."""

    H: Array
    F: Array
    F_last: Array
    f: Array
    state_sizes: Array
    input_sizes: Array
    input_limits: tuple[tuple[str, int], ...]  # the key and the input of each row of F
    settled: Array  # row k is the widest δ from step k on
    steady_margin: Array  # how far inside these limits a steady state stays, for a finite terminal set

    @classmethod
    def of(cls, tube: Tube) -> "Bounds":
        system, widest = tube.system, tube.delta.max(axis=0)
        # A far limit must not set the size of its own tolerance: a schedule may bring it near.
        span, response = system.v_max - system.v_min, _responses(system)
        reach = np.where(response > 0, response * np.minimum(span, 1e100), 0).sum(axis=1)
        state_sizes = np.clip(system.scales.margins, widest, FAR * np.maximum(widest, reach))
        signs = np.vstack([np.eye(system.m), -np.eye(system.m)])
        f = np.concatenate([system.v_max, -system.v_min, system.dv_max, -system.dv_min])
        levels, moves = np.split(f, 2)
        # A huge range usually stands for "no limit on the other side", and must not blur this side.
        effect = system.scales.input_effects
        typical = np.minimum(
            span / 2, np.maximum(100 * np.abs(system.K) @ system.scales.errors, 1 / np.maximum(effect, 1e-50))
        )
        sizes = np.maximum(np.minimum(np.abs(levels - signs @ system.u_op), np.tile(span, 2)), np.tile(typical, 2))
        enough = 1 / np.maximum((response / system.scales.margins[:, None]).max(axis=0, initial=0), 1e-100)
        sizes = np.minimum(sizes, np.tile(FAR * np.maximum(enough, typical), 2))
        kept = np.isfinite(f)
        input_sizes = np.append(sizes, moves)[kept]
        keys = [(key, j) for key in ("v_max", "v_min", "dv_max", "dv_min") for j in range(system.m)]
        return cls(
            H=system.states.H / state_sizes[:, None],
            F=np.vstack([signs, signs])[kept] / input_sizes[:, None],
            F_last=np.vstack([0 * signs, -signs])[kept] / input_sizes[:, None],
            f=f[kept] / input_sizes,
            state_sizes=state_sizes,
            input_sizes=input_sizes,
            input_limits=tuple(key for key, used in zip(keys, kept, strict=True) if used),
            settled=np.maximum.accumulate(tube.delta[::-1])[::-1],
            steady_margin=np.append(np.clip(0.01 * widest / state_sizes, 1e-5, 1e-3), np.full(kept.sum(), 3e-4)),
        )

    @property
    def on_steady(self) -> Array:
        """The rows of all limits, on a steady state (z_s, v_s)."""
        (facets, n), (inputs, m) = self.H.shape, self.F.shape
        return np.block([[self.H, np.zeros((facets, m))], [np.zeros((inputs, n)), self.F + self.F_last]])

    def final(self, h: Array, k: int = -1) -> Array:
        """The right-hand sides of all limits from step k on, backed off more than any stage of the horizon."""
        return np.append((h - self.settled[min(k, len(self.settled) - 1)]) / self.state_sizes, self.f) - 2 * BACK_OFF


def _responses(system: System) -> Array:
    """How far a unit of each input (a column) moves each facet, within as many steps as there are states."""
    covariances = (covariance_after(system.A, np.outer(column, column), system.n) for column in system.B.T)
    return np.column_stack([deviations(system.states.H, covariance) for covariance in covariances])
