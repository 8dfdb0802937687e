import matplotlib
import pytest
from hypothesis import settings
from support import ONE_STATE

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture
def write_problem(tmp_path):
    """Write the one-state problem, or another text, with some replacements."""

    def write(*replacements, text=ONE_STATE):
        for old, new in replacements:
            assert old in text
            text = text.replace(old, new, 1)
        path = tmp_path / "problem.toml"
        path.write_text(text, encoding="utf-8")
        return path

    return write
