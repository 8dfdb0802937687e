"""The saturated stochastic plant."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from operator import attrgetter
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tightening.common.arrays import Array, Immutable, fill, frozen, matrix, semidefinite, signal_names
from tightening.errors import InputError
from tightening.model.actuator import Actuator, checked_actuator
from tightening.model.dynamics import Dynamics, checked_dynamics
from tightening.model.error_model import ErrorModel
from tightening.model.facets import Facets, checked_facets
from tightening.model.linear import (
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
from tightening.model.scales import Scales
from tightening.model.sensor import FittedSensor, Sensor, fitted, open_keys
from tightening.model.uncertainty import FittedUncertainty, Plant, Uncertainty, fitted_uncertainty, sampled_uncertainty
from tightening.model.unmoved import check_stabilisable
from tightening.noise import Noise, sized_noise


class Provenance(NamedTuple):
    """How a plant was stated: the keys that were `left_out`, the Q behind a default K, and a model's output names.

    A plant that comes with one is known to be sampled. Without `left_out`, the constructor works out that and Q.
    """

    left_out: frozenset[str] | None = None
    Q: Array = np.zeros(0)
    measured_names: tuple[str, ...] | None = None  # of the outputs of a model whose outputs are its states


def _part(path: str) -> Any:
    return property(attrgetter(path))


@dataclass(frozen=True, init=False, eq=False, repr=False)
class System(Immutable):
    """x⁺ − x_op = A (x − x_op) + B (u − u_op) + E d + w, with u = sat(v + K e) and e = x − z.

    A is n × n and B is n × m. K is m × n, for u = v + K e: `control.dlqr` returns the gain of u = −K x, so negate
    it. Without K, the LQR gain for Q and R is used. `states` is the set X, to which `y_min` and `y_max` add limits on
    the sensor's C x. With a `sensor`, e is x̂ − z. d is a known disturbance. `uncertainty` says how far the true
    plant may be from this model.

    u stays in [u_min, u_max], and moves by [du_min, du_max] per step. The nominal input v keeps to [v_min, v_max] and
    [dv_min, dv_max], by default the same; narrower ranges keep a reserve for the feedback. Limits are in physical
    units, not deviations from the operating point. A number stands for that value on every component.
    """

    # The parts. They are not fields, so that `dataclasses.replace` goes through the constructor's arguments.
    dynamics: ClassVar[Dynamics]
    actuator: ClassVar[Actuator]
    facets: ClassVar[Facets]
    scales: ClassVar[Scales]
    provenance: ClassVar[Provenance]

    K: Array
    noise: Noise
    sensor: FittedSensor | None
    uncertainty: FittedUncertainty | None
    A: Array = _part("dynamics.A")
    B: Array = _part("dynamics.B")
    E: Array = _part("dynamics.E")
    x_op: Array = _part("dynamics.x_op")
    u_op: Array = _part("dynamics.u_op")
    dt: float | None = _part("dynamics.dt")
    state_names: tuple[str, ...] = _part("dynamics.state_names")
    input_names: tuple[str, ...] = _part("dynamics.input_names")
    states: Polytope = _part("facets.polytope")
    u_min: Array = _part("actuator.u_min")
    u_max: Array = _part("actuator.u_max")
    v_min: Array = _part("actuator.v_min")
    v_max: Array = _part("actuator.v_max")
    du_min: Array = _part("actuator.du_min")
    du_max: Array = _part("actuator.du_max")
    dv_min: Array = _part("actuator.dv_min")
    dv_max: Array = _part("actuator.dv_max")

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
        uncertainty: Uncertainty | None = None,
        provenance: Provenance | None = None,
    ) -> None:
        if hasattr(A, "dt"):
            raise InputError("System takes the matrices A and B. For a model, use System.from_state_space(model, ...).")
        if B is None or noise is None or u_min is None or u_max is None:
            raise InputError("System needs A, B, noise, u_min and u_max. Give all five; inf stands for no limit.")
        dynamics = checked_dynamics(A, B, E, x_op, u_op, dt, state_names, input_names)
        A, B, (n, m) = dynamics.A, dynamics.B, dynamics.B.shape
        noise = sized_noise(noise, n)
        open_filter = open_keys(sensor)
        sensor = None if sensor is None else fitted(sensor, A, noise.covariance)
        nominal = {"v_min": v_min, "v_max": v_max, "dv_min": dv_min, "dv_max": dv_max}
        actuator = checked_actuator(
            dynamics.input_names, u_min=u_min, u_max=u_max, du_min=du_min, du_max=du_max, **nominal
        )
        facets = checked_facets(states, dynamics.state_names, None if sensor is None else sensor.C, y_min, y_max)
        weight = semidefinite("Q", Q, n) if K is None else frozen(np.eye(n))
        gain = _checked_gain(dynamics, _default_gain(dynamics, weight, semidefinite("R", R, m)) if K is None else K)
        outputs = 0 if sensor is None else len(sensor.C)
        uncertainty = fitted_uncertainty(uncertainty, Plant(dynamics, actuator, facets.polytope), outputs)
        disturbing = noise.covariance + (0 if sensor is None else sensor.L @ sensor.noise.covariance @ sensor.L.T)
        if not disturbing.any():
            raise InputError("The noise is zero, so there is no tube to design. Give it a positive variance.")
        if uncertainty is not None:
            misread = 0 if sensor is None else sensor.L * uncertainty.sensor_bias**2 @ sensor.L.T
            disturbing = disturbing + uncertainty.spread + misread

        stated = provenance or Provenance()
        if stated.left_out is None:
            left_out = frozenset(key for key, value in (nominal | {"K": K}).items() if value is None)
            stated = stated._replace(left_out=left_out | open_filter, Q=weight)
        scales = Scales(dynamics, actuator, facets.polytope, gain, frozen(disturbing))
        fill(self, dynamics=dynamics, actuator=actuator, facets=facets, scales=scales, provenance=stated)
        fill(self, K=gain, noise=noise, sensor=sensor, uncertainty=uncertainty)
        if dt is not None and provenance is None and looks_continuous(A):
            warnings.warn(
                "A is read as already sampled, but with its negative diagonal it looks continuous. If it is, set "
                "continuous = true (System.from_continuous in Python).",
                stacklevel=2,
            )

    @classmethod
    def from_continuous(cls, A: ArrayLike, B: ArrayLike, *, dt: float, **arguments: Any) -> System:
        """Sample ẋ = A x + B u + E d with a zero-order hold. The noise, K and L belong to the sampled plant.

        The uncertainty's G and models are continuous too.
        """
        A, B = plant_matrices(A, B)
        if (E := disturbance_matrix(arguments.get("E"), len(A))).size:
            arguments["E"] = zero_order_hold(A, E, dt)[1]
        arguments["uncertainty"] = sampled_uncertainty(arguments.get("uncertainty"), A, B, dt)
        arguments.setdefault("provenance", Provenance())
        return cls(*zero_order_hold(A, B, dt), dt=dt, **arguments)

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
        measures_states = unnamed and np.array_equal(model.C, np.eye(len(model.A)))
        measured = signal_names("outputs", model.output_labels, len(model.A), "y") if measures_states else None
        arguments["provenance"] = Provenance(measured_names=measured)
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
        return cls(model.A, model.B, dt=dt, **arguments)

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

    @property
    def left_out(self) -> frozenset[str]:
        """Those of K, the nominal limits, L and initial_covariance that were not given: `auto` may choose them."""
        return self.provenance.left_out or frozenset()

    @cached_property
    def error_model(self) -> ErrorModel:
        plant = self.A, self.B, self.K, self.states.H
        return ErrorModel(plant, self.noise, self.sensor, self.actuator, self.scales.errors, self.uncertainty)

    def revised(self, **changes: Any) -> System:
        """A copy with some fields changed. What was left out and is not changed stays left out."""
        left_out = self.left_out - changes.keys()
        if "sensor" in changes:
            left_out = left_out - open_keys(Sensor()) | open_keys(changes["sensor"])
        provenance = self.provenance._replace(left_out=left_out)
        return System(**{one.name: getattr(self, one.name) for one in fields(self)} | changes, provenance=provenance)

    def with_filter_gain(self, L: ArrayLike) -> System:
        """The system as if its sensor had been given this L. An initial_covariance that was left out follows it."""
        assert self.sensor is not None
        start = None if "initial_covariance" in self.left_out else self.sensor.initial_covariance
        return self.revised(sensor=Sensor(self.sensor.C, self.sensor.noise, L, start, self.sensor.output_names))


def _default_gain(dynamics: Dynamics, Q: Array, R: Array) -> Array:
    try:
        return lqr(dynamics.A, dynamics.B, Q, R)[0]
    except InputError as error:
        failure = error
    check_stabilisable(dynamics)
    raise failure


def _checked_gain(dynamics: Dynamics, K: ArrayLike) -> Array:
    A, B = dynamics.A, dynamics.B
    gain = matrix("K", K, *B.T.shape)
    if is_schur(A + B @ gain):
        return gain
    cause = f"A + B K is unstable (spectral radius {spectral_radius(A + B @ gain):.4g})"
    if is_schur(A - B @ gain):
        raise InputError(f"K has the wrong sign: {cause} but A - B K is stable. Here u = v + K e, so negate K.")
    check_stabilisable(dynamics)
    raise InputError(f"{cause}. Give a K that stabilises u = v + K e, or leave K out to get the LQR gain.")
