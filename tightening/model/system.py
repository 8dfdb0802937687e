"""The saturated stochastic plant."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tightening.errors import InputError
from tightening.model.arrays import Array, frozen, matrix, semidefinite, vector
from tightening.model.linear import (
    covariance_after,
    is_schur,
    lqr,
    plant_matrices,
    sample_time,
    spectral_radius,
    zero_order_hold,
)
from tightening.model.polytope import Polytope
from tightening.noise import Noise


@dataclass(frozen=True, init=False, eq=False, repr=False)
class System:
    """x⁺ − x_op = A (x − x_op) + B (u − u_op) + w, with u = sat(v + K e) and e = x − z.

    A is n × n and B is n × m. K is m × n, for u = v + K e: `control.dlqr` returns the gain of u = −K x, so negate
    it. Without K, the LQR gain for Q and R is used. `states` is the set X. The nominal input v stays in
    [v_min, v_max], by default all of [u_min, u_max]; a narrower range keeps a reserve for the feedback. Limits are
    in physical units, not deviations from the operating point. A number stands for that value on every component.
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

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        *,
        noise: Noise,
        states: Polytope,
        u_min: ArrayLike,
        u_max: ArrayLike,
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
    ) -> None:
        A, B = plant_matrices(A, B)
        n, m = B.shape
        if not isinstance(states, Polytope):
            raise InputError("states must be a Polytope, such as Polytope.box(-10, 10).")
        if K is None:
            K = lqr(A, B, semidefinite("Q", Q, n), semidefinite("R", R, m, definite=True))[0]
        vars(self).update(
            A=A,
            B=B,
            K=matrix("K", K, m, n),
            noise=sized_noise(noise, n),
            states=states._sized(n),
            u_min=vector("u_min", u_min, m),
            u_max=vector("u_max", u_max, m),
            v_min=vector("v_min", u_min if v_min is None else v_min, m),
            v_max=vector("v_max", u_max if v_max is None else v_max, m),
            x_op=vector("x_op", x_op, n),
            u_op=vector("u_op", u_op, m),
            dt=None if dt is None else sample_time(dt),
            state_names=_names("state_names", state_names, n, "x"),
            input_names=_names("input_names", input_names, m, "u"),
        )
        self._check_limits()
        self._check_gain()
        if not self.noise.covariance.any():
            raise InputError("The noise is zero, so there is no tube to design. Give it a positive variance.")

    @classmethod
    def from_continuous(cls, A: ArrayLike, B: ArrayLike, *, dt: float, **arguments: Any) -> System:
        """Sample ẋ = A x + B u with a zero-order hold. The noise and K belong to the sampled plant."""
        return cls(*zero_order_hold(A, B, dt), dt=dt, **arguments)

    @classmethod
    def from_state_space(cls, model: Any, *, dt: float | None = None, **arguments: Any) -> System:
        """Take A and B from a python-control or scipy.signal state-space object; a continuous one needs `dt`."""
        if not all(hasattr(model, name) for name in ("A", "B", "dt")):
            raise InputError(
                "The model is not in state-space form, so state limits have no meaning. "
                "Convert it with control.ss(model) or model.to_ss()."
            )
        arguments.setdefault("state_names", getattr(model, "state_labels", None))
        arguments.setdefault("input_names", getattr(model, "input_labels", None))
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

    @cached_property
    def _drift(self) -> Array:
        """c in x⁺ = A x + B u + c + w."""
        return frozen(self.x_op - self.A @ self.x_op - self.B @ self.u_op)

    @cached_property
    def _reserve(self) -> Array:
        """How far the feedback can move each input in both directions, whatever v is."""
        return frozen(np.minimum(self.u_max - self.v_max, self.v_min - self.u_min))

    @cached_property
    def _scales(self) -> Array:
        """A positive size for each state's error that follows its units."""
        W, H = self.noise.covariance, self.states.H
        loop = self.A + self.B @ self.K
        scales = np.sqrt(np.abs(np.diag(covariance_after(loop, W, None) + covariance_after(self.A, W, self.n))))
        reached = scales > 0
        # A state that noise never reaches gets a size at which it would disturb neither a limit nor another state.
        distances = np.abs(self.states.h - H @ self.x_op)
        on_limits = 100 * (np.abs(H) / np.where(distances > 0, distances, np.inf)[:, None]).max(axis=0)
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

    @cached_property
    def _margins(self) -> Array:
        """h − H c, the yardstick of ρ: c is the operating point if strictly inside X, else the middle of X."""
        margins = self.states.h - self.states.H @ self.x_op
        return frozen(margins) if (margins > 0).all() else self._central_margins

    def _describe_facet(self, index: int) -> str:
        row, bound = self.states.H[index], self.states.h[index]
        (used,) = row.nonzero()
        if len(used) == 1:
            return f"{self.state_names[used[0]]} {'<=' if row[used[0]] > 0 else '>='} {bound / row[used[0]] + 0:g}"
        return " ".join(f"{row[j]:+g} {self.state_names[j]}" for j in used) + f" <= {bound:g}"

    def _check_limits(self) -> None:
        for j, name in enumerate(self.input_names):
            if self.u_min[j] >= self.u_max[j]:
                raise InputError(f"u_min is not below u_max for input {name}. Swap or widen them.")
            if not self.u_min[j] <= self.v_min[j] < self.v_max[j] <= self.u_max[j]:
                raise InputError(
                    f"The nominal range [{self.v_min[j]:g}, {self.v_max[j]:g}] of input {name} must be an interval "
                    f"inside [{self.u_min[j]:g}, {self.u_max[j]:g}]. Choose u_min <= v_min < v_max <= u_max."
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


def sized_noise(noise: Noise, n: int) -> Noise:
    if not isinstance(noise, Noise):
        raise InputError("noise must be a noise model, such as Gaussian(0.1), Samples(log) or Independent([...]).")
    sized = noise._sized(n)
    if len(sized.mean) != n:
        raise InputError(
            f"The noise has {len(sized.mean)} component(s) but {n} are needed. "
            "Give one for each state, or the matrix G through which the noise enters."
        )
    return sized


def _names(key: str, names: Sequence[str] | None, count: int, letter: str) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{letter}{i + 1}" for i in range(count))
    if isinstance(names, str) or len(names) != count or not all(isinstance(name, str) for name in names):
        raise InputError(f"{key} must be a list of {count} text(s), not {names!r}.")
    if any(unicodedata.category(letter) in ("Cc", "Cs") for name in names for letter in name):
        raise InputError(f"{key} contains a control character: {names!r}. Use printable text.")
    return tuple(names)
