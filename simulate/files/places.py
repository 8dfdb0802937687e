"""Where in its file each row of a table stands, for messages."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Places:
    """Row i is `word` number `numbers[i]`: a line of a text, a row of an array, or a column of a table on its side."""

    path: Path
    numbers: Sequence[int]
    word: str = "line"

    def row(self, i: int) -> str:
        return f"{self.word} {self.numbers[i]}"

    def of(self, i: int) -> str:
        return f"{self.path}, {self.row(i)}"

    def cell(self, i: int, j: int) -> str:
        return f"{self.of(i)}, {'row' if self.word == 'column' else 'column'} {j + 1}"
