"""The constants of the watchdog."""

from smpc.expectations import BLOCK, CLIP, PARTS, WINDOWS, expectations
from smpc.export.constants import Constants
from tightening import System


def define_watchdog(constants: Constants, system: System, measured: int) -> dict[str, int | str]:
    """Only the first `measured` signals are watched. Returns the sizes and switches."""
    expected = expectations(system, constants.precision.roundoff)
    if whitens := bool(expected.towards.any()):
        constants.named_sparse("FILTERED", expected.filtered)
        constants.named_sparse("TOWARDS", expected.towards)
    constants.named_reals("PER_DEVIATION", 1 / expected.deviations[:measured])
    constants.named_reals("ALLOWANCE", expected.allowance[:measured])
    constants.named_entries("STRIDES", WINDOWS // PARTS)
    constants.named_reals("THRESHOLDS", expected.thresholds)
    return {
        "BLOCK": BLOCK,
        "PARTS": PARTS,
        "WINDOW_COUNT": len(WINDOWS),
        "WAITING_BLOCKS": -(-expected.waiting // BLOCK),
        "BLINDED": expected.blinded,
        "WHITENS": int(whitens),
        "HAS_ALLOWANCE": int(expected.allowance.any()),
        "CLIP": constants.precision.literal(CLIP),
    }
