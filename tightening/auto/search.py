"""What the stages of one search share."""

from dataclasses import replace

import numpy as np

from tightening.auto.filters import FilterTuner, is_filter_open
from tightening.auto.task import Score, Task
from tightening.auto.tuning import Setting, Tuner
from tightening.common import limits
from tightening.common.arrays import Array
from tightening.designing.one_method import as_tube, proved_tube, request_for
from tightening.designing.options import Options
from tightening.methods.split import design as split
from tightening.model.actuator import NOMINAL_KEYS
from tightening.model.polytope import leaves_room
from tightening.model.system import System
from tightening.tube.choices import Choices, Trial
from tightening.tube.tube import Tube

SHARES = (0.0, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9)


class Search:
    """Each reserve is one of the `shares` of `room`. `smallest` is the least ρ so far, for the error if none fits."""

    def __init__(self, system: System, options: Options, task: Task, room: Array) -> None:
        self.system, self.options, self.task, self.room = system, options, task, room
        self.borrows = options.borrow or bool(task.borrow)
        self.request = request_for(system, replace(options, method="split"))
        self.tuner = (FilterTuner if is_filter_open(system) else Tuner)(system, self.request, room)
        self.smallest, self.has_fitted = np.inf, False
        self._scores: dict[bytes, Score | None] = {}
        self.shares = SHARES if room.any() else (0.0,)
        self.shortest_mission = options.mission or min(task.steps, limits.MISSION)

    def with_shape(self, shape: Array) -> "Search":
        return Search(self.system, replace(self.options, shape=shape), self.task, self.room)

    def score(self, tube: Tube) -> Score | None:
        """Different shares often end as the same tube, once their reserves are trimmed."""
        assert self.task.score is not None
        gains = [tube.system.K] if tube.system.sensor is None else [tube.system.K, tube.system.sensor.L]
        key = b"".join(one.tobytes() for one in (tube.delta, *gains, *tube.system.actuator))
        if key not in self._scores:
            self._scores[key] = self.task.score(tube)
        return self._scores[key]

    def fits(self, tightenings: Array) -> bool:
        """Whether a tube that ends on these leaves room in X."""
        self.smallest = min(self.smallest, float((tightenings / self.system.scales.margins).max(initial=0)))
        fits = leaves_room(self.system.states, tightenings)
        self.has_fitted |= fits
        return fits

    def size(self, tube: Tube) -> float:
        """What the methods minimise: ρ, unless a shape was asked for."""
        return float((tube.delta[-1] / self.request.shape).max(initial=0))

    def unproved_split(self, setting: Setting) -> Tube | None:
        """Most candidates are only simulated, so they need no proof."""
        if np.isinf(setting.rho):
            return None
        found = split(replace(self.request, model=setting.model, mission=setting.mission))
        return None if found is None else as_tube(self.completed(setting), replace(self.options, method="split"), found)

    def proved(self, setting: Setting, method: str, degree: int | None = None) -> Tube:
        options = replace(self.options, method=method, mission=setting.mission, degree=degree)
        return proved_tube(self.completed(setting), options)

    def choices(self, method: str, trials: tuple[Trial, ...], *, chose_shape: bool = False) -> Choices:
        keys = [key for key in ("K", *NOMINAL_KEYS) if key in self.system.left_out] + ["method"]
        keys += ["L"] if is_filter_open(self.system) else []
        keys += ["degree"] if method == "cascade" and self.options.degree is None else []
        keys += ["mission"] if self.options.mission is None else []
        keys += ["shape"] if chose_shape else []
        keys += ["borrow"] if self.options.borrow and self.task.borrow is None else []
        return Choices(tuple(keys), trials)

    def completed(self, setting: Setting) -> System:
        ranges = {key: getattr(setting.model.actuator, key) for key in NOMINAL_KEYS}
        system, sensor = self.system.revised(K=setting.model.plant[2], **ranges), setting.model.sensor
        return system.with_filter_gain(sensor.L) if sensor is not None and is_filter_open(system) else system
