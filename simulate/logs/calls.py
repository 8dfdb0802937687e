"""The two Python calls. What they need is imported on use, so that the command starts quickly."""

from __future__ import annotations

from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING

from simulate.problem import Problem
from simulate.study.saved import check_tube
from tightening import InputError, Tube

if TYPE_CHECKING:
    from simulate.logs.checking import Check
    from simulate.logs.fitting import Fit
    from simulate.logs.reading import Source


def fit(
    logs: Source | Sequence[Source],
    *,
    inputs: str | Sequence[str | int],
    outputs: str | Sequence[str | int],
    disturbances: str | Sequence[str | int] = (),
    dt: float | str | None = None,
    order: int | None = None,
    at_rest: bool = False,
) -> Fit:
    """Fit a plant, its noise and its load to measured logs. `save` on the result writes the problem file.

    A log is a path, or a dict with "file" and the options of a table. Columns are given by name, or by number from 1.
    `dt` is in the unit of the logs' times, or is text such as "15 min"; by default it is the rows' spacing. `order` is
    the number of poles of each output, which is otherwise cross-validated. `at_rest` says that each log starts from a
    steady state. Logs that cannot carry a model raise InputError, and doubtful ones give a GuaranteeWarning.
    """
    from simulate.logs.fitting import checked_names, fitted
    from simulate.logs.reading import references

    return fitted(references(logs), checked_names(inputs, disturbances, outputs), dt, order, at_rest)


def check(
    problem: Problem | str | PathLike[str], logs: Source | Sequence[Source], *, tube: Tube | None = None
) -> Check:
    """Replay logs through the problem's tube, which is designed unless it is given. The result is evidence, not proof.

    The logs' columns are found by the names of the problem's inputs, known disturbances and measured signals.
    """
    from simulate.logs.checking import checked, read_records
    from simulate.logs.reading import references

    if not isinstance(tube, Tube | None):
        raise InputError("tube must be a Tube. Get one from problem.design() or Tube.load(path).")
    problem, files = problem if isinstance(problem, Problem) else Problem.load(problem), references(logs)
    records = read_records(problem, files)
    if tube is not None:
        check_tube(problem, tube)
    return checked(problem, tube or problem.design(), files, records)
