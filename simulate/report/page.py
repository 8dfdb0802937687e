"""The figures of a study as PNG images, and the self-contained HTML page that shows them."""

import base64
import io
import warnings
from collections.abc import Sequence
from importlib import resources
from typing import Any, NamedTuple

import jinja2
import numpy as np
from matplotlib.figure import Figure

from simulate.problem import Problem
from simulate.report import figures, table
from simulate.study.outcome import Outcome
from simulate.study.result import Result

MOST_PANELS = 8  # states, and inputs, drawn over time
MOST_PROJECTIONS = 3


class Picture(NamedTuple):
    name: str
    title: str
    caption: str
    png: bytes


def pictures(outcomes: Sequence[Outcome]) -> list[Picture]:
    results = [outcome.result for outcome in outcomes if outcome.result]
    if not results:
        return []
    tubes, n = [result.tube for result in results], results[0].tube.system.n
    planes = [(min(j, max(n - 2, 0)), min(j + 1, n - 1)) for j in range(0, n, 2)][:MOST_PROJECTIONS]
    sets, axes = _figure(len(planes), 1, 8.5, 5.2)
    for ax, plane in zip(axes[:, 0], planes, strict=True):
        figures.plot_sets(tubes, results[0], plane, ax=ax)
    tightening, axes = _figure(1, 1, 8.5, 3.2)
    figures.plot_tightening(tubes, ax=axes[0, 0])
    violation, axes = _figure(1, 1, 8.5, 3.2)
    figures.plot_violation(results, ax=axes[0, 0])

    found = [
        Picture(
            "sets",
            "Sets",
            "The nominal state stays in Z∞, and the error in its bound with the stated probability. Dots are errors "
            f"from the second half of the {tubes[0]._label} runs. "
            "An unlimited X is cut; past two states, these are projections.",
            _png(sets),
        ),
        Picture(
            "tightening", "Tightening", "How far the limit that sets ρ is pulled in at each step.", _png(tightening)
        ),
        Picture("violation", "Violations", "Bands are 95 % confidence intervals for each step.", _png(violation)),
    ]
    if results[0].x is not None:
        caption = f"Quantiles over the runs, for up to {MOST_PANELS} states and inputs. Far-off limits are not drawn."
        found.append(Picture("trajectories", "Trajectories", caption, _png(_trajectories(results))))
    return found


def page(problem: Problem, outcomes: Sequence[Outcome], shown: Sequence[Picture]) -> str:
    system = problem.system
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    template = environment.from_string(resources.files("simulate.report").joinpath("report.html").read_text("utf-8"))
    ranges = zip(system.input_names, system.u_min, system.u_max, system.v_min, system.v_max, strict=True)
    start, setpoint = _numbers(problem._start), _numbers(system.x_op if problem.x_ref is None else problem.x_ref)
    facts = {
        "states": ", ".join(system.state_names),
        "state limits": ";  ".join(map(system._describe_facet, range(len(system.states.h)))),
        "inputs": ";  ".join("{} in [{:g}, {:g}], nominal [{:g}, {:g}]".format(*one) for one in ranges),
        "noise": f"{system.noise.kind}, standard deviations {_numbers(np.sqrt(np.diag(system.noise.covariance)))}",
        "allowed risk ε": f"{problem.risk:g} at each step",
        "controller": f"horizon {problem.horizon}, setpoint {setpoint}",
        "simulation": f"{problem.runs:,} runs of {problem._steps:,} steps from {start}, seed {problem.seed}",
    }
    if problem.true_noise is not None:
        facts["simulated noise"] = f"{problem.true_noise.kind}, not the design's: the guarantee does not cover it"
    return template.render(
        facts=facts,
        matrices={name: _numbers(getattr(system, name)) for name in ("A", "B", "K")},
        tubes=[outcome.tube for outcome in outcomes if outcome.tube],
        table=table.as_html(outcomes),
        pictures=[(one.title, one.caption, base64.b64encode(one.png).decode()) for one in shown],
    )


def _numbers(values: Any) -> str:
    return np.array2string(
        np.asarray(values, dtype=float), separator=", ", formatter={"float_kind": "{:.4g}".format}, max_line_width=110
    )


def _figure(rows: int, columns: int, width: float, height: float, **shared: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def _trajectories(results: Sequence[Result]) -> Figure:
    system = results[0].tube.system
    panels: list[tuple[Any, int]] = [(figures.plot_state, i) for i in range(min(system.n, MOST_PANELS))]
    panels += [(figures.plot_input, j) for j in range(min(system.m, MOST_PANELS))]
    figure, axes = _figure(len(panels), len(results), max(8.5, 3 * len(results) + 1.5), 2.3, sharex=True, sharey="row")
    for column, result in zip(axes.T, results, strict=True):
        column[0].set_title(result.tube._label, parse_math=False)
        for ax, (plot, index) in zip(column, panels, strict=True):
            plot(result, index, ax=ax)
            ax.label_outer()
            ax.get_legend().set_visible(ax is axes[0, -1])
    return figure


def _png(figure: Figure) -> bytes:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the name is still whole in the page's text
        figure.savefig(image, format="png", dpi=110)
    return image.getvalue()
