"""Clarabel, called directly."""

import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from tightening.arrays import Array
from tightening.sos.sdp import Sdp

NAME = "CLARABEL"


def solve(sdp: Sdp) -> Array | None:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.chordal_decomposition_enable = False
    settings.tol_feas = 1e-10  # the Gram margins must outweigh the residual
    settings.max_iter = 80
    settings.max_threads = 1  # the same numbers whatever the number of cores
    equations, size = sdp.A.shape
    cones = [clarabel.ZeroConeT(equations)]
    cones += [clarabel.PSDTriangleConeT(side) if side > 1 else clarabel.NonnegativeConeT(1) for side in sdp.sizes]
    A = sparse.csc_matrix(sparse.vstack([sdp.A, -sparse.eye_array(size - sdp.free, size, k=sdp.free)]))
    b = np.pad(sdp.b, (0, size - sdp.free))
    try:
        solution = _interruptibly(clarabel.DefaultSolver(sparse.csc_matrix((size, size)), sdp.c, A, b, cones, settings))
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # how a numerical breakdown in Rust arrives; it has no import
            raise
        return None
    if "Infeasible" in str(solution.status):
        return None
    return np.concatenate([solution.x[: sdp.free], solution.s[equations:]])  # the slacks are strictly in their cones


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
