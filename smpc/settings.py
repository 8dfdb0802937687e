"""The controller's settings, declared once for `Controller`, `Problem` and the [mpc] table."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from tightening import InputError, System
from tightening.common import limits
from tightening.common.arrays import Array, semidefinite, vector, whole_number

Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """As the user gives them. `Controller` says what they mean."""

    horizon: int = 20
    Q: ArrayLike = 1.0
    R: ArrayLike = 1.0
    S: ArrayLike = 0.0
    x_ref: ArrayLike | None = None
    cost: Literal["mean", "nominal"] = "mean"
    preview: bool = False
    soft: bool = False
    borrow: bool | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class CheckedSettings(Settings):
    """Sized for one plant, with nothing left out."""

    Q: Array
    R: Array
    S: Array
    x_ref: Array
    borrow: bool


def as_arguments(settings: Settings) -> dict[str, Any]:
    return {one.name: getattr(settings, one.name) for one in fields(Settings)}


def with_settings_in_signature(function: Function) -> Function:
    """Let `help` and editors show the settings that a function takes as **settings."""
    *own, _ = inspect.signature(function).parameters.values()
    named = {one.name for one in own}
    others = [one for one in inspect.signature(Settings).parameters.values() if one.name not in named]
    function.__signature__ = inspect.Signature([*own, *others])  # type: ignore[attr-defined]
    return function


def checked_settings(given: Settings, system: System, *, borrow: bool = False) -> CheckedSettings:
    """`borrow` is the tube's default for that setting."""
    values = as_arguments(given)
    values["borrow"] = borrow if given.borrow is None else given.borrow
    for flag in (one.name for one in fields(CheckedSettings) if one.type is bool):
        if not isinstance(values[flag], bool | np.bool_):
            raise InputError(f"{flag} must be True or False, not {values[flag]!r}.")
        values[flag] = bool(values[flag])
    if given.cost not in ("mean", "nominal"):
        raise InputError(f'cost must be "mean" or "nominal", not {given.cost!r}.')
    for weight, size in (("Q", system.n), ("R", system.m), ("S", system.m)):
        values[weight] = semidefinite(weight, values[weight], size)
    if not values["Q"].any():
        raise InputError("Q is zero, so nothing draws the state to its setpoint. Weight at least one state.")
    values["horizon"] = whole_number("horizon", given.horizon, 1, limits.HORIZON)
    values["x_ref"] = system.x_op if given.x_ref is None else vector("x_ref", given.x_ref, system.n)
    return CheckedSettings(**values)


def checked_last_input(system: System, u0: ArrayLike | None) -> Array:
    """The input before step 0. Under a rate limit, the actuator must be able to hold it."""
    last = system.u_op if u0 is None else vector("u0", u0, system.m)
    outside = np.isfinite([system.dv_min, system.dv_max]).any(axis=0) & ((last < system.u_min) | (last > system.u_max))
    if outside.any():
        j = int(outside.argmax())
        raise InputError(
            f"u0, the input before step 0, is {last[j]:g} for {system.input_names[j]}, outside its limits "
            f"[{system.u_min[j]:g}, {system.u_max[j]:g}]. Give a u0 inside them (the default is u_op)."
        )
    return last
