"""The loop on a plant that differs from its model: no offset, the watchdog's allowance, and the true plant."""

import random
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import tclab
from support import A, B, first_few, gentle_system, gentle_tube, sample, sample_tube, scalar_system

from simulate import Problem, closed_loop
from simulate.study.saved import check_tube
from smpc import Controller
from tightening import Gaussian, GuaranteeWarning, InputError, Polytope, Sensor, System, Tube, Uncertainty, design


@pytest.mark.parametrize("room", [18, 21, 24])
@pytest.mark.parametrize("strength", [0.9, 1, 1.1])
@pytest.mark.slow
def test_the_lab_simulator_keeps_its_limit_and_meets_its_setpoints(room, strength, capsys):
    study, tube = sample("lab"), sample_tube("lab")
    assert tube.verified and tube.delta[-1, 0] <= 1.9
    random.seed(room)
    controller, lab = study.controller(tube), tclab.TCLabModel(synced=False)
    lab.update(0)
    lab.Ta, lab.P1, lab.P2, readings = room, 200 * strength, 100 * strength, []
    for setpoint in ([52, 40], [45, 38], [27, 26]):
        controller.x_ref = setpoint * 2
        for _ in range(150):
            readings.append([lab._T1, lab._T2])
            heats = controller.step([lab.T1, lab.T2])
            lab.Q1(heats[0]), lab.Q2(heats[1])
            lab.update(10 * controller.k)
            assert controller.covered
        assert setpoint[0] > 50 or np.abs(np.mean(readings[-30:], axis=0) - setpoint).max() <= 0.2
    assert 47 < np.max(readings) <= 50


@cache
def slow_lab():
    """The room changes by up to 1 K in three hours."""
    study = sample("lab")
    wrong = replace(study.system.uncertainty, drift=1e-4, constant=True)
    study = replace(study, system=study.system.revised(uncertainty=wrong))
    return study, study.design()


@pytest.mark.parametrize("room", [18, 21, 24])
@pytest.mark.parametrize("strength", [0.9, 1, 1.1])
@pytest.mark.slow
def test_the_lab_simulator_settles_near_its_limit_if_its_errors_are_slow(room, strength):
    study, tube = slow_lab()
    random.seed(room)
    controller, lab, temperatures = study.controller(tube), tclab.TCLabModel(synced=False), []
    lab.update(0)
    lab.Ta, lab.P1, lab.P2 = room, 200 * strength, 100 * strength
    for _ in range(250):
        temperatures.append(lab._T1)
        heats = controller.step([lab.T1, lab.T2])
        lab.Q1(heats[0]), lab.Q2(heats[1])
        lab.update(10 * controller.k)
        assert controller.covered
    assert np.mean(temperatures[-50:]) > 49.3 and max(temperatures) < 50.05
    assert np.mean(np.array(temperatures[-100:]) > 50) <= study.risk


@pytest.mark.slow
def test_a_saved_tube_with_a_chosen_filter_serves_its_file_and_no_other(tmp_path):
    study = sample("lab")
    sample_tube("lab").save(tmp_path / "tube.json")
    check_tube(study, tube := Tube.load(tmp_path / "tube.json"))
    stronger = replace(study.system.uncertainty, load=np.array([4.0]))
    with pytest.raises(InputError, match="load"):
        check_tube(replace(study, system=study.system.revised(uncertainty=stronger)), tube)


@pytest.mark.slow
def test_the_reactor_ends_with_no_offset():
    study = sample("public/reactor")
    result = study.simulate(study.controller(sample_tube("public/reactor")))
    np.testing.assert_allclose(result.x[:, -20:, [0, 2]].mean(axis=(0, 1)), study.system.x_op[[0, 2]], atol=2e-4)
    assert result.load[:, -20:].mean() == pytest.approx(0.005, rel=0.02) and result.max_violation == 0


@pytest.mark.parametrize("borrow", [False, True])
@pytest.mark.parametrize("sensor", [None, Sensor([[1, 0]], Gaussian(1e-6))])
@pytest.mark.parametrize("pole", first_few(1, [1.0, 0.8, 1.03]))
def test_a_steady_load_and_a_wrong_gain_leave_no_offset(pole, sensor, borrow):
    system = System(
        [[pole, 0.1], [0, 0.5]],
        [0, 1],
        noise=Gaussian(1e-6),
        sensor=sensor,
        uncertainty=Uncertainty(load=0.02, gain=0.01),
        states=Polytope.box(-9, 9),
        **{"u_min": -3, "u_max": 3, "v_min": -1.5, "v_max": 1.5},
    )
    tube = design(system, 0.1, method="split", mission=400)

    def offset(**options):
        controller = Controller(tube, 10, [1, 0], 0.1, x_ref=[1, 0], borrow=borrow, **options)
        return abs(closed_loop(controller, 0, 250, 20, load=0.02, gain=0.99).x[:, -50:, 0].mean() - 1)

    assert offset() < 1e-3 < 3e-3 < offset(offset_free=False)


