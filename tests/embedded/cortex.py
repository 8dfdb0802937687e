"""An export on a Cortex-M4: the memory that the tools report, and a closed loop under QEMU."""

import re
import subprocess
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tightening import System

BOARD = Path(__file__).parent / "c" / "board.c"
FLAGS = ["-Os", "-mcpu=cortex-m4", "-Wall", "-Wextra", "-pedantic", "-Werror"]
HARDWARE_FLOAT = ["-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
INSTRUCTIONS_PER_TICK = 40  # the board's timer runs at 25 MHz, and the emulator takes a nanosecond for each


class Memory(NamedTuple):
    flash: int
    ram: int
    stack: int


def output_of(*command: object, cwd: Path) -> str:
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True, check=False, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def macro(folder: Path, name: str) -> int:
    return int(re.findall(rf"#define SMPC_{name} (\d+)", (folder / "smpc.h").read_text("utf-8"))[0])


def stated_memory(folder: Path) -> Memory:
    return Memory(*(macro(folder, f"{name.upper()}_BYTES") for name in Memory._fields))


def build_library(folder: Path) -> Memory:
    """What `size` reports of the library, and the deepest chain of calls in the compiler's own graph."""
    flags = " ".join([*_flags(folder), "-Wdouble-promotion", "-fcallgraph-info=su"])
    tools = ["CC=arm-none-eabi-gcc", "AR=arm-none-eabi-ar"]
    output_of("make", "clean", "libsmpc.a", *tools, f"CFLAGS={flags}", cwd=folder)
    graph = (folder / "smpc.ci").read_text()
    frames = dict(re.findall(r'node: \{ title: "([^"]+)" label: "[^"]*?(\d+) bytes \(static\)', graph))
    calls = re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', graph)
    assert "dynamic" not in graph and "indirect" not in graph

    @cache
    def depth(name: str) -> int:
        return int(frames.get(name, 0)) + max((depth(called) for caller, called in calls if caller == name), default=0)

    return Memory(*_flash_and_ram(folder, "libsmpc.a"), max(map(depth, frames)))


def linked_memory(folder: Path) -> tuple[int, int]:
    """The flash and RAM of the whole library, with all that it takes from the C library and for its arithmetic."""
    linking = ["-nostartfiles", "--specs=nano.specs", "-Wl,-e,smpc_init"]
    output_of("arm-none-eabi-gcc", *_flags(folder), *linking, "smpc.o", "-lm", "-o", "linked.elf", cwd=folder)
    return _flash_and_ram(folder, "linked.elf")


def emulated_loop(folder: Path, system: System, x0: np.ndarray, noise: np.ndarray) -> list[np.ndarray]:
    """The inputs, the statuses and the instructions of each step, with the library that `build_library` made."""
    constants = {"A": system.A, "B": system.B, "START": x0, "PUSHES": noise + system.dynamics.drift}
    lines = [
        f"static const double {name}[] = {{{', '.join(map(repr, np.ravel(values).tolist()))}}};\n"
        for name, values in constants.items()
    ]
    (folder / "plant.h").write_text("".join(lines))
    linking = ["-nostartfiles", "-Wl,-e,boot,--section-start=.vectors=0", "libsmpc.a", "-lm"]
    output_of("arm-none-eabi-gcc", *_flags(folder), "-I.", BOARD, *linking, "-o", "board.elf", cwd=folder)
    board = ["-M", "mps2-an386", "-display", "none", "-monitor", "none", "-serial", "none", "-nic", "none"]
    printed = output_of(
        "qemu-system-arm", *board, "-semihosting", "-icount", "shift=0", "-kernel", "board.elf", cwd=folder
    )
    words = "".join(re.findall(r"\b[0-9a-f]{16}\b", printed))
    rows = np.frombuffer(bytes.fromhex(words), ">f8").reshape(len(noise), system.m + 2)
    return [rows[:, :-2], rows[:, -2], rows[:, -1] * INSTRUCTIONS_PER_TICK]


def _flags(folder: Path) -> list[str]:
    return FLAGS + HARDWARE_FLOAT * macro(folder, "SINGLE_PRECISION")


def _flash_and_ram(folder: Path, file: str) -> tuple[int, int]:
    text, data, zeroed = map(int, output_of("arm-none-eabi-size", file, cwd=folder).splitlines()[1].split()[:3])
    return text + data, data + zeroed
