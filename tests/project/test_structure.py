"""The import directions, and what the light paths may load."""

import ast
import subprocess
import sys

import pytest
from support import ROOT, scalar_tube

HEAVY = {"cvxpy", "sympy", "shapely", "matplotlib", "control", "dask", "joblib", "clarabel", "scipy.stats"}
SHARED = ("arrays", "errors", "limits", "model", "rational")
ALLOWED = {
    "tightening": ["tightening."],
    "tightening/proof": [f"tightening.{name}" for name in (*SHARED, "noise", "proof")],
    "smpc": [
        "smpc.",
        *(
            f"tightening.{name}"
            for name in (*SHARED, "Tube", "System", "InputError", "InfeasibleError", "GuaranteeWarning")
        ),
    ],
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("folder", ALLOWED)
def test_imports_run_one_way(folder):
    names = {name for path in (ROOT / folder).rglob("*.py") for name in imported(path)}
    ours = {name for name in names if name.split(".")[0] in ("tightening", "smpc", "simulate")}
    assert ours
    assert {name for name in ours if not name.startswith(tuple(ALLOWED[folder]))} == set()


@pytest.mark.parametrize("solver", ["clarabel", "cvxpy", "osqp"])
def test_a_solver_is_imported_only_by_its_adaptor(solver):
    sources = [path for package in ("tightening", "smpc", "simulate") for path in (ROOT / package).rglob("*.py")]
    assert [path.stem for path in sources if solver in {name.split(".")[0] for name in imported(path)}] == [
        f"{solver}_solver"
    ]


@pytest.mark.parametrize(
    "script",
    [
        "from tightening import Tube; from smpc import Controller; Controller(Tube.load('tube.json')).step([1.0])",
        "from simulate.cli import app; app(['--help'], standalone_mode=False)",
        "from simulate.cli import app; assert not app(['verify', 'tube.json'], standalone_mode=False)",
    ],
)
def test_light_paths_load_no_heavy_module_and_no_sdp_solver(script, tmp_path):
    scalar_tube().save(tmp_path / "tube.json")
    code = f"{script}; import sys; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert HEAVY & set(loaded.stdout.splitlines()[-1].split()) == set()
