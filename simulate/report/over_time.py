"""Plots against time. Each function draws on `ax`, or on a new figure, and returns the axes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from simulate.report.style import LIMIT, TIGHTENED, axes, finished
from simulate.study.result import Result
from tightening import InputError, System, Tube
from tightening.common.arrays import Array, signal_index, whole_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_state(result: Result, state: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """One state, by number or name: quantile bands, the nominal state, the setpoint, and the limits in force."""
    x, z, _, _ = result.trajectories()
    tube, system, ax = result.tube, result.tube.system, axes(ax)
    H, j = system.states.H, signal_index("state", state, system.state_names)
    times, label = _clock(system, result.steps + 1)
    _bands(ax, times, x[:, :, j], z[:, :, j], "default")
    if result.x_hat is not None:
        ax.plot(times[:-1], result.x_hat[0, :, j], color="C4", linewidth=0.7, label="estimate in one run")
    ax.plot(times[:-1], result.x_ref[:, j], color="C2", linestyle=":", label="setpoint")
    h = (
        np.tile(system.states.h, (len(times), 1))
        if result.h is None
        else np.where(np.isinf(result.h), np.nan, result.h)
    )
    for i in np.flatnonzero((H[:, j] != 0) & (np.count_nonzero(H, axis=1) == 1)):
        tightened = (h[:, i] - tube.delta_at(np.arange(len(times)))[:, i]) / H[i, j]
        if _near(x[:, :, j], tightened):
            ax.plot(times, h[:, i] / H[i, j], label="limit", **LIMIT)
            ax.plot(times, tightened, label="tightened limit", **TIGHTENED)
    _shade_uncovered(ax, times, result)
    return finished(ax, label, system.state_names[j])


def plot_input(result: Result, input: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """One applied input, by number or name: quantile bands, the nominal input, and both ranges."""
    _, _, u, v = result.trajectories()
    system, ax = result.tube.system, axes(ax)
    j, (times, label) = signal_index("input", input, system.input_names), _clock(system, result.steps)
    _bands(ax, times, u[:, :, j], v[:, :, j], "steps-post")
    for limit, nominal in ((system.u_min[j], system.v_min[j]), (system.u_max[j], system.v_max[j])):
        if _near(u[:, :, j], limit):
            ax.axhline(limit, label="limit", **LIMIT)
        if nominal != limit and _near(u[:, :, j], nominal):
            ax.axhline(nominal, label="tightened limit", **TIGHTENED)
    return finished(ax, label, system.input_names[j])


def plot_tightening(tubes: Tube | Sequence[Tube], facet: int | str | None = None, *, ax: Axes | None = None) -> Axes:
    """δ for one facet of X: by default the one that sets the first tube's ρ; for a state's name, its nearest limit."""
    tubes, ax = [tubes] if isinstance(tubes, Tube) else list(tubes), axes(ax)
    system, shares = tubes[0].system, tubes[0].delta[-1] / tubes[0].system.scales.margins
    if isinstance(facet, str):
        shares = np.where(system.states.H[:, signal_index("facet", facet, system.state_names)] != 0, shares, -1)
    if shares.max(initial=-1) < 0:
        raise InputError(f"{facet or 'The plant'} has no limit, so nothing is tightened. Choose a state that has one.")
    facet = (
        int(shares.argmax())
        if facet is None or isinstance(facet, str)
        else whole_number("facet", facet, 0, len(shares) - 1)
    )
    times, label = _clock(system, int(1.2 * max(len(tube.delta) for tube in tubes)) + 2)
    for tube in tubes:
        ax.step(times, tube.delta_at(np.arange(len(times)))[:, facet], where="post", label=tube.label)
    ax.set_ylim(bottom=0)
    return finished(ax, label, f"δ for {system.facets.describe(facet, symbols=True)}")


def plot_violation(results: Result | Sequence[Result], *, ax: Axes | None = None) -> Axes:
    """The share of runs outside their limits at each step, with its confidence band, against the allowed risk ε."""
    results, ax = [results] if isinstance(results, Result) else list(results), axes(ax)
    for result in results:
        times, label = _clock(result.tube.system, result.steps + 1)
        (line,) = ax.plot(times, result.violation, label=result.tube.label)
        ax.fill_between(times, *result.violation_interval.T, color=line.get_color(), alpha=0.15, linewidth=0)
        _shade_uncovered(ax, times, result)
    ax.axhline(results[0].tube.risk, label="allowed risk ε", **LIMIT)
    ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
    return finished(ax, label, "share of runs outside")


def _clock(system: System, count: int) -> tuple[Array, str]:
    return (system.dt or 1.0) * np.arange(count, dtype=float), "time" if system.dt else "step"


def _bands(ax: Axes, times: Array, actual: Array, nominal: Array, style: str) -> None:
    low, lower, median, upper, high = np.quantile(actual, [0.01, 0.1, 0.5, 0.9, 0.99], axis=0)
    band: dict[str, Any] = {"color": "C0", "linewidth": 0, "step": None if style == "default" else "post"}
    ax.fill_between(times, low, high, alpha=0.15, label="1 to 99 % of runs", **band)
    ax.fill_between(times, lower, upper, alpha=0.3, label="10 to 90 %", **band)
    ax.plot(times, median, color="C0", drawstyle=style, label="median")
    ax.plot(times, np.median(nominal, axis=0), color="C1", linewidth=1, drawstyle=style, label="nominal (median)")


def _shade_uncovered(ax: Axes, times: Array, result: Result) -> None:
    changes = np.flatnonzero(np.diff(result.uncovered_by_step > 0, prepend=False, append=False))
    for first, end in changes.reshape(-1, 2) - 0.5:
        ax.axvspan(max(first, 0) * times[1], end * times[1], color="C3", alpha=0.12, linewidth=0, label="not covered")


def _near(values: Array, limit: Array | float) -> bool:
    """Whether a limit can be drawn without flattening the curves."""
    return bool((np.abs(values - limit) <= 3 * np.ptp(values)).any())
