"""Plots. Each function draws on `ax`, or on a new figure, and returns the axes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from simulate.study.result import Result
from simulate.study.sizes import extent, window
from tightening import Polytope, Tube
from tightening.arrays import Array, whole_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LIMIT: dict[str, Any] = {"color": "black", "linewidth": 1.2}
CLOUD_POINTS = 3000


def plot_state(result: Result, state: int = 0, *, ax: Axes | None = None) -> Axes:
    """One state over time: quantile bands, the nominal state, the setpoint, and the plain and tightened limits."""
    x, z, _, _ = result._trajectories()
    tube, ax = result.tube, _axes(ax)
    H, h = tube.system.states.H, tube.system.states.h
    state = whole_number("state", state, 0, tube.system.n - 1)
    _bands(ax, x[:, :, state], z[:, :, state], "default")
    ax.plot(result.x_ref[:, state], color="C2", linestyle=":", label="setpoint")
    delta = tube.delta[np.minimum(np.arange(result.steps + 1), len(tube.delta) - 1)]
    for i in np.flatnonzero((H[:, state] != 0) & (np.count_nonzero(H, axis=1) == 1)):
        tightened = (h[i] - delta[:, i]) / H[i, state]
        if _near(x[:, :, state], tightened[-1]):
            ax.axhline(h[i] / H[i, state], label="limit", **LIMIT)
            ax.plot(tightened, color="C3", linestyle="--", linewidth=1, label="tightened limit")
    return _finished(ax, "step", tube.system.state_names[state])


def plot_input(result: Result, input: int = 0, *, ax: Axes | None = None) -> Axes:
    """One applied input over time: quantile bands, the nominal input, and both ranges."""
    _, _, u, v = result._trajectories()
    system, ax = result.tube.system, _axes(ax)
    j = whole_number("input", input, 0, system.m - 1)
    _bands(ax, u[:, :, j], v[:, :, j], "steps-post")
    for limit, nominal in ((system.u_min[j], system.v_min[j]), (system.u_max[j], system.v_max[j])):
        if _near(u[:, :, j], limit):
            ax.axhline(limit, label="limit", **LIMIT)
        if nominal != limit and _near(u[:, :, j], nominal):
            ax.axhline(nominal, color="C3", linestyle="--", linewidth=1, label="tightened limit")
    return _finished(ax, "step", system.input_names[j])


def plot_sets(
    tubes: Tube | Sequence[Tube],
    result: Result | None = None,
    states: tuple[int, int] = (0, 1),
    *,
    ax: Axes | None = None,
) -> Axes:
    """X, each tube's Z_∞ and ultimate bound, and the late errors of `result`, projected on two states.

    The error sets are drawn about the point from which ρ is measured. With one state, the sets are intervals.
    """
    tubes, ax = [tubes] if isinstance(tubes, Tube) else list(tubes), _axes(ax)
    system = tubes[0].system
    view = window(system)
    centre = system.x_op if (system.states.H @ system.x_op < system.states.h).all() else system._middle
    errors = np.zeros((0, system.n))
    if result is not None and result.x is not None and result.z is not None:
        late = np.unique(np.linspace(result.steps // 2, result.steps, 6).astype(int))
        errors = (result.x[:CLOUD_POINTS, late] - result.z[:CLOUD_POINTS, late]).reshape(-1, system.n)[:CLOUD_POINTS]
    if system.n == 1:
        return _intervals(ax, tubes, view, centre, errors)

    shown = list(states)
    ax.plot(*view.polygon(states).exterior.xy, label="X", **LIMIT)
    for i, tube in enumerate(tubes):
        inner = (tube.tightened() & view).polygon(states)
        ax.plot(*inner.exterior.xy, color=f"C{i}", linestyle="--", linewidth=1, label=f"Z∞, {tube._label}")
        outline = np.array(tube.reachable_set().polygon(states).exterior.coords) + centre[shown]
        ax.plot(*outline.T, color=f"C{i}", label=f"error bound, {tube._label}")
    if len(errors):
        ax.autoscale_view()
        ax.autoscale(False)  # an outlier must not shrink the picture
        across, up = (centre + errors)[:, shown].T
        ax.scatter(across, up, s=3, color="0.35", alpha=0.35, linewidths=0, label="errors")
    return _finished(ax, *(system.state_names[j] for j in states))


def plot_tightening(tubes: Tube | Sequence[Tube], facet: int | None = None, *, ax: Axes | None = None) -> Axes:
    """δ against the step, for one facet of X: by default the one that sets the first tube's ρ."""
    tubes, ax = [tubes] if isinstance(tubes, Tube) else list(tubes), _axes(ax)
    system = tubes[0].system
    if facet is None:
        facet = int(np.argmax(tubes[0].delta[-1] / system._margins))
    facet = whole_number("facet", facet, 0, len(system.states.h) - 1)
    steps = np.arange(int(1.2 * max(len(tube.delta) for tube in tubes)) + 2)
    for tube in tubes:
        ax.step(steps, tube.delta[np.minimum(steps, len(tube.delta) - 1), facet], where="post", label=tube._label)
    ax.set_ylim(bottom=0)
    return _finished(ax, "step k", f"δ for {system._describe_facet(facet)}")


