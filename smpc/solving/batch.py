"""A planner's step for many runs at once, as arrays with a row per run."""

from collections.abc import Sequence

import numpy as np

from smpc.solving.crowd import Crowd
from smpc.solving.daqp_solver import TOLERANCE
from smpc.solving.laws import shortest_steps
from smpc.solving.planner import Answer, Planner, Solution
from smpc.solving.projection import FARTHEST
from smpc.timetable import Outlook
from tightening.common.arrays import Array


def solve_many(planner: Planner, k: int, outlook: Outlook, head: Sequence[Array], last: Solution | None) -> Solution:
    """As `Planner.solve`."""
    posed, runs = planner.posed(k, outlook), len(head[0])
    qp, rows = posed.qp, posed.rows
    data, _, h = view = outlook.view(qp.layout)
    is_kept = np.zeros(runs, dtype=bool) if last is None else last.lasting & view.continues(last.view)
    parameters = np.hstack([*head, np.broadcast_to(data, (runs, len(data)))])
    crowd = Crowd(parameters)
    maps = crowd.map_of(posed.fused)
    if k < posed.offsets_until:
        maps[0] += posed.offsets(k, h)
    results, slack = crowd.coordinates @ maps[:, rows:], crowd.doubtful_slack(maps[:, :rows], slice(None))
    least = slack.min(axis=0, initial=0)
    slow = (least < -FARTHEST) | (posed.daqp is None and rows > 0)
    if posed.can_be_blocked and not is_kept.all():
        slow |= posed.is_blocked(k, h, parameters) & ~is_kept
    (pending,) = np.nonzero(~slow & (least < -TOLERANCE))
    if posed.daqp is not None and len(pending):
        # Runs with the same worst row and a similar slack there tend to share their active set, so they go in turn.
        pending = pending[np.lexsort((least[pending], slack.argmin(axis=0)[pending]))]
        steps, solved, infeasible = shortest_steps(posed.daqp, crowd, maps[:, :rows], pending)
        results -= steps @ posed.moved[rows:].T
        done = solved | (infeasible & qp.is_optional)
        slow[pending[~done[pending]]] = True

    status, lasting = np.full(runs, "affine", dtype=object), ~slow
    answers, vector = dict[bytes, Answer](), np.zeros(len(posed.fused))
    for run in np.flatnonzero(slow).tolist():
        if (key := parameters[run].tobytes()) not in answers:  # at the start, all runs are alike
            before = None if last is None else Answer(last.decisions[run], last.status[run], is_kept[run])
            answers[key] = planner.slowly(posed, k, outlook, parameters[run], before)
        decisions, status[run], lasting[run] = answers[key]
        vector[rows:] = results[run]
        posed.adopt(vector, decisions, parameters[run])
        results[run] = vector[rows:]
    decisions, first_input, unforced = np.split(results, [posed.input.start - rows, posed.input.stop - rows], axis=1)
    return Solution(qp, parameters, decisions, first_input, unforced, status, lasting, view)
