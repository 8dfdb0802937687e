"""The self-contained HTML report."""

from collections.abc import Sequence
from decimal import ROUND_CEILING

import numpy as np
from markupsafe import Markup, escape

from simulate.problem import Problem
from simulate.report import facts, table
from simulate.report.markup import rendered
from simulate.report.pictures import Picture
from simulate.study.outcome import Outcome
from simulate.study.result import percent
from tightening import Tube
from tightening.designing.catalogue import PLAIN
from tightening.tube.causes import tightening_by_cause

CAUSES = {
    "noise": "noise",
    "load": "the load",
    "gain": "gain errors",
    "sensor_bias": "sensor bias",
    "models": "corner models",
    "time_constant": "lags and dead times",
    "delay": "dead times",
}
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
    tubes = [outcome.tube for outcome in outcomes if outcome.tube]
    used = {outcome.method for outcome in outcomes} | {tube.method for tube in tubes}
    used |= {"auto" for tube in tubes if tube.choices and "method" in tube.choices.keys}
    return rendered(
        "report/report.html",
        {"symbols": _with_symbols},
        name=problem.name,
        verdicts=[(outcome, *_verdict(outcome)) for outcome in outcomes if outcome.tube],
        notes=[
            f"{one.label}: {note}" if len(outcomes) > 1 else note
            for one in outcomes
            for note in (*(one.result.alarms if one.result else ()), *one.advice)
        ],
        tubes=tubes,
        results=Markup(table.as_html(outcomes)),
        limits=[(tube, _limits(problem, tube)) for tube in tubes if len(problem.system.states.h)],
        choices=[(tube, facts.choices(tube, problem.borrow)) for tube in tubes if tube.method != PLAIN],
        methods={name: text for name, text in METHODS.items() if name in used},
        facts=facts.facts(problem),
        matrices=facts.matrices(problem),
        pictures=shown,
        is_soft=problem.soft,
        is_scheduled=problem.timetable().h is not None,
    )


def _with_symbols(text: str) -> Markup:
    for plain, symbol in (("Z_k", "Z<sub>k</sub>"), ("Z_inf", "Z<sub>∞</sub>"), (" <= ", " ≤ "), (" >= ", " ≥ ")):
        text = escape(text).replace(escape(plain), Markup(symbol))
    return Markup(text)


def _verdict(outcome: Outcome) -> tuple[str, str]:
    """How far the box may reassure ("proved", "doubted" or "refuted"), and what the simulation has to say."""
    assert outcome.tube is not None
    result = outcome.result
    if not outcome.tube.verified or result is None:
        return "proved" if outcome.tube.verified else "refuted", ""
    is_refuted, excess = result.excess()
    evidence = f"z was always inside, and at worst {result.violation_text()} of the runs were outside the limits."
    if result.uncovered:
        evidence = f"the guarantee did not cover {result.uncovered_text()}."
    is_doubted = result.alarms or result.steps > (outcome.tube.mission or result.steps)
    verdict = "doubted" if is_doubted else "proved"
    return "refuted" if is_refuted else verdict, f"{evidence} {excess}"


def _limits(problem: Problem, tube: Tube) -> list[dict[str, str]]:
    """For each limit: the final tightening and its causes, what the plan keeps to, and the share of the distance."""
    system, rows, table = problem.system, [], problem.timetable().limits(0, problem.step_count + 1)
    causes = tightening_by_cause(tube) if system.uncertainty is not None and tube.certificates else {}
    for i, (row, delta, margin) in enumerate(zip(system.states.H, tube.delta[-1], system.scales.margins, strict=True)):
        is_on_a_state = np.count_nonzero(row) == 1 and not system.states.origins[i].key.startswith("y")
        unit, sides = (
            np.abs(row).sum() if is_on_a_state else 1,
            sorted({table[:, i].max(), table[:, i].min()}, reverse=True),
        )
        limit, kept = (
            " to ".join(system.facets.describe(i, side - less, symbols=True) for side in sides) for less in (0, delta)
        )
        cells = {"limit": f"changes from {limit}" if len(sides) > 1 else limit, "tightened by δ": f"{delta / unit:.3g}"}
        cells |= {f"for {CAUSES[cause]}": f"{part[i] / unit:.3g}" for cause, part in causes.items()}
        rows.append(cells | {"plan keeps": kept, "share of distance": percent(delta / margin, ROUND_CEILING)})
    return rows
