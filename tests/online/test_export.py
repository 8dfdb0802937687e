"""The C controller, compiled and replayed against the Python one."""

import subprocess
from dataclasses import replace

import numpy as np
import pytest
from support import command, gentle_system, gentle_tube, problem, sample, sample_tube, slow, tube

from smpc import Controller
from tightening import Gaussian, InputError, VerificationError, design

STRICT = "-O1 -Wall -Wextra -Werror -pedantic"
SANITIZED = f"{STRICT} -g -fsanitize=address,undefined -fno-sanitize-recover=all"
SHORTCUT, SOLVED, FALLBACK, UNCOVERED, INFEASIBLE, REJECTED = range(6)
STUDIES = {
    "pressed": lambda: (problem("gaussian"), tube()),
    "huge noise": lambda: (problem("gaussian", true_noise=Gaussian(1e3)), tube()),
    "sensor": lambda: (sample("sensor"), sample_tube("sensor")),
    "preview": lambda: (sample("sine"), sample_tube("sine")),
    "rate limit": lambda: (sample("public/rate_limited_mass", S=1, u0=0.3), sample_tube("public/rate_limited_mass")),
    "forecast": lambda: (sample("office", soft=False, x_min=None), sample_tube("office")),
    "two inputs": lambda: (problem("quadruple_tank"), tube("quadruple_tank", method="auto")),
}


def build(folder, flags=STRICT):
    done = subprocess.run(["make", "-j2", "-C", folder, f"CFLAGS={flags}"], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


def replay(folder, measurements, *options):
    text = "".join(" ".join(map(repr, row)) + "\n" for row in np.asarray(measurements, dtype=float).tolist())
    done = subprocess.run([folder / "replay", *options], input=text, capture_output=True, text=True, check=False)
    assert done.returncode in (0, 3), done.stderr
    return np.array([line.split() for line in done.stdout.splitlines()], dtype=float)


@pytest.mark.filterwarnings("ignore:The noise")
@pytest.mark.parametrize("name", [*list(STUDIES)[:-1], slow("two inputs")])
def test_c_gives_pythons_inputs_and_keeps_z_inside(name, tmp_path):
    study, found = STUDIES[name]()
    study, system = replace(study, runs=2), found.system
    result = study.simulate(controller := study.controller(found))
    controller.export(tmp_path, x_ref=study.reference, d=study.d)
    build(tmp_path, SANITIZED if name == "sensor" else STRICT)
    for run in range(2):
        measurements = result.x[run, :-1] if result.y is None else result.y[run]
        u, status, _, z = np.split(replay(tmp_path, measurements, "-v"), system.m + np.arange(3), axis=1)
        assert (np.abs(u - result.u[run]) <= 1e-4 * (system.u_max - system.u_min)).all()
        assert status.max() <= SOLVED
        assert all(found.tightened(k).contains(point) for k, point in enumerate(z, start=1))


def test_bad_measurements_and_starts_change_nothing(tmp_path):
    Controller(gentle_tube(), x_ref=[9, 9.9]).export(tmp_path)
    build(tmp_path, SANITIZED)
    good = [[1, 1], [1.2, 1.5], [1.4, 2.2]]
    mixed = replay(tmp_path, [[0, 11], [np.nan, 0], *good[:2], [0, np.inf], [1e300, 0], good[2]], "-v")
    assert mixed[[0, 1, 4, 5], 1].tolist() == [INFEASIBLE, REJECTED, REJECTED, REJECTED]
    np.testing.assert_array_equal(mixed[[2, 3, 6]], replay(tmp_path, good, "-v"))
    assert mixed[4, 0] == mixed[3, 0]
    assert subprocess.run([tmp_path / "replay"], input=b"1 2 3\n", capture_output=True, check=False).returncode == 2


def test_past_the_iteration_limit_it_falls_back_and_past_the_mission_it_says_so(tmp_path):
    found = design(gentle_system(), 0.2, method="split", mission=20)
    Controller(found).export(tmp_path, x_ref=[[0, 0], [9, 9.9]])
    build(tmp_path, f"{STRICT} -DSMPC_MAX_ITERATIONS=3 -DSMPC_MAX_CORRECTIONS=0")
    rows = replay(tmp_path, np.ones((22, 2)) / 4, "-v")
    assert rows[:, 1].tolist() == [SHORTCUT] + [FALLBACK] * 19 + [UNCOVERED] * 2
    assert rows[:, 2].max() == 3 and found.tightened().contains(rows[:, 3:]).all()


def test_names_stay_in_comments(tmp_path):
    names = ["a */ int broken = ; /* ??/", "Höhe\\"]
    system = gentle_system(state_names=names, input_names=["*/\u202e#error {{ 7 * 7 }}"])
    Controller(design(system, facet_risks=0.1, method="split")).export(tmp_path)
    build(tmp_path)
    header = (tmp_path / "smpc.h").read_text("utf-8")
    assert all(text in header for text in ("Höhe", "int broken", "{{ 7 * 7 }}", "own probability", "KiB"))
    assert "Apache License" in (tmp_path / "osqp" / "LICENSE").read_text()
    symbols = subprocess.run(["nm", "-u", tmp_path / "libsmpc.a"], capture_output=True, text=True, check=True).stdout
    assert "osqp_solve" in symbols and "alloc" not in symbols


def test_what_cannot_be_exported_is_refused_by_name(tmp_path):
    with pytest.raises(InputError, match="soft"):
        Controller(gentle_tube(), soft=True).export(tmp_path)
    scheduled = Controller(gentle_tube())
    scheduled.step([0, 0], x_max=9)
    with pytest.raises(InputError, match="limits that change"):
        scheduled.export(tmp_path)
    with pytest.raises(VerificationError, match="--unverified"):
        Controller(tube(method="linear")).export(tmp_path)
    assert not list(tmp_path.iterdir())


def test_the_command_exports_a_saved_tube(write_problem, tmp_path):
    file, saved, out = write_problem(), tmp_path / "tube.json", tmp_path / "c"
    command("design", file, "--method", "linear", "-o", saved)
    assert command("export", file, "--tube", saved, "--out", out).returncode == 3
    assert command("export", file, "--tube", saved, "--out", out, "--unverified").returncode == 0
    assert "NOT VERIFIED" in (out / "smpc.h").read_text("utf-8")
    build(out)
    assert 0 < replay(out, [[0.0]]).item() <= 1
