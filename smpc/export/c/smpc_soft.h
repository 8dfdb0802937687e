/* Steering back when no plan meets the limits. Inputs in range first make the sum of the excesses over the state
 * limits least, and then that over the terminal set. The best plan that does as well is then taken. */

/* Gives each row the room that `decisions` needs, and a little more. */
static void widen_rooms(const problem *qp, real slack) {
    real signals[SIGNALS], later_base[NU];
    find_later_base(qp, later_base);
    begin_signals(signals);
    for (int i = 0; i < qp->stages; i++) {
        real *room = rooms + i * FACETS;
        for (int f = 0; f < FACETS; f++) room[f] = greater(room[f], row_times(&STATE_ROWS, f, signals));
        if (i == qp->horizon) break;
        decide_input(qp, i, i ? later_base : input_base, signals);
        roll_forward(i, signals);
    }
    for (int r = 0; r < qp->stage_rows + qp->terminal.ends.rows; r++)
        rooms[r] += BACK_OFF / 4 + (r < qp->stage_rows ? 0 : greater(slack, 0));
}

/* The first part is a linear program. At a price that dwarfs every distance, the nearest point solves it. */
static verdict widen_to_least_excess(const problem *qp, real *point) {
    static active_set active;
    const projection task = {qp, qp->size + 1, qp->stages * FACETS, &active};
    if (!task.priced) return NO_PLAN;
    forget(&active);
    active.rows[active.count++] = (entry)slack_row(qp);
    multiply(&qp->optimum, parameters, point);
    point[qp->size] = -TERMINAL_PRICE * PRICE;
    const verdict found = project(&task, point);
    if (found == FOUND) widen_rooms(qp, point[qp->size]);
    return found;
}
