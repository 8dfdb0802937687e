"""Clarabel, called directly."""

import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from tightening.common.arrays import Array
from tightening.sos.sdp import Sdp

NAME = "CLARABEL"


def solve(sdp: Sdp) -> Array | None:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.chordal_decomposition_enable = False
    settings.tol_feas = 1e-10  # the Gram margins must outweigh the residual
    settings.max_iter = 80
    settings.max_threads = 1  # the same numbers whatever the number of cores
    cones = [clarabel.PSDTriangleConeT(side) if side > 1 else clarabel.NonnegativeConeT(1) for side in sdp.sizes]
    try:
        return (_primal_form if sdp.accuracy == "fine" else _dual_form)(sdp, cones, settings)
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # how a numerical breakdown in Rust arrives; it has no import
            raise
        return None


def _primal_form(sdp: Sdp, cones: list[Any], settings: Any) -> Array | None:
    equations, size = sdp.A.shape
    A = sparse.csc_matrix(sparse.vstack([sdp.A, -sparse.eye_array(size - sdp.free, size, k=sdp.free)]))
    data = sdp.c, A, np.pad(sdp.b, (0, size - sdp.free)), [clarabel.ZeroConeT(equations), *cones]
    solution = _interruptibly(clarabel.DefaultSolver(sparse.csc_matrix((size, size)), *data, settings))
    if "Infeasible" in str(solution.status):
        return None
    return np.concatenate([solution.x[: sdp.free], solution.s[equations:]])  # the slacks are strictly in their cones


def _dual_form(sdp: Sdp, cones: list[Any], settings: Any) -> Array | None:
    """Its linear systems are smaller, but it meets the equations less well."""
    tolerances = (3e-6, 1e-4, 1e-3) if sdp.accuracy == "rough" else (1e-8, 1e-4, 1e-3)
    settings.tol_feas, settings.tol_gap_abs, settings.tol_gap_rel = tolerances
    settings.iterative_refinement_enable = sdp.accuracy != "rough"
    data = -sdp.b, sparse.csc_matrix(sdp.A.T), sdp.c, [clarabel.ZeroConeT(sdp.free), *cones]
    solution = _interruptibly(clarabel.DefaultSolver(sparse.csc_matrix((len(sdp.b),) * 2), *data, settings))
    status = str(solution.status)
    return (
        None
        if ("Solved" not in status if sdp.accuracy == "rough" else "Infeasible" in status)
        else np.array(solution.z)
    )


def _interruptibly(solver: Any) -> Any:
    """Python cannot deliver Ctrl-C to a thread that is inside Clarabel, so the main thread only waits."""
    if threading.current_thread() is not threading.main_thread():
        return solver.solve()
    abandoned = threading.Event()
    solver.set_termination_callback(lambda _: abandoned.is_set())
    with ThreadPoolExecutor(1) as pool:
        try:
            return pool.submit(solver.solve).result()
        finally:
            abandoned.set()
