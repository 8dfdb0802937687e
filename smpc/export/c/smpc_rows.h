/* A problem's rows, for the solver. Their values come from rolling the model forward along the horizon, and a gradient
 * from rolling it back, so that no matrix grows with the square of the horizon. */

static real parameters[PARAMETERS]; /* in blocks, which begin at the AT_ names */
static real offsets[NU + CHI + MOST_ROOMS];
static real decisions[MOST_VARIABLES]; /* of the last survey; a gradient overwrites them */

static real *const input_base = offsets, *const steady_base = offsets + NU, *const rooms = offsets + NU + CHI;

typedef enum { MOVABLE_ROWS, FIXED_ROWS } row_choice;

static real tightened(const real *sides, const real *delta, int facet) {
    return lesser((sides[facet] - delta[DELTA_COLUMNS[facet]]) * FACET_SCALES[facet], NO_LIMIT);
}

/* By how much the tables move one of the later input rows at a stage. */
static real narrowing(const problem *qp, int stage, int row) {
    const int column = (int)qp->input_columns[row] - 1;
    if (column < 0) return 0;
    const input_sides *sides = input_sides_at(stage);
    return qp->input_scales[row] * (qp->is_performance ? sides->actual[column] - STATED_SIDES[column]
                                                       : sides->nominal[column] - NOMINAL_SIDES[column]);
}

/* A table may pin an input, so its rows have no back-off. The loop holds the input to them in any case. */
static void narrow_inputs(const problem *qp) {
    const int count = qp->later_input_rows.rows;
    real *room = rooms + qp->stage_rows - (qp->horizon - qp->first_tabled) * count;
    for (int i = qp->first_tabled; i < qp->horizon; i++) {
        const real back_off = qp->is_performance ? 0 : BACK_OFF * (1 + (real)i / (real)qp->horizon);
        for (int r = 0; r < count; r++, room++)
            *room += qp->input_columns[r] ? narrowing(qp, i, r) + back_off + PINNED : 0;
    }
    for (int end = 0; end < qp->terminal.ends.rows; end++) {
        const int row = (int)qp->terminal.end_limits[end] - FACETS;
        if (row >= 0 && row < count) room[end] += narrowing(qp, qp->horizon, row);
    }
}

/* Sets the room in the chosen rows at step k. The others get so much that they never bind. */
static void pose(const problem *qp, long long k, row_choice chosen) {
    const int ends = qp->terminal.ends.rows;
    multiply(&qp->offsets, parameters, offsets);
    for (int i = 0; i < qp->stages; i++) {
        const int is_free = qp->is_ending && SMPC_MISSION && k + i > SMPC_MISSION;
        const real *sides = limits_at(i), *delta = delta_at(k + i);
        for (int f = 0; f < FACETS; f++) rooms[i * FACETS + f] += is_free ? NO_LIMIT : tightened(sides, delta, f);
    }
    const real *sides = limits_at(qp->horizon), *delta = settled_at(k + qp->horizon);
    for (int end = 0; end < ends; end++) {
        const int facet = (int)qp->terminal.end_limits[end];
        if (facet < FACETS) rooms[qp->stage_rows + end] += tightened(sides, delta, facet);
    }
    if (SMPC_INPUT_TABLES && inputs_are_narrowed) narrow_inputs(qp);
    for (int r = 0; r < qp->stage_rows + ends; r++)
        if (qp->is_fixed[r] != (chosen == FIXED_ROWS)) rooms[r] = NO_LIMIT;
}

static const sparse *input_rows(const problem *qp, int stage) {
    return stage ? &qp->later_input_rows : &qp->first_input_rows;
}

static void begin_signals(real *signals) {
    copy(signals, parameters + AT_START, CHI);
    signals[SIGNAL_ONE] = 1;
}

/* `base` is all of v that is neither the feedback nor the stage's own decision. */
static inline void decide_input(const problem *qp, int stage, const real *base, real *signals) {
    for (int j = 0; j < NU; j++)
        signals[SIGNAL_V + j] = row_times(&qp->gain, j, signals) + base[j] + decisions[stage * NU + j];
}

static inline void roll_forward(int stage, real *signals) {
    real next[CHI];
    for (int i = 0; i < ND; i++) signals[SIGNAL_D + i] = parameters[AT_FORECASTS + stage * ND + i];
    for (int i = 0; i < CHI; i++) next[i] = row_times(&MODEL, i, signals);
    for (int i = 0; i < CHI; i++) signals[i] = next[i];
}

static void find_later_base(const problem *qp, real *base) {
    for (int j = 0; j < NU; j++) base[j] = input_base[j] + row_times(&qp->feedforward, j, decisions + qp->horizon * NU);
}

/* Of `decisions`, for the problem that was posed last. */
static void first_input(const problem *qp, real *v) {
    for (int j = 0; j < NU; j++) v[j] = row_times(&qp->gain, j, parameters + AT_START) + input_base[j] + decisions[j];
}

