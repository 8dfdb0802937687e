"""The guard: the admissible plan whose first input is nearest to a wished one. It alone carries the guarantee."""

from typing import Any

import numpy as np

from smpc.qp.condensed import CondensedQp, InputRows, Kind
from smpc.qp.prediction import Prediction
from smpc.qp.tail import Tail
from smpc.timetable import Layout
from tightening.common.arrays import Array

REST = 1e-3  # the root of the weight on all but the first input: enough to make the plan unique, and to keep it near


class GuardQp(CondensedQp):
    """Its own parameters are the least and the greatest v₀, the wished one, and the decisions to stay near.

    Those are for the horizon `usual`, also where this QP looks further.
    """

    def __init__(self, tail: Tail, kind: Kind, horizon: int, usual: int | None = None) -> None:
        self._usual = usual or horizon
        super().__init__(tail, kind, horizon)

    def own_parameters(self) -> int:
        return (3 + self._usual + 1) * self.tube.system.m + self.auxiliaries()

    def tables(self) -> Layout:
        return Layout(self.horizon)

    def residuals(self, signals: Prediction) -> Array:
        m, sizes = self.tube.system.m, self.tube.system.scales.input_ranges[:, None]
        wished, moves, rest = np.split(signals.own[2 * m :], [m, m + self._usual * m])
        near = np.split(np.pad(moves, ((0, (self.horizon - self._usual) * m), (0, 0))), self.horizon)
        later = [REST * (move - centre) / sizes for move, centre in zip(signals.moves[1:], near[1:], strict=True)]
        ending = REST * (np.vstack([signals.theta, signals.auxiliaries]) - rest)
        return np.vstack([(signals.inputs[0] - wished) / sizes, *later, ending])

    def input_rows(self, signals: Prediction) -> InputRows:
        """The first input keeps to the range that the loop gives it, and the later ones to the nominal ranges."""
        m, sizes = self.tube.system.m, self.tube.system.scales.input_ranges[:, None]
        least, greatest, v = signals.own[:m], signals.own[m : 2 * m], signals.inputs[0]
        first = InputRows(
            np.vstack([(v - greatest) / sizes, (least - v) / sizes]),
            np.zeros(2 * m),
            np.zeros(2 * m, dtype=np.intp),
            np.zeros(2 * m),  # the loop clips v₀ to this range itself
        )
        usual = super().input_rows(signals)
        joined: list[Any] = [
            np.concatenate([one, rest[usual.stages > 0]]) for one, rest in zip(first, usual, strict=True)
        ]
        return InputRows(*joined)
