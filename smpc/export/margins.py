"""The constants of the integral action, and of the margin for constant errors of the model."""

import numpy as np

from smpc.export.constants import Constants, braced
from smpc.qp.nominal import Nominal

RESPONSE_BYTES = 40  # of an error_response on a 32-bit processor


def define_integral(constants: Constants, nominal: Nominal) -> dict[str, int]:
    """Returns the switches."""
    system, none = nominal.tube.system, np.zeros((0, 0))
    integral = system.error_model.integral
    takes_over = integral is not None and integral.first_mean is not None
    constants.named_sparse("LOAD_FEEDBACK", none if integral is None else integral.K)
    for name in ("first_mean", "first_error"):
        constants.named_sparse(name.upper(), getattr(integral, name) if takes_over else none)
    constants.named_reals("RESERVES", constants.precision.rounded_down(system.actuator.reserves))
    return {"HAS_INTEGRAL": int(integral is not None), "TAKES_OVER": int(takes_over)}


def define_margins(constants: Constants, nominal: Nominal) -> dict[str, int]:
    """Returns the sizes."""
    if (margins := nominal.margins) is None:
        return {"MARGIN_RESPONSES": 0, "MARGIN_LAGS": 0, "MOST_SIGNALS": 0}
    responses, entries = margins.margin.responses, []
    for number, (response, by_level) in enumerate(zip(responses, margins.by_level, strict=True)):
        name, (models, _, signals) = f"RESPONSE_{number}", response.mix.shape
        sizes = [len(response.inputs), models, signals, response.start.shape[1], len(response.steps)]
        tables = [constants.reals(f"{name}_{key.upper()}", getattr(response, key)) for key in ("mix", "steps", "start")]
        inputs, flags = (
            constants.entries(f"{name}_INPUTS", response.inputs),
            constants.flags(f"{name}_LEVELS", by_level),
        )
        entries.append(braced([*sizes, inputs, *tables, flags]))
    constants.define("error_response RESPONSES[]", braced(entries), RESPONSE_BYTES * len(entries))
    constants.named_reals("MARGIN_CONSTANT", margins.margin.constant)
    constants.named_reals("V_MIDDLE", margins.middle)
    constants.named_reals("U_OP", nominal.tube.system.u_op)
    return {
        "MARGIN_RESPONSES": len(responses),
        "MARGIN_LAGS": margins.margin.lags,
        "MARGIN_STAGES": margins.horizon + 1,
        "MOST_SIGNALS": max(response.mix.shape[2] for response in responses),
    }
