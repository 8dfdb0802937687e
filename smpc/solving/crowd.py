"""Many runs at one step. They differ in few of a QP's parameters, and come near few of its limits."""

import numpy as np

from smpc.solving.daqp_solver import TOLERANCE
from tightening.common.arrays import Array, Indices


class Crowd:
    """Each run has a row of `coordinates`: a one, and the parameters that vary, less their centre.

    Whatever is affine in the parameters is then `coordinates` times a matrix with few rows, which is called its map.
    """

    def __init__(self, parameters: Array) -> None:
        least, greatest = parameters.min(axis=0), parameters.max(axis=0)
        # Not the middle, or one run that has escaped would cost the others their digits.
        self._centre = np.minimum(np.maximum(least, 0), greatest)
        (self._varying,) = (least < greatest).nonzero()
        self.coordinates = np.ones((len(parameters), 1 + len(self._varying)))
        self.coordinates[:, 1:] = parameters[:, self._varying] - self._centre[self._varying]
        self._least, self._greatest = ((end - self._centre)[self._varying] for end in (least, greatest))

    def map_of(self, matrix: Array) -> Array:
        """Of matrix · parameters."""
        return np.concatenate((matrix.dot(self._centre)[None], matrix.T[self._varying]))

    def doubtful_slack(self, slack_map: Array, runs: Indices | slice) -> Array:
        """The slack of these runs, a column each, without the rows that hold throughout the box of all runs."""
        slopes = slack_map[1:]
        lowest = slack_map[0] + self._least.dot(np.maximum(slopes, 0)) + self._greatest.dot(np.minimum(slopes, 0))
        return slack_map.T[~(lowest >= -TOLERANCE)] @ self.coordinates[runs].T
