"""The saturated stochastic plant."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from tightening.common.arrays import Array, Immutable, frozen, matrix, semidefinite, signal_names, vector
from tightening.errors import InputError
from tightening.model.error_model import ErrorModel, Limits
from tightening.model.linear import (
    covariance_after,
    disturbance_matrix,
    is_schur,
    looks_continuous,
    plant_matrices,
    sample_time,
    spectral_radius,
    zero_order_hold,
)
from tightening.model.polytope import Polytope
from tightening.model.riccati import lqr
from tightening.model.sensor import FittedSensor, Sensor, fitted
from tightening.noise import Noise, sized_noise


@dataclass(frozen=True, init=False, eq=False, repr=False)
class System(Immutable):
    """x⁺ − x_op = A (x − x_op) + B (u − u_op) + E d + w, with u = sat(v + K e) and e = x − z.

    A is n × n and B is n × m. K is m × n, for u = v + K e: `control.dlqr` returns the gain of u = −K x, so negate
    it. Without K, the LQR gain for Q and R is used. `states` is the set X, to which `y_min` and `y_max` add limits on
    the sensor's C x. With a `sensor`, e is x̂ − z. d is a known disturbance.

    u stays in [u_min, u_max], and moves by [du_min, du_max] per step. The nominal input v keeps to [v_min, v_max] and
    [dv_min, dv_max], by default the same; narrower ranges keep a reserve for the feedback. Limits are in physical
    units, not deviations from the operating point. A number stands for that value on every component.
    """

    A: Array
    B: Array
    K: Array
    noise: Noise
    states: Polytope
    u_min: Array
    u_max: Array
    v_min: Array
    v_max: Array
    x_op: Array
    u_op: Array
    dt: float | None
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    E: Array
    sensor: FittedSensor | None
    du_min: Array
    du_max: Array
    dv_min: Array
    dv_max: Array
    _left_out: ClassVar[frozenset[str]]  # not fields, so that after `dataclasses.replace` everything counts as given
    _Q: ClassVar[Array]
    _measured_names: ClassVar[tuple[str, ...] | None]  # of the outputs of a model whose outputs are its states

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike | None = None,
        *,
        noise: Noise | None = None,
        states: Polytope | None = None,
        u_min: ArrayLike | None = None,
        u_max: ArrayLike | None = None,
        v_min: ArrayLike | None = None,
        v_max: ArrayLike | None = None,
        K: ArrayLike | None = None,
        Q: ArrayLike = 1.0,
        R: ArrayLike = 1.0,
        x_op: ArrayLike = 0.0,
        u_op: ArrayLike = 0.0,
        dt: float | None = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        E: ArrayLike | None = None,
        sensor: Sensor | None = None,
        y_min: ArrayLike | None = None,
        y_max: ArrayLike | None = None,
        du_min: ArrayLike = -np.inf,
        du_max: ArrayLike = np.inf,
        dv_min: ArrayLike | None = None,
        dv_max: ArrayLike | None = None,
        _known_sampled: bool = False,
        _measured_names: Sequence[str] | None = None,
    ) -> None:
        if hasattr(A, "dt"):
            raise InputError("System takes the matrices A and B. For a model, use System.from_state_space(model, ...).")
        if B is None or noise is None or u_min is None or u_max is None:
            raise InputError("System needs A, B, noise, u_min and u_max. Give all five; inf stands for no limit.")
        A, B = plant_matrices(A, B)
        n, m = B.shape
        noise = sized_noise(noise, n)
        fitted_sensor = None if sensor is None else fitted(sensor, A, noise.covariance)
        given = {"K": K, "v_min": v_min, "v_max": v_max, "dv_min": dv_min, "dv_max": dv_max}
        actuator = {"u_min": u_min, "u_max": u_max, "du_min": du_min, "du_max": du_max}
        ranges = {key: vector(key, value, m, infinite=True) for key, value in actuator.items()}
        for key in actuator:
            value = given[nominal := key.replace("u", "v")]
            ranges[nominal] = ranges[key] if value is None else vector(nominal, value, m, infinite=True)
        weight = semidefinite("Q", Q, n) if K is None else frozen(np.eye(n))
        vars(self).update(
            ranges,
            A=A,
            B=B,
            E=disturbance_matrix(E, n),
            K=matrix("K", lqr(A, B, weight, semidefinite("R", R, m))[0] if K is None else K, m, n),
            noise=noise,
            sensor=fitted_sensor,
            states=_state_limits(states, n, fitted_sensor, y_min, y_max),
            x_op=vector("x_op", x_op, n),
            u_op=vector("u_op", u_op, m),
            dt=None if dt is None else sample_time(dt),
            state_names=signal_names("state_names", state_names, n, "x"),
            input_names=signal_names("input_names", input_names, m, "u"),
            _left_out=frozenset(key for key, value in given.items() if value is None),
            _Q=weight,
            _measured_names=_measured_names and signal_names("measured_names", _measured_names, n, "y"),
        )
        self._check_limits()
        self._check_gain()
        if not self._disturbing.any():
            raise InputError("The noise is zero, so there is no tube to design. Give it a positive variance.")
        if dt is not None and not _known_sampled and looks_continuous(A):
            warnings.warn(
                "A is read as already sampled, but with its negative diagonal it looks continuous. If it is, set "
                "continuous = true (System.from_continuous in Python).",
                stacklevel=2,
            )

    @classmethod
    def from_continuous(cls, A: ArrayLike, B: ArrayLike, *, dt: float, **arguments: Any) -> System:
        """Sample ẋ = A x + B u + E d with a zero-order hold. The noise, K and L belong to the sampled plant."""
        A, B = plant_matrices(A, B)
        if (E := disturbance_matrix(arguments.get("E"), len(A))).size:
            arguments["E"] = zero_order_hold(A, E, dt)[1]
        return cls(*zero_order_hold(A, B, dt), dt=dt, _known_sampled=True, **arguments)

    @classmethod
    def from_state_space(cls, model: Any, *, dt: float | None = None, **arguments: Any) -> System:
        """Take A and B from a python-control or scipy.signal state-space object; a continuous one needs `dt`.

        A `sensor` without C takes the model's.
        """
        if not all(hasattr(model, name) for name in ("A", "B", "dt")):
            raise InputError(
                "The model is not in state-space form, so state limits have no meaning. "
                "Convert it with control.ss(model) or model.to_ss()."
            )
        unnamed = arguments.get("state_names") is None and getattr(model, "state_labels", [""])[0] == "x[0]"
        if unnamed and np.array_equal(model.C, np.eye(len(model.A))):
            arguments["_measured_names"] = model.output_labels
        arguments.setdefault("state_names", getattr(model, "state_labels", None))
        arguments.setdefault("input_names", getattr(model, "input_labels", None))
        if isinstance(sensor := arguments.get("sensor"), Sensor) and sensor.C is None:
            if np.any(model.D):
                raise InputError(
                    "The model has a non-zero D, but a sensor measures y = C x + noise before u is chosen. "
                    "Subtract D u from the measurement yourself, and give the sensor C."
                )
            names = sensor.output_names or getattr(model, "output_labels", None)
            arguments["sensor"] = replace(sensor, C=model.C, output_names=names)
        if not model.dt:
            return cls.from_continuous(model.A, model.B, dt=sample_time(dt), **arguments)
        if model.dt is not True:  # True means discrete with an unstated period
            if dt is not None and not np.isclose(dt, model.dt, atol=0):
                raise InputError(f"The model is already sampled at dt = {model.dt}, not {dt}. Leave dt out.")
            dt = model.dt
        return cls(model.A, model.B, dt=dt, _known_sampled=True, **arguments)

    @property
    def n(self) -> int:
        """The number of states."""
        return int(self.B.shape[0])

    @property
    def m(self) -> int:
        """The number of inputs."""
        return int(self.B.shape[1])

    def __repr__(self) -> str:
        return f"System({self.n} states, {self.m} inputs, {len(self.states.h)} facets, {self.noise.kind} noise)"

    @cached_property
    def _drift(self) -> Array:
        """c in x⁺ = A x + B u + c + w."""
        return frozen(self.x_op - self.A @ self.x_op - self.B @ self.u_op)

    def _with(self, **changes: Any) -> System:
        """A copy with some fields changed. What was left out and is not changed stays left out."""
        copy = System(**{one.name: getattr(self, one.name) for one in fields(self)} | changes, _known_sampled=True)
        vars(copy).update(_left_out=self._left_out - changes.keys(), _Q=self._Q, _measured_names=self._measured_names)
        return copy

    @cached_property
    def _limits(self) -> Limits:
        return Limits(*(getattr(self, name) for name in Limits._fields))

    @property
    def _limits_moves(self) -> bool:
        """Whether the nominal input's moves are limited, as they are under a rate limit."""
        return bool(np.isfinite([self.dv_min, self.dv_max]).any())

    @cached_property
    def _errors(self) -> ErrorModel:
        plant = self.A, self.B, self.K, self.states.H
        return ErrorModel(plant, self.noise, self.sensor, self._limits, self._scales)

    @property
    def _disturbing(self) -> Array:
        """The covariance of all that enters the loop in a step."""
        sensor = self.sensor
        return self.noise.covariance + (0 if sensor is None else sensor.L @ sensor.noise.covariance @ sensor.L.T)

    @cached_property
    def _scales(self) -> Array:
        """A positive size for each state's error that follows its units."""
        W, H = self._disturbing, self.states.H
        loop = self.A + self.B @ self.K
        scales = np.sqrt(np.abs(np.diag(covariance_after(loop, W, None) + covariance_after(self.A, W, self.n))))
        reached = scales > 0
        # A state that noise never reaches gets a size at which it would disturb neither a limit nor another state.
        distances = np.abs(self.states.h - H @ self.x_op)
        on_limits = 100 * (np.abs(H) / np.where(distances > 0, distances, np.inf)[:, None]).max(axis=0, initial=0)
        on_states = (np.abs(self.A) + np.abs(self.B) @ np.abs(self.K))[reached] / scales[reached, None]
        effect = np.maximum(on_limits, np.where(on_states > 1e-12, on_states, 0).max(axis=0))
        return frozen(np.where(reached, scales, 1 / np.where(effect > 0, effect, 1)))

    @cached_property
    def _middle(self) -> Array:
        """A central point of X."""
        H, h = self.states.H, self.states.h
        depth = np.maximum(np.abs(h - H @ self.x_op), 30 * np.linalg.norm(H * self._scales, axis=1))
        return frozen(self.states._centre(depth))

    @property
    def _central_margins(self) -> Array:
        return self.states.h - self.states.H @ self._middle

    @property
    def _centre(self) -> Array:
        """The operating point if it is strictly inside X, else the middle of X."""
        return self.x_op if (self.states.H @ self.x_op < self.states.h).all() else self._middle

    @property
    def _default_start(self) -> Array:
        return self.x_op if self.states.contains(self.x_op) else self._middle

    @cached_property
    def _margins(self) -> Array:
        """The distance from the centre to each facet: the yardstick of ρ."""
        return frozen(self.states.h - self.states.H @ self._centre)

    def _describe_facet(self, index: int, bound: float | None = None, *, symbols: bool = False) -> str:
        row, bound = self.states.H[index], self.states.h[index] if bound is None else bound
        (used,), (below, above) = row.nonzero(), ("≤", "≥") if symbols else ("<=", ">=")
        if len(used) == 1:
            return f"{self.state_names[used[0]]} {below if row[used[0]] > 0 else above} {bound / row[used[0]] + 0:g}"
        return " ".join(f"{row[j]:+g} {self.state_names[j]}" for j in used) + f" {below} {bound:g}"

    def _check_limits(self) -> None:
        for j, name in enumerate(self.input_names):
            if self.u_min[j] >= self.u_max[j]:
                raise InputError(f"u_min is not below u_max for input {name}. Swap or widen them.")
            if not self.u_min[j] <= self.v_min[j] < self.v_max[j] <= self.u_max[j]:
                raise InputError(
                    f"The nominal range [{self.v_min[j]:g}, {self.v_max[j]:g}] of input {name} must be an interval "
                    f"inside [{self.u_min[j]:g}, {self.u_max[j]:g}]. Choose u_min <= v_min < v_max <= u_max."
                )
            if not self.du_min[j] < 0 < self.du_max[j]:
                raise InputError(f"Input {name} must be able to move both ways. Choose du_min < 0 < du_max.")
            if not self.du_min[j] <= self.dv_min[j] < 0 < self.dv_max[j] <= self.du_max[j]:
                raise InputError(
                    f"The nominal moves [{self.dv_min[j]:g}, {self.dv_max[j]:g}] of input {name} must lie inside "
                    f"[{self.du_min[j]:g}, {self.du_max[j]:g}]. Choose du_min <= dv_min < 0 < dv_max <= du_max."
                )
        if not self.states.has_interior():
            raise InputError("The state limits contradict each other: X has no interior. Check the signs in H and h.")

    def _check_gain(self) -> None:
        loop = self.A + self.B @ self.K
        if is_schur(loop):
            return
        cause = f"A + B K is unstable (spectral radius {spectral_radius(loop):.4g})"
        if is_schur(self.A - self.B @ self.K):
            raise InputError(f"K has the wrong sign: {cause} but A - B K is stable. Here u = v + K e, so negate K.")
        raise InputError(f"{cause}. Give a K that stabilises u = v + K e, or leave K out to get the LQR gain.")


def _state_limits(
    states: Polytope | None, n: int, sensor: FittedSensor | None, y_min: ArrayLike | None, y_max: ArrayLike | None
) -> Polytope:
    if not isinstance(states, Polytope | None):
        raise InputError("states must be a Polytope, such as Polytope.box(-10, 10).")
    states = (states or Polytope.box())._sized(n)
    if y_min is None and y_max is None:
        return states
    if sensor is None:
        raise InputError("y_min and y_max limit the outputs C x, but there is no sensor. Add one, or use H and h.")
    lower = vector("y_min", -np.inf if y_min is None else y_min, len(sensor.C), infinite=True)
    upper = vector("y_max", np.inf if y_max is None else y_max, len(sensor.C), infinite=True)
    if (lower >= upper).any():
        raise InputError(f"y_min is not below y_max for output {np.argmax(lower >= upper) + 1}. Swap or widen them.")
    outputs = Polytope.box(lower, upper)
    return states & Polytope(outputs.H @ sensor.C + 0.0, outputs.h)
