"""The ways round a solve must give what a solve gives."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import nnls

from smpc.ranges import Ranges
from smpc.solving.crowd import Crowd
from smpc.solving.daqp_solver import Daqp
from smpc.solving.laws import shortest_steps
from smpc.solving.recurring import RecurringLaws
from tightening.model.actuator import Actuator


def shortest_step(rows, slack):
    """Lawson and Hanson's least-distance program."""
    columns, target = np.column_stack([rows, slack]).T, -np.eye(rows.shape[1] + 1)[-1]
    residual = columns @ nnls(columns, target)[0] - target
    return -residual[:-1] / residual[-1]


def family(seed):
    """A solver, and slacks that are affine in three parameters and always leave a plan."""
    rng = np.random.default_rng(seed)
    solver = Daqp(rng.standard_normal((30, 6)))
    return solver, solver.rows @ rng.standard_normal((6, 3)), rng.uniform(0.1, 1, 30), rng


@pytest.mark.parametrize("seed", range(5))
def test_a_recurring_law_answers_only_with_the_optimum(seed):
    solver, slopes, spare, rng = family(seed)
    laws, answered = RecurringLaws(solver, np.vstack([solver.rows, -np.eye(6)]), 1e6), 0
    for parameters in 1 + np.cumsum(0.03 * rng.standard_normal((300, 3)), axis=0):
        slack = slopes @ parameters + spare
        if (found := laws.attempt(np.append(slack, np.zeros(6)))) is None:
            solver.solve(slack)
            laws.learn()
        else:
            answered += 1
            np.testing.assert_allclose(found[30:], shortest_step(solver.rows, slack), atol=1e-8)
    assert 150 < answered < 295


def test_a_recurring_law_leaves_a_step_that_rounding_would_drown():
    solver = Daqp(np.array([[1.0]]))
    laws = RecurringLaws(solver, np.array([[1.0], [-1]]), 1e6)
    for _ in range(2):
        solver.solve(np.array([-1.0]))
        laws.learn()
    assert laws.attempt(np.array([-2.0, 0])).tolist() == [0, -2]
    assert laws.attempt(np.array([-1e7, 0])) is None


def test_rows_that_depend_on_each_other_give_no_law_and_no_error():
    solver = SimpleNamespace(rows=np.ones((2, 1)), active=np.arange(2), kept_its_active_set=True)
    laws = RecurringLaws(solver, np.array([[1.0], [1], [-1]]), 1e6)
    laws.learn()
    assert laws.attempt(np.array([-1.0, -1, 0])) is None


@pytest.mark.parametrize("seed", range(5))
def test_every_run_of_a_crowd_gets_its_own_optimum(seed):
    solver, slopes, spare, rng = family(seed)
    parameters = np.column_stack([rng.normal([2, -1, 0], 0.4, (200, 3)), np.ones(200)])
    crowd, matrix = Crowd(parameters), np.column_stack([slopes, spare])
    steps, solved, infeasible = shortest_steps(solver, crowd, crowd.map_of(matrix), np.arange(200))
    assert solved.all() and not infeasible.any()
    np.testing.assert_allclose(steps, [shortest_step(solver.rows, matrix @ one) for one in parameters], atol=1e-8)


@pytest.mark.parametrize("escaped", [0, 1e100, -1e100])
def test_a_crowd_overlooks_no_broken_row(escaped):
    rng = np.random.default_rng(0)
    parameters = np.column_stack([rng.normal([5, -5, 0], 1, (100, 3)), np.ones(100)])
    parameters[0, 0] += escaped
    matrix = rng.normal([0, 0, 0, 11], 1, (12, 4))
    crowd, least = Crowd(parameters), (parameters @ matrix.T).min(axis=1, initial=0)
    slack = crowd.doubtful_slack(crowd.map_of(matrix), slice(None))
    assert (least < 0).any() and len(slack) < len(matrix)
    np.testing.assert_allclose(slack.min(axis=0, initial=0), least, atol=1e-12)


def test_one_run_may_borrow_what_a_run_among_many_may():
    unlimited = {key: np.full(2, np.inf if "max" in key else -np.inf) for key in Actuator._fields if key[0] == "d"}
    levels = {"u_min": [-1, 0], "u_max": [1, 9], "v_min": [-0.2, 1], "v_max": [0.7, 2]}
    ranges = Ranges(Actuator(**unlimited, **{key: np.array(one, float) for key, one in levels.items()}), borrow=True)
    feedbacks, last = np.random.default_rng(0).standard_normal((500, 2)) * [1, 4], np.zeros(2)
    alone = np.array([ranges.admissible(feedback, last, last) for feedback in feedbacks])
    np.testing.assert_array_equal(alone.swapaxes(0, 1), ranges.admissible(feedbacks, last, last))
