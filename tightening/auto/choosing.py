"""The choice of a mission, a reserve and a method. The docs' page on `auto` states these rules."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from tightening import limits
from tightening.auto.reserves import KEYS, room_for_reserve
from tightening.auto.task import Score, Task
from tightening.auto.tuning import Setting, Tuner
from tightening.display import progress
from tightening.errors import NoTubeError, TooLargeError
from tightening.methods.polynomial import size
from tightening.methods.split import design as split
from tightening.model.linear import VERY_SLOW, covariance_after, deviations, is_schur, spectral_radius
from tightening.model.steady import can_settle
from tightening.model.system import System
from tightening.options import Options
from tightening.parallel import one_blas_thread
from tightening.proving import as_tube, proved_tube, request_for
from tightening.tube.choices import Choices, Trial
from tightening.tube.tube import Tube

SHARES = (0.0, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9)
CASCADE_SHARES = (0.0, 0.2, 0.5, 0.7)  # each takes seconds
RESERVE_PRICE = 0.25  # in ρ, for all of the room
DECADE_PRICE = 1.08  # a mission is cut tenfold only if that lowers ρ by this factor,
ALL_TIME_PRICE = 1.35  # and a tube for all time is given up only for this one
TIE = 1.01  # costs this close are equal
BARE_STEPS = 100
# The size of the cascade's program, in Hessian entries, that takes seconds and that takes about a minute.
QUICK, TOLERABLE = 4e5, 2e6


@dataclass(frozen=True, eq=False)
class Candidate:
    setting: Setting
    tube: Tube
    score: Score | None
    challenged: bool = False  # the cascade has been tried at this setting

    @property
    def price(self) -> float:
        return self.tube.rho + RESERVE_PRICE * self.setting.share


def automatic_tube(system: System, options: Options, task: Task | None = None) -> Tube:
    """Raises NoTubeError if no choice gives a tube that fits in X."""
    task = task or Task(BARE_STEPS, system.u_op[None])
    if not len(system.states.h):
        return replace(proved_tube(system, replace(options, method="split")), _choices=Choices(("method",)))
    with one_blas_thread():
        search = _Search(system, options, task, room_for_reserve(system, task.inputs))
        tube = search.tube()
        wider = room_for_reserve(system, None)
        if tube is None and (wider > search.room).any():  # a tube matters more than reaching the setpoint
            search = _Search(system, options, task, wider)
            tube = search.tube()
    if tube is None:
        raise _failure(system, options, search.smallest)
    return tube


def promise(system: System, options: Options) -> float:
    """A quick estimate of the ρ that `auto` would reach with a modest reserve; inf if it would need the cascade."""
    with one_blas_thread():
        search = _Search(
            system, options, Task(BARE_STEPS, system.u_op[None]), room_for_reserve(system, system.u_op[None])
        )
        return search.tuner.best(0.3, options.mission).rho


class _Search:
    def __init__(self, system: System, options: Options, task: Task, room: np.ndarray) -> None:
        self._system, self._options, self._task, self.room = system, options, task, room
        self._request = request_for(system, replace(options, method="split"))
        self.tuner, self.smallest = Tuner(system, self._request, room), np.inf
        self._shares = SHARES if room.any() else (0.0,)
        self._shortest = options.mission or min(task.steps, limits.MISSION)

    def tube(self) -> Tube | None:
        """From the longest worthwhile mission at which some reserve can do the task; failing that, any tube."""
        fallback: list[Candidate] = []
        for mission in self._missions():
            candidates = self._candidates(mission)
            fallback = fallback or candidates
            if any(one.score for one in candidates) and (tube := self._finished(candidates)):
                return tube
        return self._finished(fallback)

    def _missions(self) -> list[int | None]:
        if self._options.mission is not None:
            return [self._options.mission]
        decades = [10**power for power in range(6, 1, -1) if 10**power > self._shortest]
        ladder: list[int | None] = [None, *decades, self._shortest]
        progress("choosing the mission")
        for share in [share for share in (0.3, 0.7, 0.9) if share in self._shares] or [0.0]:
            rho = self.tuner.best(share, None).rho
            for i, following in enumerate(ladder[1:]):
                shorter = self.tuner.best(share, following).rho
                if rho < 1 and rho + 0.01 <= (DECADE_PRICE if i else ALL_TIME_PRICE) * (shorter + 0.01):
                    return list(dict.fromkeys([ladder[i], *ladder[i + 2 :: 2], self._shortest]))
                rho = shorter
            if rho < 1:
                break
        quick = spectral_radius(self._system.A) <= VERY_SLOW
        return [None, self._shortest] if quick else [self._shortest]

    def _candidates(self, mission: int | None) -> list[Candidate]:
        found: list[Candidate] = []
        for share in self._shares:
            progress("trying a reserve of %.0f %%", 100 * share)
            setting = self.tuner.best(share, mission)
            if not found or setting.rho < 0.98 * found[-1].tube.rho - 1e-4:  # or the reserve would buy nothing
                found += self._scored(setting := self.tuner.trimmed(setting), self._split_tube(setting))
            if _is_past_the_best(found):
                break
        hopeless = not any(one.score for one in found)
        if mission in (None, self._shortest) and (hopeless or "K" not in self._system._left_out):
            extra: list[Candidate] = []
            for share in (share for share in CASCADE_SHARES if share in self._shares):
                setting = self.tuner.best(share, mission)
                tube = self._cascade_tube(setting, size.AUTOMATIC_ENTRIES if hopeless and not extra else QUICK)
                extra += [replace(one, challenged=True) for one in self._scored(setting, tube)]
                if _is_past_the_best(extra):
                    break
            found += extra
        return found

    def _scored(self, setting: Setting, tube: Tube | None) -> list[Candidate]:
        if tube is None:
            return []
        self.smallest = min(self.smallest, tube.rho)
        if not tube.tightened().has_interior():
            return []
        if self._task.score is not None and (len(self._shares) > 1 or self._options.mission is None):
            return [Candidate(setting, tube, self._task.score(tube))]
        settles = tube.system.E.size or can_settle(tube.system, tube.delta[-1])
        return [Candidate(setting, tube, Score(0, 0) if settles else None)]

    def _finished(self, candidates: list[Candidate]) -> Tube | None:
        """The best candidate that can be proved, by the better of the two methods."""
        for chosen in _ranked(candidates):
            setting, tubes = chosen.setting, list[Tube | None]()
            if self._options.mission is None and setting.mission is not None:
                lasting = self.tuner.rated(setting.model, None, setting.share)
                setting = lasting if lasting.rho <= TIE * chosen.tube.rho else setting
            progress("proving the tube")
            with suppress(NoTubeError):
                options = replace(self._options, method="split", mission=setting.mission)
                tubes.append(proved_tube(self._completed(setting), options) if setting.rho < np.inf else None)
            tubes.append(chosen.tube if chosen.challenged else self._cascade_tube(setting, TOLERABLE))
            if tube := min(filter(None, tubes), key=lambda tube: tube.rho, default=None):
                trials = (
                    Trial(one.setting.share, one.tube.rho, (one.score and one.score.cost) or None, one is chosen)
                    for one in candidates
                )
                vars(tube).update(_choices=Choices(self._keys(tube), tuple(sorted(trials, key=lambda one: one.share))))
                return tube
        return None

    def _completed(self, setting: Setting) -> System:
        return self._system._with(K=setting.model.plant[2], **{key: getattr(setting.model.limits, key) for key in KEYS})

    def _split_tube(self, setting: Setting) -> Tube | None:
        """Not proved yet: most candidates are only simulated."""
        if np.isinf(setting.rho):
            return None
        found = split(replace(self._request, model=setting.model, mission=setting.mission))
        return found and as_tube(self._completed(setting), replace(self._options, method="split"), found)

    def _cascade_tube(self, setting: Setting, affordable: float) -> Tube | None:
        """None where the cascade cannot apply, costs too much, or cannot win because the split is nearly exact."""
        model, options = setting.model, replace(self._options, method="cascade", mission=setting.mission)
        spread = (
            deviations(model.H, covariance_after(model.loop, model.W, setting.mission)) / self._request.shape
        ).max()
        if model.limits.limits_rate or setting.rho <= 1.1 * spread * -ndtri(self._request.risk / 2):
            return None
        usual = min(size.automatic_degree(model, "sector", options.stages), model.highest_moment // 2 * 2)
        degrees = [options.degree or usual]
        if options.degree is None and model.highest_moment >= 6:
            degrees += [6] * (size.hessian_entries(model, "sector", 6, options.stages) <= QUICK)
        tubes = []
        for degree in degrees:
            if size.hessian_entries(model, "sector", degree, options.stages) <= affordable:
                with suppress(NoTubeError, TooLargeError), warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    tubes.append(proved_tube(self._completed(setting), replace(options, degree=degree)))
        return min(tubes, key=lambda tube: tube.rho, default=None)

    def _keys(self, tube: Tube) -> tuple[str, ...]:
        left_out = [key for key in ("K", *KEYS) if key in self._system._left_out]
        options = ["degree"] * (tube.method == "cascade" and self._options.degree is None)
        return (*left_out, "method", *options, *["mission"] * (self._options.mission is None))


def _ranked(candidates: list[Candidate]) -> list[Candidate]:
    """First the fewest uncovered steps, then the least cost, then the price of ρ and the reserve."""
    scores = [one.score for one in candidates if one.score]
    fewest = min((score.uncovered for score in scores), default=0) + 1e-3
    cheapest = TIE * min((score.cost for score in scores if score.uncovered <= fewest), default=0)

    def rank(one: Candidate) -> tuple[float, float, float]:
        if one.score is None:
            return np.inf, one.setting.share, one.price
        return max(one.score.uncovered, fewest), max(one.score.cost, cheapest), one.price

    return sorted(candidates, key=rank)


def _is_past_the_best(found: list[Candidate]) -> bool:
    """Whether the last reserve tried is clearly too large, so that larger ones need no trial."""
    costs = [one.score.cost if one.score else np.inf for one in found]
    return len(costs) > 1 and costs[-1] > 1.1 * min(costs)


def _failure(system: System, options: Options, smallest: float) -> NoTubeError:
    given = [key for key in ("K", "v_min", "v_max") if key not in system._left_out] + ["mission"] * bool(
        options.mission
    )
    freer = f"leaving {', '.join(given)} to auto, " if given else ""
    remedies = f"Try {freer}a larger risk, wider state or input limits, or fewer steps."
    if smallest < np.inf:
        cause = f"The tube does not fit in X: the smallest found has rho = {smallest:.3g}, which leaves Z_inf empty."
        return NoTubeError(f"{cause} {remedies}", smallest)
    unstable = "" if is_schur(system.A) else "the plant is not stable, and "
    return NoTubeError(f"auto found no certificate: {unstable}the feedback saturates too often. {remedies}")
