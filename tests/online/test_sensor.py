import copy

import control
import numpy as np
import pytest
from oracles import allowed_share, hostile_share
from support import A, B, gentle_system, sample, sample_tube, slow

from simulate import closed_loop, compare
from smpc import Controller
from tightening import Gaussian, InputError, Polytope, Sensor, System, Tube, Uniform, design

FIRST = Sensor([[1, 0]], Gaussian(0.25))


@pytest.mark.parametrize("method", ["auto", slow("cascade")])
def test_the_true_error_keeps_the_risk_from_step_0(method, tmp_path):
    design(sample("sensor").system, 0.2, method=method).save(tmp_path / "tube.json")
    tube = Tube.load(tmp_path / "tube.json")
    assert tube.verified and (tube.delta[0] > 0).all()
    assert tube.rho <= (0.135 if method == "auto" else 0.3)
    assert hostile_share(tube, 50, 20_000) <= allowed_share(0.2, 20_000)
    assert tube.reachable_set().polygon().area > 0


def test_the_estimate_is_that_of_a_textbook_kalman_filter():
    tube = design(gentle_system(sensor=Sensor([[1, 0]], Gaussian(0.25, mean=3))), 0.2, method="split")
    controller, rng = Controller(tube, x_ref=[5, 5.5], x0=[1, -1]), np.random.default_rng(0)
    C, P, prior, x = np.array([[1.0, 0]]), np.eye(2), np.array([1.0, -1]), np.array([1.5, 0])
    for _ in range(500):
        gain = P @ C.T / (C @ P @ C.T + 0.25)
        P = A @ (P - gain @ C @ P) @ A.T + 0.1 * np.eye(2)
    np.testing.assert_allclose(tube.system.sensor.initial_covariance, P)
    for _ in range(40):
        y, z = C @ x + rng.normal(3, 0.5), controller.z
        u, estimate = controller.step(y), prior + gain @ (y - 3 - C @ prior)
        np.testing.assert_allclose(controller.estimate, estimate, atol=1e-9)
        np.testing.assert_allclose(u, np.clip(controller.plan.v[0] + tube.system.K @ (estimate - z), -1, 1), atol=1e-7)
        x, prior = A @ x + B @ u + rng.normal(0, 0.1**0.5, 2), A @ estimate + B @ u


def test_monte_carlo_carries_the_sensor_and_matches_stepping(tmp_path):
    study, tube = sample("sensor", runs=4000, steps=30), sample_tube("sensor")
    result = study.simulate(controller := study.controller(tube))
    result.save(tmp_path / "runs.npz")
    saved = np.load(tmp_path / "runs.npz")
    assert (saved["y"].shape, saved["x_hat"].shape) == ((4000, 30, 1), (4000, 30, 2))
    np.testing.assert_allclose(np.cov(result.x[:, 0].T), tube.system.sensor.initial_covariance, atol=0.05)
    assert np.std(result.y - result.x[:, :-1, :1]) == pytest.approx(0.5, rel=0.02)
    for y, u, estimate in zip(result.y[7], result.u[7], result.x_hat[7], strict=True):
        np.testing.assert_allclose([*controller.step(y), *controller.estimate], [*u, *estimate], atol=1e-6)


def test_a_very_uncertain_start_does_not_widen_the_final_tube():
    unsure = Sensor([[1, 0]], Uniform(-1, 1), L=[0.5, 0.3], initial_covariance=6)
    tube = design(gentle_system(sensor=unsure, u_min=-3, u_max=3), 0.2, method="split")
    result = closed_loop(Controller(tube, x_ref=[9, 9.9]), 0, 80, 200)
    assert (tube.delta[0] > 2 * tube.delta[-1]).all()
    assert result.z[:, -1, 1].max() == pytest.approx(10 - tube.delta[-1, 1], abs=0.01)
    assert hostile_share(tube, 40, 10_000) <= allowed_share(0.2, 10_000)


def test_a_baseline_keeps_its_row_with_the_reason():
    ellipsoid, linear = compare(sample("sensor", runs=10, steps=10), ["ellipsoid", "linear"]).outcomes
    assert "cannot cover a sensor" in ellipsoid.error
    assert linear.result.runs == 10


def test_limits_on_outputs_become_facets():
    states = gentle_system(states=None, sensor=Sensor([[1, 2]], Gaussian(1)), y_min=-3, y_max=4).states
    assert np.column_stack([states.H, states.h]).tolist() == [[1, 2, 4], [-1, -2, 3]]


def test_each_mistake_with_a_sensor_has_its_own_message():
    given = {"noise": Gaussian(0.1), "states": Polytope.box(-10, 10), "u_min": -1, "u_max": 1}
    with pytest.raises(InputError, match="not detectable"):
        System([[0.5, 0], [0, 1.1]], [1, 1], sensor=FIRST, **given)
    with pytest.raises(InputError, match="unstable with this L"):
        gentle_system(sensor=Sensor([[1, 0]], Gaussian(1), L=[-1, 0]))


@pytest.mark.parametrize(("bad", "message"), [([1, 2], "2 entries, but the sensor has 1"), ([np.nan], "NaN")])
def test_a_rejected_measurement_changes_nothing(bad, message):
    controller = Controller(sample_tube("sensor"), x_ref=[3, 3])
    controller.step([0.3])
    untouched = copy.deepcopy(controller)
    with pytest.raises(InputError, match=message):
        controller.step(bad)
    np.testing.assert_allclose(controller.step([1.0]), untouched.step([1.0]), atol=1e-9)
    np.testing.assert_array_equal(controller.estimate, untouched.estimate)


@pytest.mark.parametrize("sensor", [Sensor(noise=Gaussian(0.25)), None])
def test_a_block_closes_the_loop_under_default_labels(sensor, tmp_path):
    plant = control.ss(A, B, [[1, 0]] if sensor else np.eye(2), 0, True)
    system = System.from_state_space(
        plant,
        noise=Gaussian(0.1),
        sensor=sensor,
        states=Polytope.box(-10, 10),
        u_min=-1,
        u_max=1,
        du_min=-0.3,
        du_max=0.3,
    )
    design(system, 0.2, method="auto").save(tmp_path / "tube.json")
    block = Controller(Tube.load(tmp_path / "tube.json"), x_ref=[2, 2.2]).to_iosystem()
    loop = control.interconnect([plant, block], inplist=[], outlist=["y[0]", "u[0]"])
    y, u = control.input_output_response(loop, np.arange(80)).outputs
    assert y[-1] == pytest.approx(2, abs=0.01)
    assert np.abs(np.diff(u)).max() <= 0.3


@pytest.mark.parametrize(("names", "message"), [(["a.b", "c"], "dot"), (["u1", "c"], "two are called")])
def test_names_that_cannot_be_connected_are_refused_with_a_way_out(names, message):
    controller = Controller(design(gentle_system(state_names=names), 0.2, method="split"))
    with pytest.raises(InputError, match=message):
        controller.to_iosystem()
    assert controller.to_iosystem(inputs=["p", "q"]).input_labels == ["p", "q"]
    with pytest.raises(InputError, match="from_state_space"):
        System(control.ss(A, B, np.eye(2), 0, True))
