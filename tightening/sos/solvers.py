"""The choice of an SDP solver by name."""

from functools import partial

from tightening.sos.sdp import Solver


def solver_named(name: str | None) -> Solver:
    """The default solver for None, else that CVXPY solver."""
    from tightening.sos import clarabel_solver

    if name is None or name.upper() == clarabel_solver.NAME:
        return clarabel_solver.solve
    from tightening.sos import cvxpy_solver

    cvxpy_solver.check_usable(name.upper())
    return partial(cvxpy_solver.solve, name=name.upper())
