"""The export on a Cortex-M4: its memory, and a closed loop under QEMU."""

import shutil

import numpy as np
import pytest
from accounts import small_tube
from embedded.building import SOLVED
from embedded.cortex import build_library, emulated_loop, linked_memory, stated_memory
from support import gentle_system, gentle_tube, problem, tube

from smpc import Controller
from tightening import design

pytestmark = pytest.mark.skipif(not shutil.which("arm-none-eabi-gcc"), reason="needs arm-none-eabi-gcc; see .ci/run")

RATE = {"du_min": -0.6, "du_max": 0.6, "dv_min": -0.3, "dv_max": 0.3}
CONTROLLERS = {
    "least": lambda: (Controller(small_tube("no feedback"), 2, watchdog=False), {}),
    "most": lambda: (Controller(small_tube("sensor"), 30, soft=True, borrow=True, preview=True), {"x_max": 3}),
    "rate limit": lambda: (Controller(design(gentle_system(**RATE), 0.2, method="split", mission=60), 10), {}),
}


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("name", CONTROLLERS)
def test_the_header_states_the_memory(name, single, tmp_path):
    controller, tables = CONTROLLERS[name]()
    controller.export(tmp_path, single=single, **tables)
    np.testing.assert_allclose(stated_memory(tmp_path), build_library(tmp_path), rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "flash", "ram"), [("gaussian", 48, 12), ("quadcopter", 160, 32)])
def test_the_examples_fit_a_microcontroller(name, flash, ram, tmp_path):
    problem(name).controller(tube(name, method="auto")).export(tmp_path)
    np.testing.assert_allclose(stated_memory(tmp_path), build_library(tmp_path), rtol=0.2)
    assert (np.array(linked_memory(tmp_path)) <= 1024 * np.array([flash, ram])).all()


@pytest.mark.slow
@pytest.mark.parametrize(("single", "within"), [(False, 1e-6), (True, 5e-3)])
def test_a_closed_loop_on_the_emulated_processor_is_pythons(single, within, tmp_path):
    controller, system = Controller(gentle_tube(), x_ref=[9, 9.9], borrow=True), gentle_tube().system
    controller.export(tmp_path, single=single)
    build_library(tmp_path)
    x, noise = np.zeros(2), system.noise.sample(np.random.default_rng(0), 100)
    inputs, statuses, instructions = emulated_loop(tmp_path, system, x, noise)
    for u, w in zip(inputs, noise, strict=True):
        np.testing.assert_allclose(u, expected := controller.step(x), atol=within)
        x = system.A @ x + system.B @ expected + w
    assert statuses.max() == SOLVED and instructions.min() > 1000
