"""What a table of [simulation] stands for, and which of a file's columns go to which of its signals."""

import re
import warnings
from dataclasses import dataclass, replace
from typing import Self

from simulate.files.columns import Columns, Expected, bare, mentions
from tightening import InputError
from tightening.common.arrays import Array

# The words by which a heading such as "air_min" says which table it is meant for.
ROLES = {
    "min": {"min", "minimum", "lower", "low", "lo", "lb"},
    "max": {"max", "maximum", "upper", "high", "hi", "ub"},
    "ref": {"ref", "reference", "setpoint", "set", "sp", "target"},
    "price": {"price", "tariff", "cost"},
}
NEUTRAL_WORDS = {"x", "y", "limit", "bound", "point"}


@dataclass(frozen=True)
class Signals:
    """A table has `width` columns, which a header may mark with `names`.

    A signal that has no column keeps its value in `fallbacks`, and so does a blank cell if the table `is_limit`.
    There is one array of them for each width that the table may have.
    """

    width: int | None
    names: tuple[str, ...] = ()
    fallbacks: tuple[Array, ...] = ()
    is_limit: bool = False

    @classmethod
    def named(cls, names: tuple[str, ...], fallback: Array, *, is_limit: bool = False) -> Self:
        return cls(len(names), names, (fallback,), is_limit)

    @property
    def expected(self) -> Expected:
        return Expected(self.width, self.names, noise=False)

    def named_in(self, heading: str) -> int | None:
        """The signal that a heading mentions. "air_flow_min" is for air_flow, even if there is an air."""
        found = [i for i, name in enumerate(self.names) if mentions(heading, name)]
        longest = max(found, key=lambda i: len(self.names[i]), default=None)
        is_clear = longest is not None and all(mentions(self.names[longest], self.names[i]) for i in found)
        return longest if is_clear else None

    def columns_for(self, columns: Columns, key: str) -> list[int]:
        """The columns to read if the user chose none: one for each signal in order, or fewer that are named."""
        role, count = key.rpartition(".")[2].rpartition("_")[2], len(self.names)
        meant = {j: self._meant_for(columns.name(j), role) for j in columns.numeric}
        claims = [[j for j in meant if meant[j] == i] for i in range(count)]
        # Where "air" and "air_min" both stand, x_min means the second.
        claims = [
            [j for j in rivals if _words(columns.name(j)) & ROLES.get(role, set())] or rivals for rivals in claims
        ]
        if rivals := next((rivals for rivals in claims if len(rivals) > 1), None):
            raise InputError(
                f"In {columns.path}, {' and '.join(map(columns.title, rivals))} are named for the same signal. "
                f'Choose one: {{ file = "...", columns = [{rivals[0] + 1}] }}.'
            )
        named = [rivals[0] for rivals in claims if rivals]
        if named and len(named) == count:
            return named
        others = [j for j in columns.numeric if j not in named]
        foreign = [j for j in others if self._is_for_another(columns.name(j), role)]
        rest = replace(columns, numeric=[j for j in columns.numeric if j not in foreign])
        if not named:
            chosen = columns.chosen(None, self.expected)
            if mistaken := [j for j in chosen if j in foreign]:
                warnings.warn(
                    f"In {columns.path}, {columns.title(mistaken[0])} was read as {key}, although its name suggests "
                    "another table. Set columns to say which are meant.",
                    stacklevel=2,
                )
            return chosen
        if (everyone := rest.named(self.names)) and not set(everyone) & set(foreign):
            return everyone
        if foreign or len(rest.numeric) != count or any(rest.numeric.index(j) != meant[j] for j in named):
            return named
        unnamed = next(j for j in rest.numeric if j not in named)
        warnings.warn(
            f"In {columns.path}, {columns.title(unnamed)} was read as {self.names[rest.numeric.index(unnamed)]} "
            "because of its place, although only other columns are named for a signal. Set columns to say which "
            "are meant.",
            stacklevel=2,
        )
        return rest.numeric

    def targets(self, headings: list[str]) -> list[int] | None:
        """The signal that each column is for: by their order if there are enough of them, else by their names."""
        if self.width in (None, len(headings)):
            return list(range(len(headings)))
        found = [i for i in map(self.named_in, headings) if i is not None]
        return found if len(set(found)) == len(headings) else None

    def _meant_for(self, heading: str, role: str) -> int | None:
        """The signal whose name is all that the heading says, beside the table's role."""
        if (i := self.named_in(heading)) is None:
            return None
        return i if _words(heading) <= _words(self.names[i]) | ROLES.get(role, set()) | NEUTRAL_WORDS else None

    def _is_for_another(self, heading: str, role: str) -> bool:
        return any(self._meant_for(heading, other) is not None for other in ROLES if other != role)


def _words(heading: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", bare(heading)))
