"""The usual Gaussian reachable sets of the unsaturated loop A + B K. They guarantee nothing under saturation."""

from dataclasses import replace

import numpy as np

from tightening.model.linear import covariance_after
from tightening.synthesis.draft import Draft
from tightening.synthesis.request import Request
from tightening.synthesis.spread import deviations
from tightening.tube.reachable import gaussian_level

LAST_ROW = 2000


def design(request: Request) -> Draft:
    system, W = request.system, request.system.noise.covariance
    loop = system.A + system.B @ system.K
    radius = np.sqrt(gaussian_level(system, request.risk))
    stationary = covariance_after(loop, W, None)
    final = radius * deviations(system, stationary)

    rows, covariance = [0 * final], W
    while len(rows) < LAST_ROW and ((row := radius * deviations(system, covariance)) < 0.999 * final).any():
        rows.append(row)
        covariance = loop @ covariance @ loop.T + W

    feedback = radius * np.sqrt(np.abs(np.diag(system.K @ stationary @ system.K.T)))
    v_min, v_max = np.maximum(system.v_min, system.u_min + feedback), np.minimum(system.v_max, system.u_max - feedback)
    left = v_min < v_max
    tightened = replace(system, v_min=np.where(left, v_min, system.v_min), v_max=np.where(left, v_max, system.v_max))
    return Draft(tightened, np.maximum.accumulate([*rows, final]))
