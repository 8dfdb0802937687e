"""The controller as a python-control I/O system."""

from functools import lru_cache
from typing import Any

import numpy as np

from smpc.controller import checked_measurement, warn_past_mission
from smpc.qp.start import feasible_plan
from smpc.solving.planner import Planner, Step
from tightening import InfeasibleError, InputError
from tightening.arrays import Array


def iosystem(planner: Planner, x_ref: Array, name: str) -> Any:
    """python-control evaluates a block several times per step, so all memory is in its state: (k, z, plan)."""
    try:
        import control
    except ImportError:
        raise InputError("python-control is not installed. Install sos-smpc with its `control` extra.") from None

    system, n = planner.system, planner.system.n

    @lru_cache(maxsize=8)  # interconnections are resolved by repeating calls until the answers are identical
    def step(state: tuple[float, ...], measured: tuple[float, ...]) -> Step:
        k, x = round(state[0]), checked_measurement(measured, n)
        if k == 0:
            return planner.step(0, x, x, x_ref, feasible_plan(planner.qp, x))
        return planner.step(k, np.array(state[1 : 1 + n]), x, x_ref, np.array(state[1 + n :]))

    def update(t: float, state: Array, x: Array, params: Any) -> Array:
        # python-control also updates once after the last time point, so the mission ends one call later.
        if round(state[0]) - 1 == planner.qp.tube.mission:
            warn_past_mission(round(state[0]) - 1)
        result = step(tuple(state), tuple(x))
        return np.concatenate([[state[0] + 1], result.next_z, result.plan])

    def output(t: float, state: Array, x: Array, params: Any) -> Array:
        try:
            return step(tuple(state), tuple(x)).u.copy()
        except InfeasibleError:  # the first pass probes with x = 0; if the start is really infeasible, `update` raises
            return np.clip(system.u_op, system.u_min, system.u_max)

    return control.nlsys(
        update,
        output,
        inputs=list(system.state_names),
        outputs=list(system.input_names),
        states=1 + n + planner.qp.size,
        dt=system.dt or True,
        name=name,
    )
