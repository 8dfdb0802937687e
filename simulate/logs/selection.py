"""One output's order, dead times and integrator: the simplest model that unseen data do not speak against."""

from collections.abc import Sequence

import numpy as np

from simulate.logs import lags
from simulate.logs.correlation import correlation_time
from simulate.logs.output_error import EXACT, Model, Regression
from simulate.logs.search import longest_delay, structures
from simulate.logs.validation import Folds, Validated, validated
from tightening import InputError
from tightening.common.arrays import Array
from tightening.common.display import progress

HIGHEST_ORDER = 6  # that is tried unasked
STEPS_PER_PARAMETER = 5  # with fewer, a model would follow the noise
PATIENCE = 2  # orders that are tried beyond the preferred one
NEGLIGIBLE = 0.01  # of the loss
BARELY_SHOWN, NOT_SHOWN = 0.5, 0.9  # time constants, as shares of the longest piece
FAR_BETTER = 4  # in the mean square
REVERSALS = 2  # of its direction, which an integrator must have made


def selected(regression: Regression, name: str, folds: Folds, order: int | None) -> tuple[Validated, list[str]]:
    """With sentences on what is doubtful. Raises InputError if the logs are too short for the output."""
    longest = regression.experiment.longest
    affordable = _highest_affordable_order(regression)
    if order is not None and order > affordable:
        raise InputError(f"The logs have too few rows for order {order}. Use order {affordable}, or record for longer.")
    orders = range(order or 1, (order or min(HIGHEST_ORDER, affordable)) + 1)
    stable = _candidates(regression, name, folds, orders, integrates=False)
    shown = [one for one in stable if _time_constant(one) < NOT_SHOWN * longest]
    best, chosen = _preferred(stable), _preferred(shown) if shown else None
    if any(_time_constant(one) > BARELY_SHOWN * longest and _order(one) <= _order(best) for one in stable):
        simpler = range(orders.start, _order(best) + 1)
        integrator = _preferred(_candidates(regression, name, folds, simpler, integrates=True))
        if _is_called_for(integrator, chosen, best) and _reversals(regression, integrator.model) >= REVERSALS:
            chosen = integrator
    if chosen is None or _time_constant(chosen) >= NOT_SHOWN * longest:
        raise InputError(
            f"The logs have too few rows for the slowest mode of {name}: it does not settle within {longest:,} steps, "
            "the longest stretch without a gap. Record for three time constants or more. If the plant is an "
            "integrator, drive it up and down several times."
        )
    chosen = _without_needless_delays(regression, folds, chosen)
    return chosen, _doubts(regression, name, chosen, best)


def _without_needless_delays(regression: Regression, folds: Folds, chosen: Validated) -> Validated:
    """The search chose them on all of the data. Each must also help on what is left out."""
    for driver in np.flatnonzero(chosen.model.structure.delays).tolist():
        undelayed = validated(regression, regression.refined(chosen.model.structure.with_delay(driver, 0)), folds)
        if _time_constant(undelayed) < NOT_SHOWN * regression.experiment.longest and not _beats(chosen, undelayed):
            chosen = undelayed
    return chosen


def _highest_affordable_order(regression: Regression) -> int:
    experiment = regression.experiment
    per_order = 1 + len(experiment.names.drivers) + len(experiment.pieces)
    return max(int(regression.used.sum()) // (STEPS_PER_PARAMETER * per_order), 1)


def _candidates(regression: Regression, name: str, folds: Folds, orders: range, *, integrates: bool) -> list[Validated]:
    found: list[Validated] = []
    search = structures(regression, integrates=integrates)
    for order in range(1, orders.stop):
        progress(f"fitting {name}{' with an integrator' * integrates} at order {order}")
        structure = next(search)
        if order in orders:
            found.append(validated(regression, structure, folds))
            if order >= _order(_preferred(found)) + PATIENCE:
                break
    return found


def _is_called_for(integrator: Validated, stable: Validated | None, best: Validated) -> bool:
    """`stable` is the choice among the models whose modes the logs show, and `best` that among all stable ones."""
    if _is_far_better(best, integrator):
        return False
    if stable is None or _is_far_better(integrator, stable):
        return True
    return _order(integrator) < _order(stable) and not _beats(stable, integrator)


def _is_far_better(challenger: Validated, holder: Validated) -> bool:
    return bool(np.nanmean(holder.errors**2) > FAR_BETTER * (np.nanmean(challenger.errors**2) + EXACT))


def _order(candidate: Validated) -> int:
    return candidate.model.structure.order


def _preferred(candidates: Sequence[Validated]) -> Validated:
    """The first that no other beats."""
    unbeaten = (one for one in candidates if not any(_beats(other, one) for other in candidates))
    return next(unbeaten, candidates[0])


def _beats(challenger: Validated, holder: Validated) -> bool:
    """By more than a standard error. The errors count, and so do their changes, which are what feedback meets."""
    gains = np.zeros(len(holder.errors))
    for ours, theirs in zip(_squares(challenger), _squares(holder), strict=True):
        if np.isfinite(ours).any():
            gains += np.nan_to_num(theirs - ours) / (np.nanmean(ours + theirs) + 2 * EXACT)
    return bool(gains.mean() > NEGLIGIBLE + gains.std() * np.sqrt(correlation_time(gains) / len(gains)))


def _squares(candidate: Validated) -> tuple[Array, Array]:
    return candidate.errors**2, candidate.changes**2


def _time_constant(candidate: Validated) -> float:
    return lags.time_constant(candidate.model.structure.poles)


def _reversals(regression: Regression, integrator: Model) -> int:
    rates = regression.experiment.drivers @ integrator.B[-1] + integrator.drift
    return int(np.count_nonzero(np.diff(np.sign(rates[np.abs(rates) > 0.1 * np.abs(rates).max()]))))


def _doubts(regression: Regression, name: str, chosen: Validated, best: Validated) -> list[str]:
    structure, longest, doubts = chosen.model.structure, regression.experiment.longest, []
    if structure.integrates:
        doubts.append(
            f"{name} is modelled as an integrator. A plant that takes much longer than {longest:,} steps to settle "
            "looks the same, and these logs are too short to tell the two apart."
        )
    elif _time_constant(chosen) > BARELY_SHOWN * longest:
        doubts.append(
            f"The logs are short for the slowest mode of {name}: its time constant is {_time_constant(chosen):.0f} "
            f"steps, and the longest stretch has {longest:,}. The steady gain is uncertain, so record for longer."
        )
    elif _is_far_better(best, chosen):
        doubts.append(
            f"{name} seems to have a mode that is too slow for these logs to show, and the model leaves it out. "
            "Record for longer."
        )
    if max(structure.delays) >= longest_delay(regression):
        doubts.append(
            f"The dead time of {name} reached {max(structure.delays)} steps, the most that was tried. "
            "Use a longer dt, or record for longer."
        )
    return doubts
