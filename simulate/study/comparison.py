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
    """What `compare` returns. It prints as a table.

    Attributes
    ----------
    problem : Problem
        The problem that was compared.
    outcomes : tuple of Outcome
        One for each method, in the order that was asked for.

    Examples
    --------
    >>> from simulate import Problem, compare
    >>> from tightening import Gaussian, Polytope, System
    >>> system = System(0.8, 1, K=0, noise=Gaussian(0.01), states=Polytope.box(-2, 2), u_min=-1, u_max=1)
    >>> problem = Problem(system, 0.05, method="split", x_ref=1, steps=20, runs=50)
    >>> [outcome.method for outcome in compare(problem, ["split"]).outcomes]
    ['split']
    """

    problem: Problem
    outcomes: tuple[Outcome, ...]

    def save(self, folder: str | PathLike[str]) -> None:
        """Write comparison.csv, each method's tube, the figures and report.html.

        Parameters
        ----------
        folder : str or path
            It is made if need be. Earlier files stay whole until all new ones are ready.

        Raises
        ------
        InputError
            If a file cannot be written.
        """
        from simulate.report.folder import write_comparison

        write_comparison(Path(folder), self.problem, self.outcomes)

    def __repr__(self) -> str:
        return table.as_text(self.outcomes)

    def _repr_html_(self) -> str:
        return table.as_html(self.outcomes)


def compare(
    problem: Problem, methods: Sequence[str] | None = None, *, trajectories: bool = True, jobs: int = 1
) -> Comparison:
    """Design and simulate one problem with several methods, on the same noise.

    A method that fails, or does not apply, keeps its `Outcome`, with the reason in `error`.

    Parameters
    ----------
    problem : Problem
        The plant and the settings that all methods share.
    methods : sequence of str, optional
        Methods of `design`, or "plain" for plain MPC with the least back-off that meets the risk on this very noise.
        "cascade:6" picks a degree; otherwise the problem's is used. By default they are "cascade", "alternating",
        "ellipsoid" and "linear", and "auto" too if that is the problem's method.
    trajectories : bool, default True
        Whether to keep every run. Without them, the memory does not grow with the number of runs.
    jobs : int, default 1
        The number of workers, or -1 for every core. The result does not depend on it.

    Returns
    -------
    Comparison
        It prints as a table.

    Raises
    ------
    InputError
        If a method is unknown, or the study is too large.

    Examples
    --------
    >>> from simulate import Problem, compare
    >>> from tightening import Gaussian, Polytope, System
    >>> system = System(0.8, 1, K=0, noise=Gaussian(0.01), states=Polytope.box(-2, 2), u_min=-1, u_max=1)
    >>> problem = Problem(system, 0.05, method="split", x_ref=1, steps=20, runs=50)
    >>> split, ellipsoid = compare(problem, ["split", "ellipsoid"]).outcomes
    >>> split.rho < ellipsoid.rho
    True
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
