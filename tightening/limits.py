"""Size limits. Work past one of them is refused before anything is built."""

import os
from pathlib import Path

STATES = 60
INPUTS = 20
FACETS = 1000
DEGREE = 12
STAGES = 20
GRAM_SIZE = 130
REGIONS = 256  # saturation regions of `alternating`, or vertices of `ellipsoid`
MISSION = 1_000_000
HORIZON = 1000
SAMPLES = 1_000_000
STEPS = 1_000_000
RUN_STEPS = 10_000_000_000
FILE_BYTES = 256 * 2**20
JOBS = 1024


def memory_budget() -> float:
    """The bytes that one piece of work may plan to use: half of the machine's, or of the container's."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf
        total = 8 * 2**30
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text())) / 2
    except (OSError, ValueError):
        return total / 2