def test_with_too_few_inputs_the_plant_goes_to_the_best_steady_state_that_it_has():
    push, weights = np.array([0.02, -0.01]), np.array([1.0, 4.0])
    system = gentle_system(noise=Gaussian(1e-8), uncertainty=Uncertainty(load=1, G=push))
    controller, x = Controller(design(system, 0.2, method="split"), Q=weights, x_ref=[2, 1], borrow=True), np.zeros(2)
    for _ in range(400):
        x = A @ x + B @ controller.step(x) + push
    line, point = np.linalg.solve(np.eye(2) - A, B[:, 0]), np.linalg.solve(np.eye(2) - A, push)
    np.testing.assert_allclose(
        x, point + line * (line * weights @ ([2, 1] - point)) / (line * weights @ line), atol=1e-4
    )
    assert controller.load == pytest.approx(1) and Controller(gentle_tube()).load is None


@pytest.mark.parametrize("sensor", [None, Sensor([[1, 0]], Gaussian(0.01))])
@pytest.mark.slow
def test_the_watchdog_allows_what_was_stated_and_no_more(sensor):
    stated = Uncertainty(load=0.05, G=[1, 0], sensor_bias=sensor and 0.1)
    controller = Controller(
        design(gentle_system(noise=Gaussian(1e-4), K=[[0, 0]], sensor=sensor, uncertainty=stated), 0.2, method="split")
    )
    swings = 0.05 * np.sign(np.sin(np.arange(600) / 9))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for load in (0.05, swings):
            closed_loop(controller, 0, 600, 8, load=load, sensor_bias=sensor and -0.1)
    with pytest.warns(GuaranteeWarning) as caught:
        closed_loop(controller, 0, 600, 8, load=0.15)
    messages = " ".join(str(one.message) for one in caught)
    assert "the stated uncertainty explains at most" in messages and "simulated load is beyond" in messages


def test_a_load_of_a_third_of_a_deviation_is_noticed():
    with pytest.warns(GuaranteeWarning, match="noise on x2"):
        closed_loop(Controller(gentle_tube()), 0, 1500, 1, noise=Gaussian(0.1, mean=[0, 0.3 * 0.1**0.5]))


def test_runs_are_drawn_across_the_stated_set_with_its_extremes():
    stated = Uncertainty(load=0.1, gain=0.2, models=[(0.45, None), (0.52, None)])
    system = scalar_system(0.5, K=0, noise=Gaussian(1e-14), uncertainty=stated)
    result = closed_loop(Controller(design(system, 0.1, method="split", mission=20), x_ref=1.5), -3, 12, 200)
    fits = [
        np.linalg.lstsq(np.column_stack([x[:-1], u, 1 + 0 * u]), x[1:])[0][:, 0]
        for x, u in zip(result.x, result.u, strict=True)
    ]
    np.testing.assert_allclose(
        [np.min(fits, axis=0), np.max(fits, axis=0)], [[0.45, 0.8, -0.1], [0.52, 1.2, 0.1]], atol=1e-3
    )
    assert (np.abs(np.array(fits)[:, 2]) < 0.05).sum() > 20 and result.max_violation == 0


def test_corner_models_leave_a_run_uncovered_once_z_has_left_its_limits():
    def is_covered_later(**changes):
        system = scalar_system(0.5, K=0, noise=Gaussian(1e-4), states=Polytope.box(-5, 5), **changes)
        controller, x = Controller(design(system, 0.1, method="split", mission=50), soft=True), np.array([7.0])
        for _ in range(5):
            x = 0.5 * x + controller.step(x)
        return controller.covered, closed_loop(controller, 7, 5, 2).uncovered_by_step[-1]

    assert is_covered_later(uncertainty=Uncertainty(load=0.1)) == (True, 0)
    assert is_covered_later(uncertainty=Uncertainty(models=[(0.52, None)])) == (False, 1)


def test_the_files_true_plant_is_the_one_that_runs(write_problem):
    path = write_problem(
        ("A = 0.8", "continuous = true\ndt = 0.5\nA = -1"),
        ("covariance = 0.1", 'covariance = 1e-16\n[uncertainty]\nload = 0.3\ngain = "10%"\nmodels = [{ A = -1.1 }]'),
        ("x0 = 0", "x0 = 1\nA = -1.1\ngain = 1.05\nload = [0.1, -0.2]"),
        ("[mpc]", '[tube]\nmethod = "split"\nmission = 20\n[mpc]'),
        ("B = 1", "B = 1\nK = 0"),
    )
    study = Problem.load(path)
    result = study.simulate(study.controller(study.design()))
    x, u, a = result.x[0, :, 0], result.u[0, :, 0], np.exp(-0.55)
    loads = (1 - np.exp(-0.5)) * np.append(0.1, np.full(19, -0.2))
    np.testing.assert_allclose(x[1:], a * x[:-1] + (1 - a) / 1.1 * 1.05 * u + loads, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sensor_bias": 1}, "no sensor"),
        ({"plant": np.eye(2)}, "a pair"),
        ({"plant": lambda x, u: [1, 2, 3]}, "2 number"),
        ({"load": [[1, 2]], "gain": [1, 2]}, "load|gain"),
    ],
)
def test_a_bad_true_plant_is_named(options, message):
    with pytest.raises(InputError, match=message):
        closed_loop(Controller(gentle_tube()), 0, 2, 2, **options)
