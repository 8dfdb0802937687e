"""Several methods on one problem, with the same controller settings and noise draws."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path

from simulate.problem import Problem
from simulate.report import table
from simulate.study import plain
from simulate.study.advice import advice
from simulate.study.outcome import Outcome
from simulate.study.sizes import feasible_share, tightened_share
from tightening import InputError, SmpcError
from tightening.common.display import progress
from tightening.common.parallel import checked_jobs, in_parallel, one_blas_thread
from tightening.designing.catalogue import AUTO, COMPARED, NAMES, PLAIN


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """One Outcome per method, in the order asked for."""

    problem: Problem
    outcomes: tuple[Outcome, ...]

    def save(self, folder: str | PathLike[str]) -> None:
        """Write comparison.csv, the figures and report.html. Earlier files stay whole until all new ones are ready."""
        from simulate.report.folder import write_comparison

        write_comparison(Path(folder), self.problem, self.outcomes)

    def __repr__(self) -> str:
        return table.as_text(self.outcomes)

    def _repr_html_(self) -> str:
        return table.as_html(self.outcomes)


def compare(
    problem: Problem, methods: Sequence[str] | None = None, *, trajectories: bool = True, jobs: int = 1
) -> Comparison:
    """Design and simulate with each method. "cascade:6" picks a degree; otherwise the problem's is used.

    By default these are cascade, alternating, ellipsoid and linear, and auto too if that is the problem's method.
    "plain" adds plain MPC, with the least back-off that meets the risk on this very noise.

    A method that fails, or does not apply, keeps its Outcome, with the reason in `error`.
    """
    if not isinstance(problem, Problem):
        raise InputError("The first argument must be a Problem. Use Problem(system, risk, ...) or Problem.load(path).")
    if methods is None:
        methods = (AUTO, *COMPARED) if problem.method == AUTO else COMPARED
    variants = [_variant(problem, one) for one in ([methods] if isinstance(methods, str) else methods)]
    if not variants:
        raise InputError(f"There is nothing to compare. Name some of {', '.join((*NAMES, PLAIN))}.")
    problem.check_simulation(trajectories, copies=len(variants))
    tasks = [partial(_outcome_or_reason, *variant, trajectories) for variant in variants]
    outcomes: list[Outcome] = []
    progress("comparing %d methods", len(tasks))
    for outcome in in_parallel(tasks, checked_jobs(jobs)):
        outcomes.append(outcome)
        progress("%s is done (%d of %d)", outcome.label, len(outcomes), len(tasks))
    return Comparison(problem, tuple(outcomes))


def timed_design(problem: Problem, jobs: int = 1) -> Outcome:
    started = time.perf_counter()
    tube = problem.design(jobs=jobs)
    return Outcome(problem.method, tube, design_seconds=time.perf_counter() - started)


def simulated(problem: Problem, designed: Outcome, trajectories: bool, jobs: int = 1) -> Outcome:
    assert designed.tube is not None
    progress("setting up the controller")
    controller = problem.controller(designed.tube)
    progress("simulating the closed loop")
    result = problem.simulate(controller, trajectories=trajectories, jobs=jobs)
    progress("measuring from where the plant can start")
    with one_blas_thread():
        return replace(
            designed,
            result=result,
            advice=advice(problem, controller, result),
            tightened_share=tightened_share(designed.tube),
            feasible_share=feasible_share(controller),
        )


def _variant(problem: Problem, choice: str) -> tuple[str, Problem]:
    method, colon, degree = str(choice).strip().partition(":")
    if colon and not degree.isdecimal():
        raise InputError(f"{choice!r} has no whole number after the colon. Write a degree, as in {method}:4.")
    if method == PLAIN:
        return method, problem
    return method, replace(problem, method=method, degree=int(degree) if colon else problem.degree)


def _plain(problem: Problem, trajectories: bool) -> Outcome:
    """Its limits are soft, so it can start anywhere."""
    started = time.perf_counter()
    controller = plain.tuned(problem)
    seconds, result = time.perf_counter() - started, problem.simulate(controller, trajectories=trajectories)
    return Outcome(PLAIN, controller.tube, result, tightened_share(controller.tube), design_seconds=seconds)


def _outcome_or_reason(method: str, problem: Problem, trajectories: bool) -> Outcome:
    outcome = Outcome(method)
    try:
        if method == PLAIN:
            return _plain(problem, trajectories)
        outcome = timed_design(problem)
        return simulated(problem, outcome, trajectories)
    except SmpcError as error:
        return replace(outcome, error=str(error), unfit_rho=getattr(error, "rho", None))
