"""The comparison table, as text, HTML and CSV."""

import csv
import io
from collections.abc import Sequence
from decimal import ROUND_FLOOR
from html import escape

from simulate.study.outcome import Outcome
from simulate.study.result import percent

HEADINGS = ("method", "rho", "Z_inf", "starts", "cost per step", "worst violation", "saturation", "design", "verified")
LEGEND = "Z_inf and starts (the feasible ones) are shares of the volume of X. Intervals have 95 % confidence."
IN_WORDS = {
    "rho": "ρ",
    "Z_inf": "room left",
    "starts": "feasible starts",
    "design": "design time",
    "verified": "proved",
}
HTML_LEGEND = (
    "ρ is the largest share of a limit's distance that the tube takes. Room left and feasible starts are shares of the "
    "volume inside the limits. Saturation is the share of steps with an input at a limit. "
    "Intervals have 95 % confidence."
)
CSV_COLUMNS = (
    "method",
    "degree",
    "rho",
    "tightened_share",
    "feasible_share",
    "mean_cost",
    "cost_low",
    "cost_high",
    "max_violation",
    "violation_low",
    "violation_high",
    "saturation",
    "fallbacks",
    "design_seconds",
    "verified",
    "error",
    "uncovered",
    "diverged",
    "money",
)


def _is_priced(outcomes: Sequence[Outcome]) -> bool:
    return any(outcome.result and outcome.result.money is not None for outcome in outcomes)


def _headings(outcomes: Sequence[Outcome]) -> list[str]:
    if _is_priced(outcomes):
        return [*HEADINGS[:4], "money per step", *HEADINGS[4:]]
    return list(HEADINGS)


def _cells(outcome: Outcome, is_priced: bool) -> list[str]:
    result = outcome.result
    cells = [outcome.label, "-" if outcome.rho is None else f"{outcome.rho:.3f}"]
    for share in (outcome.tightened_share, outcome.feasible_share):
        cells.append("-" if share is None else percent(share, ROUND_FLOOR))
    if is_priced:
        cells.append(f"{result.money:.4g}" if result else "-")
    cells += [result.cost_text(), result.violation_text(), percent(result.saturation)] if result else ["-"] * 3
    cells.append("-" if outcome.design_seconds is None else f"{outcome.design_seconds:.1f} s")
    if outcome.tube is None:
        return [*cells, "-"]
    return [*cells, "yes" if outcome.tube.verified else "NO"]


def _notes(outcomes: Sequence[Outcome]) -> list[str]:
    return [LEGEND, *(f"{outcome.label}: {outcome.error}" for outcome in outcomes if outcome.error)]


def as_text(outcomes: Sequence[Outcome]) -> str:
    rows = [_headings(outcomes), *(_cells(one, _is_priced(outcomes)) for one in outcomes)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]
    return "\n".join([*lines, "", *_notes(outcomes)])


def as_html(outcomes: Sequence[Outcome]) -> str:
    """Each cell also carries its heading, so that a narrow screen can stack them."""
    headings = [IN_WORDS.get(heading, heading) for heading in _headings(outcomes)]
    order = [0, len(headings) - 1, *range(1, len(headings) - 1)]  # the verdict first
    body = "".join(f"<th>{headings[j]}</th>" for j in order)
    for outcome in outcomes:
        cells = [cell.replace("+/-", "±").replace(" %", "\xa0%") for cell in _cells(outcome, _is_priced(outcomes))]
        body += "</tr><tr>" + "".join(f'<td data-heading="{headings[j]}">{escape(cells[j])}</td>' for j in order)
    notes = [HTML_LEGEND, *_notes(outcomes)[1:]]
    return f"<table><tr>{body}</tr></table>" + "".join(f"<p>{escape(note)}</p>" for note in notes)


def as_csv(outcomes: Sequence[Outcome]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, CSV_COLUMNS, extrasaction="ignore")
    writer.writeheader()
    for outcome in outcomes:
        facts = outcome.facts()
        row = facts.get("design", {}) | facts.get("simulation", {}) | facts | {"rho": outcome.rho}
        row["cost_low"], row["cost_high"] = row.get("cost_interval") or (None, None)
        row["violation_low"], row["violation_high"] = row.get("max_violation_interval") or (None, None)
        writer.writerow({key: _inert(value) for key, value in row.items()})
    return text.getvalue()


def _inert(value: object) -> object:
    """A spreadsheet would run text that begins like a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value