def plot_violation(results: Result | Sequence[Result], *, ax: Axes | None = None) -> Axes:
    """The share of runs outside X at each step, with its confidence band, against the allowed risk ε."""
    results, ax = [results] if isinstance(results, Result) else list(results), _axes(ax)
    for result in results:
        (line,) = ax.plot(result.violation, label=result.tube._label)
        ax.fill_between(
            np.arange(result.steps + 1), *result.violation_interval.T, color=line.get_color(), alpha=0.15, linewidth=0
        )
    ax.axhline(results[0].tube.risk, label="allowed risk ε", **LIMIT)
    ax.set_ylim(0, 1.1 * ax.get_ylim()[1])
    return _finished(ax, "step", "share of runs outside X")


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def _bands(ax: Axes, actual: Array, nominal: Array, style: str) -> None:
    low, lower, median, upper, high = np.quantile(actual, [0.01, 0.1, 0.5, 0.9, 0.99], axis=0)
    band: dict[str, Any] = {"color": "C0", "linewidth": 0, "step": None if style == "default" else "post"}
    ax.fill_between(np.arange(len(low)), low, high, alpha=0.15, label="1 to 99 %", **band)
    ax.fill_between(np.arange(len(low)), lower, upper, alpha=0.3, label="10 to 90 %", **band)
    ax.plot(median, color="C0", drawstyle=style, label="median")
    ax.plot(np.median(nominal, axis=0), color="C1", linewidth=1, drawstyle=style, label="nominal (median)")


def _near(values: Array, limit: float) -> bool:
    """Whether a limit can be drawn without flattening the curves."""
    return bool(np.abs(values - limit).min() <= 10 * np.ptp(values))


def _intervals(ax: Axes, tubes: list[Tube], view: Polytope, centre: Array, errors: Array) -> Axes:
    if len(errors):
        ax.hist((centre + errors)[:, 0], bins=40, color="0.8", label="errors")
    height = ax.get_ylim()[1] / (2 * len(tubes) + 2)
    ax.plot(np.ravel(extent(view)), [height] * 2, label="X", marker="|", **LIMIT)
    for i, tube in enumerate(tubes):
        bound = [centre[0] + side * tube.reachable_set().sampled_support([side]) for side in (-1, 1)]
        inner = np.ravel(extent(tube.tightened() & view))
        ax.plot(inner, [(2 * i + 2) * height] * 2, f"C{i}|--", label=f"Z∞, {tube._label}")
        ax.plot(bound, [(2 * i + 3) * height] * 2, f"C{i}|-", label=f"error bound, {tube._label}")
    ax.set_yticks([])
    return _finished(ax, tubes[0].system.state_names[0], "")


def _finished(ax: Axes, horizontal: str, vertical: str) -> Axes:
    ax.set_xlabel(horizontal, parse_math=False)  # names are the user's text, not TeX
    ax.set_ylabel(vertical, parse_math=False)
    handles, labels = ax.get_legend_handles_labels()
    unique = dict(zip(labels, handles, strict=True))
    for text in ax.legend(
        unique.values(),
        unique.keys(),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize="small",
        markerscale=2,
    ).get_texts():
        text.set_parse_math(False)
    return ax
