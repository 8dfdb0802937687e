"""Every field of a split tube's file matters to its proof."""

import json
from functools import cache

import numpy as np
import pytest
from flint import arb, ctx
from hypothesis import given
from hypothesis import strategies as st
from support import gentle_system, scalar_system

from tightening import Gaussian, InputError, Laplace, Sensor, StudentT, Tube, Uniform, VerificationError, design
from tightening.proof.split.general import GeneralLaws
from tightening.proof.split.signals import Signals
from tightening.proof.split.terms import term_of
from tightening.tube.file import encode

PROOF = ("certificates", 0)
LAST = (*PROOF, "steps", -1)
UNSTABLE = {"K": -0.6, "v_min": -0.7, "v_max": 0.7}
DESIGNS = {
    "contraction": (gentle_system, {}, None),
    "exit": (lambda **changes: scalar_system(1.1, **changes), UNSTABLE | {"noise": Gaussian(0.012)}, 500),
    "bounded": (lambda **changes: scalar_system(1.1, **changes), UNSTABLE | {"noise": Uniform(-0.24, 0.24)}, None),
    "series": (gentle_system, {"noise": Laplace(0.2)}, None),
    "moments": (gentle_system, {"noise": StudentT(11, 0.25)}, 60),
    "sensor": (gentle_system, {"sensor": Sensor([[1, 0]], Gaussian(0.25), initial_covariance=1)}, None),
    "rate": (gentle_system, {"du_min": -0.4, "du_max": 0.4, "dv_min": -0.2, "dv_max": 0.2}, 100),
}


def times(factor):
    return lambda value: (factor * np.array(value)).tolist()


def to(value):
    return lambda _: value


EVERY = {
    "last row": (("delta", -1), times(0.999)),
    "early row": (("delta", 1), times(0.99)),
    "cut short": (("delta",), lambda rows: rows[:3]),
    "last bounds": ((*LAST, "bounds"), times(0.98)),
    "early bounds": ((*PROOF, "steps", 2, "bounds"), times(0.9)),
    "A": (("A",), times(1.01)),
    "B": (("B",), times(0.95)),
    "K": (("K",), times(0.95)),
    "H": (("H",), times(1.02)),
    "risk": (("risk",), times(0.98)),
    "rho": (("rho",), times(0.9)),
    "method": (("method",), to("linear")),
    "another method": (("method",), to("cascade")),
    "degree": (("degree",), lambda degree: degree + 2),
    "u_max": (("u_max",), times(0.8)),
    "v_min": (("v_min",), times(1.4)),
    "dropped step": ((*PROOF, "steps"), lambda steps: steps[:2] + steps[3:]),
    "no steps": ((*PROOF, "steps"), to([])),
    "no envelope": ((*PROOF, "envelope"), to(None)),
    "envelope": ((*PROOF, "envelope", "covariance"), times(0.99)),
    "decay": ((*PROOF, "envelope", "decay"), times(0.9)),
    "growth": ((*PROOF, "envelope", "decay"), to(1.1)),
    "odd degree": ((*PROOF, "degree"), to(3)),
}
OWN = {
    "contraction": {
        "noise": (("noise", "covariance"), times(1.01)),
        "no contraction": ((*PROOF, "contraction"), to(None)),
        "P": ((*PROOF, "contraction", "P", 0, 0), times(3)),
        "lopsided P": ((*PROOF, "contraction", "P", 0, 1), times(1.0001)),
        "negative P": ((*PROOF, "contraction", "P"), times(-1)),
        "rate": ((*PROOF, "contraction", "rate"), times(0.95)),
        "rate of one": ((*PROOF, "contraction", "rate"), to(1)),
        "multiplier": ((*PROOF, "contraction", "multipliers"), times(0.01)),
        "small allowance": ((*LAST, "allowance"), times(0.1)),
        "large allowance": ((*LAST, "allowance"), times(10)),
        "no allowance": ((*LAST, "allowance"), to(0)),
        "negative allowance": ((*LAST, "allowance"), times(-1)),
        "no pairs": ((*PROOF, "pairs"), to([])),
        "a cycle": ((*PROOF, "pairs"), lambda pairs: pairs + pairs[:1]),
        "a missing facet": ((*PROOF, "pairs"), lambda pairs: [*pairs, [0, -1]]),
    },
    "exit": {"longer": (("mission",), to(600)), "for ever": (("mission",), to(None))},
    "bounded": {"wider": (("noise",), to({"kind": "uniform", "low": [-0.24], "high": [0.27]}))},
    "series": {
        "scale": (("noise", "scale"), times(1.02)),
        "no series for t": (("noise",), to({"kind": "student_t", "dof": [90, 90], "scale": [0.01, 0.01]})),
        "period": ((*LAST, "hints", 0, "half_period"), times(0.05)),
        "smoothing": ((*LAST, "hints", 0, "smoothing"), times(30)),
        "no smoothing": ((*LAST, "hints", 0, "smoothing"), to(0)),
        "few terms": ((*LAST, "hints", 0, "terms"), to(2)),
        "endless terms": ((*LAST, "hints", 0, "terms"), to(10**9)),
        "guard's nodes": ((*LAST, "hints", -1), lambda nodes: [*nodes[1:], 9.0]),
        "dropped hint": ((*LAST, "hints"), lambda hints: hints[:-1]),
    },
    "moments": {
        "missing moments": (("noise", "dof"), times(0.8)),
        "nodes": ((*LAST, "hints", 0), times(0.5)),
        "too many nodes": ((*LAST, "hints", 0), lambda nodes: nodes * 2),
        "no nodes": ((*LAST, "hints", 0), to([])),
    },
    "sensor": {
        "row 0": (("delta", 0), times(0.99)),
        "L": (("L",), times(0.8)),
        "C": (("sensor", "C"), times(0.9)),
        "sensor noise": (("sensor", "noise", "covariance"), times(1.1)),
        "start": (("sensor", "initial_covariance"), times(1.05)),
    },
    "rate": {"du_max": (("du_max",), times(0.9)), "dv_min": (("dv_min",), times(1.2))},
}


