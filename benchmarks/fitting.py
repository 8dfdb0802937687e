"""The time and memory of `smpc fit` against the length of a simulated log with two inputs and two outputs."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from measure import heading, row
from scipy.signal import lfilter

ROWS = [int(count) for count in sys.argv[1:]] or [1_000, 10_000, 100_000]


def write_log(path: Path, rows: int) -> None:
    """Each output has two lags, a dead time from one input, a slow drift and a noisy sensor."""
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(0, 100, (rows // 25 + 1, 2)), 25, axis=0)[:rows]

    def lag(signal: np.ndarray, steps: float, delay: int = 0) -> np.ndarray:
        pole = np.exp(-1 / steps)
        return lfilter([0] * (delay + 1) + [1 - pole], [1, -pole], signal)

    y = np.column_stack(
        [
            20 + lag(0.6 * lag(u[:, 0], 4) + 0.2 * lag(u[:, 1], 4, delay=5), 30),
            500 + lag(-2 * lag(u[:, 0], 6, delay=3) + 5 * lag(u[:, 1], 6), 15),
        ]
    )
    drift = np.column_stack([lag(rng.normal(size=rows), 50) for _ in range(2)])
    y += (drift + 0.1 * rng.normal(size=y.shape)) * [1, 10]
    table = np.column_stack([np.arange(rows), u, y])
    np.savetxt(path, table, fmt="%.7g", delimiter=",", header="time (s),u1,u2,y1,y2", comments="")


heading("rows", "orders", "fit", "seconds", "of them CPU", "peak MiB")
with tempfile.TemporaryDirectory() as folder:
    for rows in ROWS:
        write_log(Path(folder) / "log.csv", rows)
        command = [Path(sys.executable).with_name("smpc"), "fit", "log.csv", "--inputs", "u1,u2", "--outputs", "y1,y2"]
        started = time.perf_counter()
        with subprocess.Popen(
            [*command, "-o", "plant.toml", "--json"], cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        ) as process:
            answer = json.loads(process.stdout.read())
            usage = os.wait4(process.pid, 0)[2]
        seconds, fits = time.perf_counter() - started, ", ".join(f"{100 * share:.0f} %" for share in answer["fit"])
        cpu, memory = usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024
        row(f"{rows:,}", answer["orders"], fits, f"{seconds:.0f}", f"{cpu:.0f}", f"{memory:.0f}")
