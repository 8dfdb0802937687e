"""The sizes and matrices of one controller, for its C sources."""

import textwrap

import numpy as np

from smpc.loop import Memory
from smpc.qp.condensed import CondensedQp
from smpc.qp.feasibility import ROUNDING
from smpc.solving.daqp_solver import TOLERANCE
from smpc.solving.projection import ACCEPTED, ACCURACIES, FARTHEST
from tightening.common.arrays import LARGEST_NUMBER, Array


def sizes(qp: CondensedQp) -> dict[str, float]:
    system, settings = qp.tube.system, qp.nominal.settings
    return {
        "FACETS": len(system.states.h),
        "DELTA_ROWS": len(qp.tube.delta),
        "DECISIONS": qp.size,
        "PARAMETERS": qp.room.shape[1],
        "SOLVED_ROWS": len(qp.G),
        "ROWS": len(qp.all_rows),
        "REFERENCES": qp.horizon + 1 if settings.preview else 1,
        "HAS_SENSOR": int(system.sensor is not None),
        "REMEMBERS": int(qp.nominal.extra > 0),
        "SHORTCUT": int(qp.nominal.shortcut),
        "TOLERANCE": TOLERANCE,
        "ACCEPTED": ACCEPTED,
        "ROUNDING": ROUNDING,
        "FARTHEST": FARTHEST,
        "LARGEST": LARGEST_NUMBER,
        "ACCURACY": ACCURACIES[-1][0],
    }


def arrays(qp: CondensedQp, start: Memory, x_ref: Array) -> dict[str, Array]:
    """The rows that the solver sees come first. `sides` leaves δ out, since that changes with the step."""
    tube, system = qp.tube, qp.tube.system
    order = np.argsort(~qp.movable, kind="stable")
    sides = qp.backed_off_sides(0)
    sides[qp.is_state] += (tube.delta_at(np.arange(qp.stages)) / qp.bounds.state_sizes).ravel()
    at_the_end = qp.is_terminal & (qp.facets >= 0)
    sides[at_the_end] += (qp.bounds.settled[min(qp.horizon, len(tube.delta) - 1)] / qp.bounds.state_sizes)[
        qp.facets[at_the_end]
    ]
    sensor, none = system.sensor, np.zeros(0)
    found = {name.upper(): getattr(system, name) for name in ("A", "B", "E", "K", *system.actuator._fields)}
    return found | {
        "C": none if sensor is None else sensor.C,
        "L": none if sensor is None else sensor.L,
        "SENSOR_MEAN": none if sensor is None else sensor.noise.mean,
        "DRIFT": system.dynamics.drift + system.noise.mean,
        "H": system.states.H,
        "LIMITS": system.states.h,
        "DELTA": tube.delta,
        "SETTLED": qp.bounds.settled,
        "SIZES": qp.bounds.state_sizes,
        "X0": system.x_op if start.z is None else start.z,
        "U0": start.u,
        "SETPOINT": x_ref,
        "G": qp.G,
        "NORMS": np.linalg.norm(qp.G, axis=1),
        "ON_PARAMETERS": qp.all_rows[order, qp.size :],
        "SIDES": sides[order],
        "ROW_STEP": qp.steps[order],
        "ROW_FACET": qp.facets[order],
        "OPTIMUM": qp.optimum,
        "FIRST_INPUT": np.hstack([qp.inputs[0][:, : qp.size] @ qp.to_decisions, qp.inputs[0][:, qp.size :]]),
        "SHIFT": qp.from_decisions @ qp.shifted(qp.to_decisions.T).T,
    }


def c_array(values: Array, name: str) -> str:
    """C has no empty arrays, so one of those gets a single entry that is never read."""
    entries = [repr(value).replace("inf", "INFINITY") for value in values.ravel().tolist()] or ["0"]
    body = "\n".join(
        textwrap.wrap(", ".join(entries), 116, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False)
    )
    return f"static const {'int' if values.dtype.kind == 'i' else 'double'} {name}[{len(entries)}] = {{\n{body}\n}};"
