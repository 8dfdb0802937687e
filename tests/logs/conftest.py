import numpy as np
import pytest


@pytest.fixture
def write_log(tmp_path):
    """Write columns as CSV. A NaN becomes an empty cell."""

    def write(columns, name="log.csv"):
        cells = [[text(value) for value in column] for column in columns.values()]
        lines = [",".join(columns), *map(",".join, zip(*cells, strict=True))]
        (tmp_path / name).write_text("\n".join(lines) + "\n", "utf-8")
        return tmp_path / name

    def text(value):
        return value if isinstance(value, str) else "" if np.isnan(value) else f"{value:.12g}"

    return write
