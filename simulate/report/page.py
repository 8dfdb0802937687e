"""The self-contained HTML report."""

import base64
from collections.abc import Sequence
from importlib import resources
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup, escape

from simulate.problem import Problem
from simulate.report import table
from simulate.report.pictures import Picture
from simulate.study.outcome import Outcome
from simulate.study.result import percent
from tightening import Noise, System, Tube

METHODS = {
    "auto": "chooses the gain, the reserve, the mission and the method that were left open; the winner is in brackets.",
    "cascade": "a chain of polynomials that pays for saturation at every step. The number is their degree.",
    "split": "the tails of the error without saturation, plus a bound on what saturation can add.",
    "alternating": "the single polynomial of Karam, Fiacchini and Tacchi-Bénard. The number is its degree.",
    "ellipsoid": "the best ellipsoid that holds under saturation.",
    "plain": "MPC from the measured state, with soft limits and a back-off tuned on this noise. It guarantees nothing.",
    "linear": "the usual Gaussian tube. It ignores saturation, so it guarantees nothing.",
}


def page(problem: Problem, outcomes: Sequence[Outcome], shown: dict[str, Picture]) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {"symbols": _with_symbols, "base64": lambda png: base64.b64encode(png).decode()}
    template = environment.from_string(resources.files("simulate.report").joinpath("report.html").read_text("utf-8"))
    tubes = [outcome.tube for outcome in outcomes if outcome.tube]
    used = {outcome.method for outcome in outcomes} | {tube.method for tube in tubes}
    used |= {"auto" for tube in tubes if tube.choices}
    return template.render(
        outcomes=outcomes,
        notes=dict.fromkeys(
            note for one in outcomes for note in (*(one.result.alarms if one.result else ()), *one.advice)
        ),
        tubes=tubes,
        results=Markup(table.as_html(outcomes)),
        limits=_limits(problem.system, tubes),
        choices=[(tube, _choices(tube)) for tube in tubes],
        methods={name: text for name, text in METHODS.items() if name in used},
        facts=_facts(problem),
        matrices=_matrices(problem),
        pictures=shown,
        is_soft=problem.soft,
        is_scheduled=problem.timetable().h is not None,
    )


def _with_symbols(text: str) -> Markup:
    for plain, symbol in (("Z_k", "Z<sub>k</sub>"), ("Z_inf", "Z<sub>∞</sub>"), (" <= ", " ≤ "), (" >= ", " ≥ ")):
        text = escape(text).replace(escape(plain), Markup(symbol))
    return Markup(text)


def _limits(system: System, tubes: Sequence[Tube]) -> list[tuple[str, list[tuple[str, str, str]]]]:
    """For each limit and tube: the final tightening, what the plan keeps to, and the share of the distance."""
    rows = []
    for i, (row, h, margin) in enumerate(zip(system.states.H, system.states.h, system.scales.margins, strict=True)):
        unit = np.abs(row).sum() if np.count_nonzero(row) == 1 else 1
        deltas = [tube.delta[-1, i] for tube in tubes]
        cells = [
            (f"{d / unit:.3g}", system.facets.describe(i, h - d, symbols=True), percent(d / margin)) for d in deltas
        ]
        rows.append((system.facets.describe(i, symbols=True), cells))
    return rows


def _choices(tube: Tube) -> dict[str, Any]:
    system, left = tube.system, tube.choices.keys if tube.choices else ()

    above, below = system.actuator.reserves[:2]

    def by(*keys: str) -> str:
        return " (chosen by auto)" if set(keys) & set(left) else ""

    facts = {
        f"nominal range{by('v_min', 'v_max')}": _ranges(system, system.v_min, system.v_max),
        "reserve below and above": _ranges(system, below, above, "{}: {:.3g} and {:.3g}"),
    }
    if system.actuator.limits_moves:
        facts[f"nominal moves{by('dv_min', 'dv_max')}"] = _ranges(system, system.dv_min, system.dv_max)
    facts[f"mission{by('mission')}"] = "all time" if tube.mission is None else f"steps 0 to {tube.mission:,}"
    return facts | {f"gain K{by('K')}": system.K}