@cache
def saved(name):
    build, changes, mission = DESIGNS[name]
    return encode(design(build(**changes), 0.2, method="split", mission=mission))


def altered(name, path, change, folder):
    document = place = json.loads(saved(name))
    for parent in path[:-1]:
        place = place[parent]
    place[path[-1]] = change(place.get(path[-1]) if isinstance(place, dict) else place[path[-1]])
    (folder / "tube.json").write_text(json.dumps(document))
    return folder / "tube.json"


@pytest.mark.parametrize("name", DESIGNS)
def test_a_saved_split_tube_comes_back_whole(name, tmp_path):
    (tmp_path / "tube.json").write_bytes(saved(name))
    assert encode(Tube.load(tmp_path / "tube.json")) == saved(name)


@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, kind) for name in ("contraction", "exit", "series") for kind in EVERY]
    + [(name, kind) for name in OWN for kind in OWN[name]],
)
def test_damage_is_found(name, kind, tmp_path):
    with pytest.raises(VerificationError):
        Tube.load(altered(name, *(EVERY | OWN[name])[kind], tmp_path))


def test_a_contraction_cannot_be_stretched_over_a_rate_limit(tmp_path):
    with pytest.raises(VerificationError, match="rate limit"):
        contraction = json.loads(saved("contraction"))["certificates"][0]["contraction"]
        Tube.load(altered("rate", (*PROOF, "contraction"), to(contraction), tmp_path))


def test_a_number_that_is_not_finite_is_damage(tmp_path):
    with pytest.raises(InputError, match="damaged at certificates"):
        Tube.load(altered("contraction", (*LAST, "allowance"), to(float("nan")), tmp_path))


@given(st.lists(st.integers(-8, 8), min_size=0, max_size=5), st.integers(-7, 8))
def test_the_polynomial_through_any_nodes_is_above_the_indicator(nodes, place):
    signals, x = Signals(gentle_system(noise=Laplace(1)).error_model), place + 0.5
    laws = GeneralLaws(signals, [term_of(signals.sources[0].noise, 12)], [])
    with ctx.workprec(192):
        polynomial = laws._majorant(arb(x), (-9.0, *map(float, nodes)))
        assert all(polynomial(arb(y)) >= (y >= x) - 1e-15 for y in np.arange(-12, 12, 1 / 16).tolist())
