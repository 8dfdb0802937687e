"""Running the command as a user would, and printing Markdown tables."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

EXAMPLES = Path(__file__).parent.parent / "examples"


def measured(action: str, file: Path, *options: str) -> tuple[dict[str, Any], float, float]:
    """The JSON answer, the seconds and the peak MiB of a whole `smpc` process."""
    command = [str(Path(sys.executable).with_name("smpc")), action, str(file), "--json", *options]
    started = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        answer = process.stdout.read()
        usage = os.wait4(process.pid, 0)[2]
    return json.loads(answer), time.perf_counter() - started, usage.ru_maxrss / 1024


def heading(*cells: str) -> None:
    print()
    row(*cells)
    print("|" + "---|" * len(cells))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
