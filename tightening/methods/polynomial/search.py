"""Searches with few evaluations, for functions that cost one solve each and are inf where the solver fails."""

import math
from collections.abc import Callable, Sequence

Setting = tuple[int, ...]

HOPELESS = 0.9  # V ≡ 1 always certifies a risk of 1, so a risk near 1 says nothing about the way down


def smallest_scale(risk_at: Callable[[float], float], start: float, target: float, slope: float, slack: float) -> float:
    """A scale with a risk in [(1 − slack) target, target]; failing that, the best that was seen.

    The risk is close to a power law of the scale, with exponent about −`slope`: a guarded secant in log–log.
    """
    aim = math.log(target * (1 - slack / 2))
    seen: dict[float, float] = {}
    scale, previous = start, None
    for _ in range(12):
        seen[scale] = risk = risk_at(scale)
        if (1 - slack) * target <= risk <= target:
            return scale
        enough = min((s for s, r in seen.items() if r <= target), default=math.inf)
        too_small = max((s for s, r in seen.items() if r > target and s < enough), default=0.0)
        if enough < too_small * (1 + slack / slope / 2):
            break
        if risk < max(HOPELESS, (1 + target) / 2):
            point = (math.log(scale), math.log(max(risk, 1e-300)))
            if previous is not None and point[0] != previous[0]:
                measured = (previous[1] - point[1]) / (point[0] - previous[0])
                if measured < 0.05 and math.isinf(enough):
                    break  # a floor that no scale gets below
                slope = max(measured, 0.3)
            scale, previous = scale * math.exp(min(max((point[1] - aim) / slope, -1.5), 1.5)), point
        elif math.isinf(enough) and (len(seen) >= 5 if previous is None else math.isinf(risk)):
            break  # growing the scale is not helping
        else:
            scale *= 1.5
        if not too_small < scale < enough:
            scale = math.sqrt(too_small * enough) if too_small else enough / 1.2
    return min(seen, key=lambda s: (max(seen[s], target), s))


def descend(cost: Callable[[Setting], float], start: Setting, lengths: Sequence[int]) -> Setting:
    """Walk along each axis of a grid for as long as the cost falls by more than 1 %. `cost` should remember."""
    best = start
    for axis, length in enumerate(lengths):
        for step in (1, -1):
            origin = best
            while 0 <= best[axis] + step < length:
                neighbour = (*best[:axis], best[axis] + step, *best[axis + 1 :])
                if not cost(neighbour) < 0.99 * cost(best):
                    break
                best = neighbour
            if best != origin:
                break
    return best


def search_rate(cost: Callable[[float], float], radius: float, resolution: float) -> None:
    """Evaluate `cost` at rates λ closing in on its minimum, from above radius²: too low a rate is infeasible."""
    gap, step = (1 - radius**2) / 2, 1.4
    for _ in range(10):
        if math.isfinite(best := cost(1 - gap)):
            break
        gap /= 2
    else:
        return
    tried = {round(math.log(gap), 6)}
    while step > 1 + resolution:
        for candidate in (gap * step, gap / step):
            if 1e-9 < candidate < 1 and round(math.log(candidate), 6) not in tried:
                tried.add(round(math.log(candidate), 6))
                if (value := cost(1 - candidate)) < best:
                    gap, best = candidate, value
                    break
        else:
            step = math.sqrt(step)
