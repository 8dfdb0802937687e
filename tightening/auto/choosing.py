"""The choice of a mission, a reserve and a method. The docs' page on `auto` states these rules."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from tightening.auto.reserves import KEYS, room_for_reserve
from tightening.auto.task import Score, Task
from tightening.auto.tuning import Setting, Tuner
from tightening.common import limits
from tightening.common.arrays import Array
from tightening.common.display import progress
from tightening.common.parallel import one_blas_thread
from tightening.designing.one_method import as_tube, proved_tube, request_for
from tightening.designing.options import Options
from tightening.errors import NoTubeError, TooLargeError
from tightening.methods.polynomial import size
from tightening.methods.split import design as split
from tightening.model.linear import VERY_SLOW, covariance_after, deviations, is_schur, spectral_radius
from tightening.model.steady import can_settle
from tightening.model.system import System
from tightening.tube.choices import Choices, Trial
from tightening.tube.tube import Tube

SHARES = (0.0, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9)
CASCADE_SHARES = (0.0, 0.2, 0.5, 0.7)  # each takes seconds
RESERVE_PRICE = 0.25  # in ρ, for all of the room
DECADE_PRICE = 1.08  # a mission is cut tenfold only if that lowers ρ by this factor,
ALL_TIME_PRICE = 1.35  # and a tube for all time is given up only for this one
SMALL = 0.2  # added to ρ in those comparisons, since a share of a small tube is little
TIE = 1.01  # costs this close are equal
NEARLY_EXACT = 1.1  # times the ρ of Gaussian noise without saturation: the cascade's moments cannot get below that
BARE_STEPS = 100
REGION_WORK = 5  # a mission's cascade also searches its region,
LONGEST_REGIONAL = 10_000  # and past this many steps its solver's accuracy runs out
TOLERABLE = 2e6  # the size of a cascade's program, in Hessian entries, that takes under a minute


@dataclass(frozen=True, eq=False)
class Candidate:
    setting: Setting
    tube: Tube
    score: Score | None

    @property
    def price(self) -> float:
        return self.tube.rho + RESERVE_PRICE * self.setting.share

    def trial(self, chosen: bool) -> Trial:
        return Trial(self.setting.share, self.tube.rho, (self.score and self.score.cost) or None, chosen)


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
        request, room = (
            request_for(system, replace(options, method="split")),
            room_for_reserve(system, system.u_op[None]),
        )
        return Tuner(system, request, room).best(0.3, options.mission).rho


class _Search:
    def __init__(self, system: System, options: Options, task: Task, room: Array) -> None:
        self._system, self._options, self._task, self.room = system, options, task, room
        self._request = request_for(system, replace(options, method="split"))
        self.tuner, self.smallest = Tuner(system, self._request, room), np.inf
        self._shares = SHARES if room.any() else (0.0,)
        self._shortest = options.mission or min(task.steps, limits.MISSION)

    def tube(self) -> Tube | None:
        """From the longest worthwhile mission at which some reserve can do the task; failing that, any tube."""
        progress("choosing the mission")
        missions, fallback = self._missions(0.3, 0.7, 0.9), list[Candidate]()
        while missions:
            mission, *missions = missions
            candidates = _ranked(self._candidates(mission))
            fallback = fallback or candidates
            if not (candidates and candidates[0].score):
                continue
            candidates[0] = self._shortened(candidates[0])
            if tube := self._finished(candidates):
                return tube
        return self._finished(fallback)

    def _shortened(self, best: Candidate) -> Candidate:
        """A smaller reserve than the mission was chosen for may pay far more for its length."""
        share, mission = best.setting.share, best.setting.mission
        shorter = self._missions(share)[0] if mission else None
        if shorter and mission and shorter < mission:
            setting = self.tuner.trimmed(self.tuner.best(share, shorter))
            for other in self._scored(setting, self._split_tube(setting)):
                is_cheaper = other.score and best.score and DECADE_PRICE * other.score.cost < best.score.cost
                if other.score and (is_cheaper or other.tube.rho < best.tube.rho - SMALL):
                    return other
        return best

    def _missions(self, *shares: float) -> list[int | None]:
        """The best mission at the first of these reserves that gives a tube, and shorter ones to fall back on."""
        if self._options.mission is not None:
            return [self._options.mission]
        decades = [10**power for power in range(6, 1, -1) if 10**power > self._shortest]
        ladder: list[int | None] = [None, *decades, self._shortest]
        for share in [share for share in shares if share in self._shares] or [0.0]:
            rho = self.tuner.best(share, None).rho
            for i, following in enumerate(ladder[1:]):
                shorter = self.tuner.best(share, following).rho
                price, offset = (DECADE_PRICE, SMALL) if i else (ALL_TIME_PRICE, SMALL / 20)
                if rho < 1 and rho + offset <= price * (shorter + offset):
                    return list(dict.fromkeys([ladder[i], *ladder[i + 2 :: 2], self._shortest]))
                rho = shorter
            if rho < 1:
                return [self._shortest]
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
        # A given K may saturate too often for the split at any modest reserve.
        least = min((one.setting.share for one in found if one.score), default=np.inf)
        if mission not in (None, self._shortest) or ("K" in self._system._left_out and least < np.inf):
            return found
        extra: list[Candidate] = []
        for share in (share for share in CASCADE_SHARES if share in self._shares and share < least):
            setting = self.tuner.best(share, mission)
            affordable = TOLERABLE if least < np.inf else size.AUTOMATIC_ENTRIES
            extra += self._scored(setting, self._cascade_tube(setting, size.QUICK_ENTRIES if extra else affordable))
            if _is_past_the_best(extra):
                break
        return found + extra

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

    def _finished(self, ranked: list[Candidate]) -> Tube | None:
        """The first candidate that can be proved, by the better of the two methods."""
        for chosen in ranked:
            setting, tubes = chosen.setting, [chosen.tube] if chosen.tube.method == "cascade" else []
            if self._options.mission is None and setting.mission is not None:
                lasting = self.tuner.rated(setting.model, None, setting.share)
                setting = lasting if lasting.rho <= TIE * chosen.tube.rho else setting
            if setting.rho < np.inf:
                with suppress(NoTubeError):
                    options = replace(self._options, method="split", mission=setting.mission)
                    tubes.append(proved_tube(self._completed(setting), options))
            degrees = [self._degree] * (chosen.tube.method != "cascade") + [6] * self._can_afford_degree_6
            tubes += filter(None, (self._cascade_tube(setting, TOLERABLE, degree) for degree in degrees))
            if tubes:
                tube = min(tubes, key=lambda tube: tube.rho)
                trials = sorted((one.trial(one is chosen) for one in ranked), key=lambda trial: trial.share)
                vars(tube).update(_choices=Choices(self._keys(tube), tuple(trials)))  # a copy would be proved again
                return tube
        return None

    def _completed(self, setting: Setting) -> System:
        return self._system._with(K=setting.model.plant[2], **{key: getattr(setting.model.limits, key) for key in KEYS})

    def _split_tube(self, setting: Setting) -> Tube | None:
        """Not proved yet: most candidates are only simulated."""
        if np.isinf(setting.rho):
            return None
        found = split(replace(self._request, model=setting.model, mission=setting.mission))
        options = replace(self._options, method="split")
        return None if found is None else as_tube(self._completed(setting), options, found)

    def _cascade_tube(self, setting: Setting, affordable: float, degree: int | None = None) -> Tube | None:
        """None where the cascade cannot apply, costs too much, or cannot win because the split is nearly exact."""
        model, degree = setting.model, degree or self._degree
        is_regional = setting.mission is not None and (model.reserve.any() or not is_schur(model.A))
        work = size.hessian_entries(model, "sector", degree, self._options.stages) * (REGION_WORK if is_regional else 1)
        if model.limits.limits_rate or work > affordable or (is_regional and (setting.mission or 0) > LONGEST_REGIONAL):
            return None
        spreads = deviations(model.H, covariance_after(model.loop, model.W, setting.mission)) / self._request.shape
        if ndtr(-setting.rho / NEARLY_EXACT / np.maximum(spreads, 1e-100)).sum() >= self._request.risk:
            return None
        with suppress(NoTubeError, TooLargeError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            options = replace(self._options, method="cascade", mission=setting.mission, degree=degree)
            return proved_tube(self._completed(setting), options)
        return None

    @property
    def _degree(self) -> int:
        model = self._request.model
        usual = min(size.automatic_degree(model, "sector", self._options.stages), model.highest_moment // 2 * 2)
        return self._options.degree or usual

    @property
    def _can_afford_degree_6(self) -> bool:
        model, options = self._request.model, self._options
        is_quick = size.hessian_entries(model, "sector", 6, options.stages) <= size.QUICK_ENTRIES
        return options.degree is None and model.highest_moment >= 6 and is_quick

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
        return max(one.score.uncovered, fewest) + (one.tube.rho >= 1), max(one.score.cost, cheapest), one.price

    return sorted(candidates, key=rank)


def _is_past_the_best(found: list[Candidate]) -> bool:
    """Whether the last reserve tried is clearly too large, so that larger ones need no trial."""
    costs = [one.score.cost if one.score else np.inf for one in found]
    return len(costs) > 1 and costs[-1] > 1.1 * min(costs)


def _failure(system: System, options: Options, smallest: float) -> NoTubeError:
    given = [key for key in ("K", "v_min", "v_max") if key not in system._left_out]
    given += ["mission"] * bool(options.mission)
    freer = f"leaving {', '.join(given)} to auto, " if given else ""
    remedies = f"Try {freer}a larger risk, wider state or input limits, or fewer steps."
    if smallest < np.inf:
        cause = f"The tube does not fit in X: the smallest found has rho = {smallest:.3g}, which leaves Z_inf empty."
        return NoTubeError(f"{cause} {remedies}", smallest)
    unstable = "" if is_schur(system.A) else "the plant is not stable, and "
    return NoTubeError(f"auto found no certificate: {unstable}the feedback saturates too often. {remedies}")
