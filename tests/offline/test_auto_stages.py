"""Each stage of `auto` alone, with made-up scores in place of simulations."""

import numpy as np
import pytest
from support import paper_system

from tightening.auto import Score, Task
from tightening.auto.candidates import by_split, candidates
from tightening.auto.finishing import proved
from tightening.auto.lengthening import lengthened
from tightening.auto.missions import worthwhile_missions
from tightening.auto.reserves import room_for_reserve
from tightening.auto.search import Search
from tightening.auto.sharing import with_shared_risk
from tightening.designing.options import checked_options

IDLE, ON_SECOND = np.zeros(4), np.array([0, 0.9, 0, 0])


def search_with(score):
    system = paper_system(K=[[-0.1, -0.13]])
    task = Task(100, system.u_op[None], score=score)
    return Search(system, checked_options(system, risk=0.2, method="auto"), task, room_for_reserve(system, None))


@pytest.mark.parametrize(
    ("rhos", "first"),
    [
        ({None: 0.2, 10**6: 0.19}, [None]),
        ({None: 0.5, 10**6: 0.19}, [10**6]),
        ({None: np.inf, 10**6: 0.9, 10**5: 0.5}, [10**5]),
        ({None: np.inf, 10**6: 2}, []),
    ],
)
def test_a_mission_is_shortened_only_for_a_clearly_smaller_tube(rhos, first):
    assert worthwhile_missions(lambda mission: rhos.get(mission, min(rhos.values())), 100)[:1] == first


def test_the_cheapest_reserve_that_can_do_the_task_comes_first():
    search = search_with(lambda tube: None if tube.system.v_max < 0.6 else Score(cost=tube.system.v_max.item()))
    found = candidates(search, 1000)
    assert found[0].score.cost == min(one.score.cost for one in found if one.score) and found[-1].score is None


@pytest.mark.parametrize("pressed", [IDLE, ON_SECOND])
def test_the_risk_goes_to_a_pressed_facet_and_is_proved(pressed):
    search = search_with(lambda tube: Score(cost=tube.delta[-1, 1], pressed=pressed))
    (first,) = by_split(search, 0.5, None)
    shaped, chosen = with_shared_risk(search, first)
    assert (chosen.tube.delta[-1, 1] < 0.7 * first.tube.delta[-1, 1]) == pressed.any()
    tube = proved(shaped, chosen, is_tailored=True)
    assert tube.verified and (tube.delta == chosen.tube.delta).all()


@pytest.mark.parametrize(("dearer", "mission"), [(0, 10**6), (1, 100)])
def test_a_mission_is_lengthened_only_at_the_same_cost(dearer, mission):
    search = search_with(lambda tube: Score(cost=1 + dearer * (tube.mission > 100)))
    search.score = search.task.score  # two missions can give the same tightening, whose score would be remembered
    assert lengthened(search, by_split(search, 0.5, 100)[0]).setting.mission == mission
