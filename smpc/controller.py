"""The controller that users step."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from smpc.qp.condensed import TrackingQp
from smpc.qp.start import feasible_plan
from smpc.solving.planner import Planner, Status, Step
from tightening import GuaranteeWarning, InputError, Tube, limits
from tightening.arrays import LARGEST_NUMBER, Array, semidefinite, vector, whole_number


@dataclass(frozen=True)
class Plan:
    """The nominal plan of one step: `z` is (horizon + 1) × n and `v` is horizon × m.

    `status` is "affine" (optimal, from a cached law), "osqp" (optimal) or "fallback" (the last plan, shifted).
    """

    z: Array
    v: Array
    steady_state: Array
    steady_input: Array
    status: Status


class Controller:
    """Stochastic MPC with indirect feedback: u = sat(v + K e), where v keeps the nominal z inside the tightened sets.

    Q and R weight the state and the input; a number or a vector stands for a diagonal matrix. `x_ref` is the
    setpoint (default: the operating point). `cost` is "mean" to weigh the predicted mean of the state, which uses
    the measurement, or "nominal" to weigh z alone. `shortcut=False` sends every step to OSQP.
    """

    def __init__(
        self,
        tube: Tube,
        horizon: int = 20,
        Q: ArrayLike = 1.0,
        R: ArrayLike = 1.0,
        *,
        x_ref: ArrayLike | None = None,
        cost: Literal["mean", "nominal"] = "mean",
        shortcut: bool = True,
    ) -> None:
        if not isinstance(tube, Tube):
            raise InputError("The first argument must be a Tube. Get one from design(...) or Tube.load(path).")
        system = tube.system
        horizon, self._Q, self._R = checked_settings(system.n, system.m, horizon, Q, R, cost)
        self._tube, self._shape = tube, (system.n,)
        self.x_ref = system.x_op if x_ref is None else x_ref
        self._planner = Planner(TrackingQp(tube, horizon, self._Q, self._R, on_mean=cost == "mean"), shortcut)
        self.reset()

    def reset(self) -> None:
        """Begin a new run: the next measurement becomes z₀, and the guarantee counts from there.

        Never use this to pull z back to x within a run; that voids the guarantee.
        """
        self._k, self._fallbacks = 0, 0
        self._last: Step | None = None

    def step(self, x: ArrayLike) -> Array:
        """The input for the measured state `x`. If this raises, the controller is as it was."""
        x = self._measurement(x)
        if self._last is None:
            z, previous = x, feasible_plan(self._planner.qp, x)
        else:
            z, previous = self._last.next_z, self._last.plan
        if self._k == self._tube.mission:
            warn_past_mission(self._k)
        self._last = step = self._planner.step(self._k, z, x, self._x_ref, previous)
        self._k += 1
        self._fallbacks += step.status == "fallback"
        return step.u

    @property
    def x_ref(self) -> Array:
        """The setpoint. It may be changed between any two steps."""
        return self._x_ref

    @x_ref.setter
    def x_ref(self, value: ArrayLike) -> None:
        self._x_ref = vector("x_ref", value, self._shape[0])

    @property
    def tube(self) -> Tube:
        return self._tube

    @property
    def k(self) -> int:
        """The number of steps taken since the last reset."""
        return self._k

    @property
    def z(self) -> Array | None:
        """The nominal state for the next step; None before the first."""
        return None if self._last is None else self._last.next_z.copy()

    @property
    def fallbacks(self) -> int:
        """How many steps since the last reset used the shifted plan because the solver failed."""
        return self._fallbacks

    @property
    def plan(self) -> Plan | None:
        """The plan of the last step; None before the first."""
        if self._last is None:
            return None
        qp, point = self._planner.qp, np.concatenate([self._last.plan, self._last.parameters])
        maps = (qp.states, qp.inputs, qp.steady_state, qp.steady_input)
        z, v, steady_state, steady_input = (one @ point for one in maps)
        return Plan(z, v, steady_state, steady_input, self._last.status)

    def to_iosystem(self, name: str = "smpc") -> Any:
        """A python-control I/O system from the measured states to the inputs, with the present setpoint.

        Its signals carry the plant's state and input names, and its initial state is zero.
        """
        from smpc.iosystem import iosystem

        return iosystem(Planner(self._planner.qp, self._planner.shortcut), self._x_ref, name)

    def __getstate__(self) -> dict[str, Any]:
        """OSQP's workspace cannot be copied, so a copy sets up its own."""
        return vars(self) | {"_planner": (self._planner.qp, self._planner.shortcut)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _planner=Planner(*state["_planner"]))

    def __repr__(self) -> str:
        return f"Controller({self._tube.method} tube, horizon {self._planner.qp.horizon}, at step {self._k})"

    def _measurement(self, x: ArrayLike) -> Array:
        """The usual case is recognised without the full checks, which would cost more than the step."""
        if (
            type(x) is np.ndarray
            and x.shape == self._shape
            and x.dtype == float
            and sum(map(abs, x.tolist())) < LARGEST_NUMBER
        ):
            return x
        return checked_measurement(x, self._shape[0])


def checked_settings(n: int, m: int, horizon: int, Q: ArrayLike, R: ArrayLike, cost: str) -> tuple[int, Array, Array]:
    if cost not in ("mean", "nominal"):
        raise InputError(f'cost must be "mean" or "nominal", not {cost!r}.')
    weights = semidefinite("Q", Q, n), semidefinite("R", R, m)
    if not weights[0].any():
        raise InputError("Q is zero, so nothing draws the state to its setpoint. Weight at least one state.")
    return whole_number("horizon", horizon, 1, limits.HORIZON), *weights


def checked_measurement(x: ArrayLike, n: int) -> Array:
    values = vector("The measurement x", x, infinite=True)
    if len(values) != n:
        raise InputError(f"The measurement x has {len(values)} entries, but the plant has {n} states. Pass all {n}.")
    if np.isinf(values).any():
        raise InputError("The measurement x is not finite. Pass a finite one; the controller is unchanged.")
    return values


def warn_past_mission(mission: int) -> None:
    message = (
        f"The tube is certified for steps 0 to {mission}, and the controller is being stepped past that: later "
        "states carry no guarantee. Design the tube with a longer mission."
    )
    warnings.warn(message, GuaranteeWarning, stacklevel=3)