def _facts(problem: Problem) -> dict[str, str]:
    system, timetable = problem.system, problem.timetable()
    features = [name for name in ("preview", "soft") if getattr(problem, name)]
    facts = {
        "states": ", ".join(system.state_names),
        "input limits": _ranges(system, system.u_min, system.u_max),
        "rate limits, per step": _ranges(system, system.du_min, system.du_max) * system.actuator.limits_rate,
        "sample time dt": "not stated" if system.dt is None else f"{system.dt:g}",
        "operating point": f"x = {_numbers(system.x_op)}, u = {_numbers(system.u_op)}",
        "noise": _noise(system.noise),
        "sensor": "the whole state is measured exactly",
        "read from files": " ".join(problem.readings),
        "allowed risk ε": f"{percent(problem.risk)} at each step"
        if problem.risk
        else f"{_numbers(problem.facet_risks)}, by limit",
        "controller": ", ".join([f"horizon {problem.horizon}", f"{problem.cost} cost", *features]),
        "setpoint": _table(timetable.x_ref.rows),
        "known disturbance d": _table(timetable.d.rows) * bool(system.E.size),
        "limits over time": "" if timetable.h is None else _schedule(system, timetable.h.rows),
        "simulation": f"{problem.runs:,} runs of {problem.step_count:,} steps, seed {problem.seed}",
        "start": _numbers(problem.start),
        "simulated noise": "" if problem.true_noise is None else f"{_noise(problem.true_noise)}; not the design's",
    }
    if system.sensor is not None:
        facts["sensor"] = (
            f"measures {', '.join(system.sensor.output_names)}; its noise is {_noise(system.sensor.noise)}"
        )
    return {name: text for name, text in facts.items() if text}


def _matrices(problem: Problem) -> dict[str, Any]:
    system, settings, sensor = problem.system, problem.checked_settings(), problem.system.sensor
    found = {"A": system.A, "B": system.B, "E": system.E}
    for name, weight in (("state weight Q", settings.Q), ("input weight R", settings.R), ("move weight S", settings.S)):
        is_diagonal = np.array_equal(weight, np.diag(np.diag(weight)))
        found |= {f"{name} (diagonal)": np.diag(weight)[None]} if is_diagonal else {name: weight}
    if sensor is not None:
        found |= {"C": sensor.C, "filter gain L": sensor.L, "covariance of the start": sensor.initial_covariance}
    return {name: values for name, values in found.items() if values.size}


def _ranges(system: System, low: Any, high: Any, form: str = "{} from {:g} to {:g}") -> str:
    return "; ".join(form.format(*one) for one in zip(system.input_names, low, high, strict=True))


def _noise(noise: Noise) -> str:
    mean = f", mean {_numbers(noise.mean)}" * bool(noise.mean.any())
    kind = getattr(noise, "source", noise).kind
    return f"{kind}, standard deviation {_numbers(np.sqrt(np.diag(noise.covariance)))}{mean}"


def _table(rows: Any) -> str:
    if len(rows) == 1:
        return _numbers(rows[0])
    return f"a table of {len(rows):,} steps, between {_numbers(rows.min(axis=0))} and {_numbers(rows.max(axis=0))}"


def _schedule(system: System, rows: Any) -> str:
    (changed,) = np.nonzero((rows != system.states.h).any(axis=0))
    ends = ([system.facets.describe(i, end(rows[:, i]), symbols=True) for end in (max, min)] for i in changed.tolist())
    return "; ".join(f"between {widest} and {narrowest}" for widest, narrowest in ends)


def _numbers(values: Any) -> str:
    return f"[{', '.join(f'{value:.4g}' for value in np.ravel(values))}]"
