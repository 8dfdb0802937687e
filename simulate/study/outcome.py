"""What one method achieved on a problem."""

from dataclasses import dataclass
from typing import Any

from simulate.study.result import Result
from tightening import Tube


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
    _rho: float | None = None
    _advice: tuple[str, ...] = ()

    @property
    def rho(self) -> float | None:
        """ρ of the tube, also of one that did not fit in X."""
        return self._rho if self.tube is None else self.tube.rho

    @property
    def _label(self) -> str:
        return self.tube._label if self.tube else self.method

    def _facts(self) -> dict[str, Any]:
        facts = {
            "method": self.method,
            "design": self.tube and self.tube._facts(),
            "simulation": self.result and self.result._facts(),
            "tightened_share": self.tightened_share,
            "feasible_share": self.feasible_share,
            "design_seconds": self.design_seconds,
            "error": self.error,
        }
        return {key: value for key, value in facts.items() if value is not None}
