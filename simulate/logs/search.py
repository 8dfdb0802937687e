"""The poles and the delays that fit one output best, for each order in turn."""

from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np

from simulate.logs import lags
from simulate.logs.correlation import correlation_time
from simulate.logs.lags import Poles
from simulate.logs.output_error import Regression, Structure
from tightening.common import limits

MOST_STEPS = 4000  # that count in the search; longer logs are thinned at random
LADDER = (0, 1, 2, 3, 4, 6, 8, 11, 15, 20, 26, 33, limits.FIT_DELAY)  # delays that a scan tries
LAGS, RESONANCES, DAMPING = 7, 14, 0.15  # the grid of new poles
REFINED = 3  # of the trials in a round; the rest are judged with their poles as they are
BRIEFLY = 6  # iterations
ROUNDS = 12  # a bound on the work; the search ends as soon as a round finds nothing better
DEAREST_DELAY = 0.05  # the share of the squared error that a delay must save, at most


def structures(regression: Regression, *, integrates: bool = False) -> Iterator[Structure]:
    """Of order 1, 2, 3 and so on. Each begins from those before it, with a lag or a resonance added."""
    steps = int(regression.used.sum())
    thinned = regression.on(np.random.default_rng(0).random(len(regression.used)) < MOST_STEPS / steps)
    undelayed = (0,) * len(regression.experiment.names.drivers)
    found = [Structure((), undelayed, integrates)]
    if integrates:
        found = [_with_best_delays(thinned, found[0])]
        yield found[0]
    real, resonant = _new_poles(regression.experiment.longest)
    for stable in count(1):
        delays = {undelayed, found[-1].delays}
        if stable <= 2:
            delays |= {(delay,) * len(undelayed) for delay in _ladder(regression)[::2]}
        families = [_extended(found[-1], real, delays)]
        if stable >= 2:
            families += [_extended(found[-2], resonant, delays), _extended(found[-1], real, {undelayed})]
        starts = dict.fromkeys(min(family, key=thinned.mean_square) for family in families)
        found.append(_with_best_delays(thinned, min(map(thinned.refined, starts), key=thinned.mean_square)))
        yield regression.refined(found[-1])


def _new_poles(longest: int) -> tuple[Poles, Poles]:
    real = np.exp(-1 / np.geomspace(0.5, longest / 2, LAGS))
    resonant = np.exp((1j - DAMPING) * np.geomspace(min(10 / longest, 0.3), 2.5, RESONANCES))
    return tuple(real.tolist()), tuple(resonant.tolist())


def _extended(base: Structure, poles: Poles, delays: set[tuple[int, ...]]) -> list[Structure]:
    return [
        base._replace(poles=lags.in_series([*base.poles, new]), delays=one) for new in poles for one in sorted(delays)
    ]


def _ladder(regression: Regression) -> list[int]:
    return [delay for delay in LADDER if delay <= longest_delay(regression)]


def longest_delay(regression: Regression) -> int:
    return min(limits.FIT_DELAY, regression.experiment.longest // 4)


def _with_best_delays(regression: Regression, best: Structure) -> Structure:
    """A delay has a price, or a driver that does next to nothing would get whichever suits the noise."""
    errors = regression.errors(best)
    price = min(6 * correlation_time(errors) / len(errors), DEAREST_DELAY)

    def cost(structure: Structure) -> float:
        return np.log(regression.mean_square(structure)) + price * sum(1 + one / 5 for one in structure.delays if one)

    for _ in range(ROUNDS):
        scanned = best
        for j in range(len(best.delays)):
            scanned = min([scanned, *(scanned.with_delay(j, delay) for delay in _ladder(regression))], key=cost)
        nearby = sorted(_neighbours(best, longest_delay(regression)), key=cost)[:REFINED]
        # A lag can stand in for a shorter delay, but only once the poles have moved.
        shorter = best._replace(delays=tuple(max(delay - 1, 0) for delay in best.delays))
        trials = [one for one in dict.fromkeys([scanned, *nearby, shorter]) if one != best]
        winner = min([best, *(regression.refined(one, BRIEFLY) for one in trials)], key=cost)
        if winner.delays == best.delays:
            break
        best = regression.refined(winner)
    return best


def _neighbours(structure: Structure, longest: int) -> Sequence[Structure]:
    changes = [(j, delay + step) for j, delay in enumerate(structure.delays) for step in (-3, -1, 1, 3)]
    return [structure.with_delay(j, delay) for j, delay in changes if 0 <= delay <= longest]
