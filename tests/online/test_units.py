"""The limits hold in any units."""

from support import CASES

from simulate import Problem


def test_metres_beside_pascals_keep_their_limits():
    study = Problem.load(CASES / "guarantee" / "mixed_units.toml")
    tube = study.design()
    result = study.simulate(study.controller(tube))
    assert tube.tightened().contains(result.z[:, -1]).all()
    assert result.z[:, -1, 2].min() > 0.99 * tube.tightened().h[2]
    assert result.max_violation <= study.risk