/* Where state rows are priced, the terminal rows share one slack. It is the last variable, and has the last row. */
static int slack_row(const problem *qp) { return qp->stage_rows + 2 * qp->terminal.lines.rows; }

static int has_slack(void) { return SOFT && excesses.priced; }

static void survey_terminal_set(const problem *qp, real *chi, real slack) {
    const terminal_set *set = &qp->terminal;
    const real *ending = decisions + qp->horizon * NU;
    real left[MOST_ENDS + 1];
    for (int i = 0; i < CHI; i++) chi[i] -= steady_base[i] + row_times(&set->steady, i, ending);
    for (int end = 0; end < set->ends.rows; end++)
        left[end] = rooms[qp->stage_rows + end] + slack - row_times(&set->ends, end, ending);
    for (int line = 0; line < set->lines.rows; line++) {
        const real value = row_times(&set->lines, line, chi);
        const entry one = set->row_ends[2 * line], other = set->row_ends[2 * line + 1];
        note(qp->stage_rows + 2 * line, set->end_scales[one] * value - left[one]);
        note(qp->stage_rows + 2 * line + 1, set->end_scales[other] * value - left[other]);
    }
}

/* The room of a row of the stages, less what the plan itself adds to the margin. */
static inline real room_at(const problem *qp, int row, const real *point) {
    return rooms[row] - (MARGIN_RESPONSES && row < qp->margin_rows.rows ? row_times(&qp->margin_rows, row, point) : 0);
}

static void survey(const void *rows, const real *point) {
    const problem *qp = rows;
    const real slack = has_slack() ? point[qp->size] : 0;
    real signals[SIGNALS], later_base[NU];
    int state_row = 0, input_row = qp->stages * FACETS;
    multiply(&qp->to_decisions, point, decisions);
    find_later_base(qp, later_base);
    begin_signals(signals);
    for (int i = 0; i < qp->stages; i++) {
        for (int f = 0; f < FACETS; f++, state_row++)
            note(state_row, row_times(&STATE_ROWS, f, signals) - room_at(qp, state_row, point));
        if (i == qp->horizon) break;
        const sparse *limits = input_rows(qp, i);
        decide_input(qp, i, i ? later_base : input_base, signals);
        for (int r = 0; r < limits->rows; r++, input_row++)
            note(input_row, row_times(limits, r, signals) - room_at(qp, input_row, point));
        roll_forward(i, signals);
    }
    if (qp->terminal.lines.rows) survey_terminal_set(qp, signals, slack);
    if (has_slack()) note(slack_row(qp), -slack);
}

/* Adds how the row depends on the signals of its own stage and on the ending. Returns that stage. */
static int seed_gradient(const problem *qp, int row, real *on_signals, real *on_ending) {
    const int input_row = row - qp->stages * FACETS, terminal_row = row - qp->stage_rows;
    if (input_row < 0) {
        const int facets = FACETS ? FACETS : 1;
        add_row(on_signals, 1, &STATE_ROWS, row % facets);
        return row / facets;
    }
    if (terminal_row < 0) {
        const int later = input_row - qp->first_input_rows.rows, each = qp->later_input_rows.rows;
        const int stage = later < 0 ? 0 : 1 + later / each;
        add_row(on_signals, 1, input_rows(qp, stage), later < 0 ? input_row : later % each);
        return stage;
    }
    const terminal_set *set = &qp->terminal;
    const int end = (int)set->row_ends[terminal_row];
    add_row(on_signals, set->end_scales[end], &set->lines, terminal_row / 2);
    add_row(on_ending, 1, &set->ends, end);
    for (int i = 0; i < CHI; i++) add_row(on_ending, -on_signals[i], &set->steady, i);
    return qp->horizon;
}

static void gradient(const void *rows, int row, real *normal) {
    const problem *qp = rows;
    real on_signals[SIGNALS] = {0}, on_next[CHI], on_later_base[NU] = {0};
    real *on_ending = decisions + qp->horizon * NU;
    clear(normal, qp->size);
    if (has_slack()) {
        normal[qp->size] = row < qp->stage_rows ? 0 : -1;
        if (row == slack_row(qp)) return;
    }
    clear(decisions, qp->size);
    for (int i = seed_gradient(qp, row, on_signals, on_ending);; i--) {
        for (int j = 0; j < NU && i < qp->horizon; j++) {
            const real on_input = decisions[i * NU + j] = on_signals[SIGNAL_V + j];
            add_row(on_signals, on_input, &qp->gain, j);
            if (i) on_later_base[j] += on_input;
        }
        if (i == 0) break;
        for (int s = 0; s < CHI; s++) on_next[s] = on_signals[s];
        for (int s = 0; s < SIGNALS; s++) on_signals[s] = 0;
        add_rows(on_signals, on_next, &MODEL);
    }
    add_rows(on_ending, on_later_base, &qp->feedforward);
    add_rows(normal, decisions, &qp->to_decisions);
    if (MARGIN_RESPONSES && row < qp->margin_rows.rows) add_row(normal, 1, &qp->margin_rows, row);
}
