"""The steady states of the nominal model."""

from dataclasses import dataclass

import numpy as np

from smpc.qp.bounds import Bounds
from tightening import InfeasibleError, System
from tightening.arrays import Array
from tightening.model.polytope import maximise


@dataclass(frozen=True)
class SteadyStates:
    """z_s = z + Mz θ and v_s = v + Mv θ, where θ = 0 is admissible with room to spare."""

    z: Array
    v: Array
    Mz: Array
    Mv: Array

    @classmethod
    def of(cls, system: System, bounds: Bounds, state_units: Array, input_units: Array) -> "SteadyStates":
        n, units = system.n, np.concatenate([state_units, input_units])
        balance = np.hstack([system.A - np.eye(n), system.B]) * units / state_units[:, None]
        push = -system.noise.mean / state_units
        # The plant is stabilisable, so `balance` has full row rank: there is a steady state, and m free directions.
        through = np.concatenate([system.x_op, system.u_op]) + units * np.linalg.lstsq(balance, push, rcond=None)[0]
        directions = np.linalg.svd(balance)[2][n:].T
        directions = units[:, None] * np.where(np.abs(directions) < 1e-13, 0, directions)

        rows = np.vstack([bounds.H @ directions[:n], bounds.F @ directions[n:]])
        room = bounds.final - bounds.steady_margin - np.append(bounds.H @ through[:n], bounds.F @ through[n:])
        last = np.eye(system.m + 1)[-1]
        depth, point = maximise(
            last, np.vstack([np.column_stack([rows, np.ones(len(rows))]), last]), np.append(room, 1)
        )
        if not depth > 0:
            raise InfeasibleError(
                "No steady state lies inside Z_inf with a nominal input inside [v_min, v_max], so the plant cannot "
                "stay within its limits. Widen the nominal input range or the state limits, or raise the risk."
            )
        inner = through + directions @ point[:-1]
        return cls(inner[:n], inner[n:], directions[:n], directions[n:])
