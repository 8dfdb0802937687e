"""What one method achieved on a problem."""

from dataclasses import dataclass
from typing import Any

from simulate.study.result import Result
from tightening import Tube
from tightening.tube.wording import facts as tube_facts


@dataclass(frozen=True, eq=False)
class Outcome:
    """`tightened_share` and `feasible_share` are the volumes of Z_∞ and of the feasible starts, as shares of X.

    If the method failed, `error` says why, and whatever it did not reach is None.
    """

    method: str
    tube: Tube | None = None
    result: Result | None = None
    tightened_share: float | None = None
    feasible_share: float | None = None
    design_seconds: float | None = None
    error: str | None = None
    unfit_rho: float | None = None
    advice: tuple[str, ...] = ()

    @property
    def rho(self) -> float | None:
        """ρ of the tube, also of one that did not fit in X."""
        return self.unfit_rho if self.tube is None else self.tube.rho

    @property
    def label(self) -> str:
        return self.tube.label if self.tube else self.method

    def facts(self) -> dict[str, Any]:
        facts = {
            "method": self.method,
            "design": self.tube and tube_facts(self.tube),
            "simulation": self.result and self.result.facts(),
            "tightened_share": self.tightened_share,
            "feasible_share": self.feasible_share,
            "design_seconds": self.design_seconds,
            "error": self.error,
        }
        return {key: value for key, value in facts.items() if value is not None}
