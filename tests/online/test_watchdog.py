import warnings
from functools import cache

import numpy as np
import pytest
from support import A, B, first_few, gentle_system, gentle_tube, slow

from simulate import closed_loop
from smpc import Controller
from smpc.expectations import BLOCK, FALSE_ALARMS
from smpc.watchdog import Watchdog
from tightening import Gamma, Gaussian, GuaranteeWarning, Samples, Sensor, StudentT, design

SIGMA = 0.1**0.5
NOISES = [Gaussian(0.1), Gamma(0.1, 1), StudentT(2.5, 0.14), Samples([[0, 0]] * 9 + [[1, -1]])]


def alarms(controller, noise, steps, measure=lambda x: x):
    """The steps at which the controller warns, with its words."""
    x, found = np.zeros(2), []
    for k in range(steps):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            x = A @ x + B @ controller.step(measure(x)) + noise(k)
        found += [(k, str(one.message)) for one in caught]
    return found


@cache
def unfed_tube(index):
    return design(gentle_system(noise=NOISES[index], K=[[0, 0]]), 0.3, method="split")


@pytest.mark.parametrize("noise", [0, slow(1), 2])
@pytest.mark.parametrize("onset", [0, 33, 257])
def test_a_bias_of_two_deviations_is_named_once_within_50_steps(noise, onset):
    tube, rng = unfed_tube(noise), np.random.default_rng(onset)
    bias = np.array([0, -2 * np.sqrt(tube.system.noise.covariance[1, 1])])
    ((step, message),) = alarms(
        Controller(tube), lambda k: tube.system.noise.sample(rng, 1)[0] + bias * (k >= onset), 400
    )
    assert onset < step <= onset + 50
    assert "noise on x2" in message and "bias of -0." in message


@pytest.mark.parametrize(("factor", "within"), [(4, 50), (2, 200), (1.6, 500)])
def test_a_wider_spread_is_caught(factor, within):
    rng = np.random.default_rng(0)
    ((step, message),) = alarms(Controller(gentle_tube()), lambda k: rng.normal(0, SIGMA, 2) * [factor, 1], 500)
    assert step <= within
    assert "noise on x1" in message and "spread" in message


@pytest.mark.parametrize("noise", first_few(1, NOISES))
def test_false_alarms_are_rarer_than_stated(noise):
    """Six million steps would give six alarms at the stated rate."""
    system, rng, runs = gentle_system(A=0 * A, noise=noise), np.random.default_rng(0), 10_000
    watchdog = Watchdog(system)
    for _ in range(round(6 / FALSE_ALARMS / runs / BLOCK)):
        errors = (system.noise.sample(rng, BLOCK * runs) - system.noise.mean).reshape(BLOCK, runs, 2)
        assert not watchdog.watch(errors, np.zeros((BLOCK, runs, 1)))
    assert any(watchdog.watch(errors + 9, np.zeros((BLOCK, runs, 1))) for _ in range(4))


@pytest.mark.parametrize(
    "sensor", [Sensor([[1, 0]], Gaussian(0.25)), Sensor([[1, 0]], Gaussian(0.25), [0.02, 0.02], 9)]
)
def test_a_sensor_is_watched_through_its_innovations(sensor):
    tube, rng = design(gentle_system(sensor=sensor, K=[[0, 0]]), 0.3, method="split"), np.random.default_rng(0)

    def run(noisier_from):
        controller = Controller(tube)
        measure = lambda x: x[:1] + rng.normal(0, 0.5 if controller.k < noisier_from else 3)  # noqa: E731
        return alarms(controller, lambda k: rng.normal(0, SIGMA, 2), 1500, measure)

    ((step, message),) = run(1400)
    assert 1400 < step <= 1450 and "innovation of y1" in message


def test_a_simulation_warns_too_unless_the_watchdog_is_off():
    loaded = Gaussian(0.1, mean=[0.7, 0])
    with pytest.warns(GuaranteeWarning, match="noise on x1") as caught:
        closed_loop(Controller(gentle_tube()), 0, 60, 1500, noise=loaded)
    assert len(caught) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        closed_loop(Controller(gentle_tube(), watchdog=False), 0, 60, 5, noise=loaded)
