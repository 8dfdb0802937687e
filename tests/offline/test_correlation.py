"""The warning about a log whose rows are correlated in time."""

import re
import warnings

import numpy as np
import pytest
from scipy.signal import lfilter
from support import scalar_system

from tightening import GuaranteeWarning, Polytope, Samples, System, Uncertainty, design

WHITE = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "cauchy": lambda rng, shape: rng.standard_cauchy(shape),
    "rare spikes": lambda rng, shape: 1.0 * (rng.random(shape) < 0.01),
    "constant": lambda rng, shape: np.full(shape, 0.1),
}


def coloured(share, rows, seed=0):
    return lfilter([1], [1, -share], np.random.default_rng(seed).normal(size=rows))


def warns(log):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        Samples(log)
    return bool(caught)


@pytest.mark.parametrize("kind", WHITE)
@pytest.mark.parametrize("shape", [(10, 1), (40, 3), (600, 2)])
def test_white_logs_do_not_warn(kind, shape):
    rng = np.random.default_rng(1)
    assert not any(warns(WHITE[kind](rng, shape)) for _ in range(100))


@pytest.mark.parametrize(("share", "rows"), [(0.8, 300), (-0.8, 300), (0.999, 300), (0.2, 3000)])
@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_correlated_logs_warn_in_any_unit(share, rows, unit):
    assert all(warns(unit * (coloured(share, rows, seed) + 100)) for seed in range(20))


def test_the_warning_names_the_column_and_shuffling_ends_it():
    log = np.column_stack([coloured(0, 2000), coloured(0.8, 2000, seed=1)])
    with pytest.warns(GuaranteeWarning, match="correlated in time: in column 2"):
        Samples(log)
    assert not warns(np.random.default_rng(0).permutation(log))


def outside(tube, errors):
    return (np.outer(errors, tube.system.states.H[:, 0]) > tube.delta[-1]).any(axis=1).mean()


def test_the_earlier_noise_as_a_state_restores_the_guarantee():
    log, errors = 0.1 * coloured(0.8, 500), lfilter([1], [1, -0.7], 0.1 * coloured(0.8, 50_000, seed=1))
    with pytest.warns(GuaranteeWarning) as caught:
        ignoring = design(scalar_system(0.7, K=0, noise=Samples(log)), 0.05, method="split")
    share = float(re.search(r"the row less (\S+) times the row before", str(caught[0].message))[1])
    new = log[1:] - share * log[:-1]
    assert not warns(new)
    noise, states = Samples(new).through([1, 1]), Polytope.box([-10, -np.inf], [10, np.inf])
    system = System([[0.7, share], [0, share]], [1, 0], K=[0, 0], noise=noise, states=states, u_min=-1, u_max=1)
    assert outside(design(system, 0.05, method="split"), errors) <= 0.05 < outside(ignoring, errors)


def test_the_slow_part_as_a_load_restores_the_guarantee():
    slow, rest = 0.3 * np.sin(np.arange(20_000) / 30), 0.1 * coloured(0, 20_000)
    assert warns((slow + rest)[:500])
    assert not warns(rest[:500])
    system = scalar_system(0.7, K=0, noise=Samples(rest[:500]), uncertainty=Uncertainty(load=0.3))
    assert outside(design(system, 0.05, method="split"), lfilter([1], [1, -0.7], slow + rest)) <= 0.05
