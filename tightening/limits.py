"""Size limits. Work past one of them is refused before anything is built."""

import os
from pathlib import Path

STATES = 60
INPUTS = 20
FACETS = 1000
COMPONENTS = 1000  # of a noise
DEGREE = 12
MOMENTS = 24  # the highest that a split certificate may use
STAGES = 20
GRAM_SIZE = 130
LARGEST_GRAM = 4 * GRAM_SIZE  # in a tube file: `alternating` proves its supports one degree up
SPLIT_STEPS = 4096  # that a split certificate treats one by one
SERIES_TERMS = 4096
PROOF_WORK = 10**8  # products of balls in a split certificate's series or moments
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
