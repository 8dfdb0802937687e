"""Studies: problem files, the saturated closed loop, comparisons and reports."""

from simulate.logs.calls import check, fit
from simulate.problem import Problem
from simulate.report.over_time import plot_input, plot_state, plot_tightening, plot_violation
from simulate.report.sets import plot_sets
from simulate.study.comparison import Comparison, compare
from simulate.study.monte_carlo import closed_loop
from simulate.study.outcome import Outcome
from simulate.study.result import Result
from tightening.common.version import __version__ as __version__

__all__ = [
    "Comparison",
    "Outcome",
    "Problem",
    "Result",
    "check",
    "closed_loop",
    "compare",
    "fit",
    "plot_input",
    "plot_sets",
    "plot_state",
    "plot_tightening",
    "plot_violation",
]
