/* Which problem a step poses, and what it does when that has no plan. */

static real point[MOST_VARIABLES];
static int plan_lasts; /* whether the plan keeps every limit for ever, under the tables as they were last read */

/* The last plan found. It is a block of the parameters, since the safety filter stays near it. */
static real *const plan = parameters + AT_NEAR;

static void reset_plans(void) {
    for (int i = 0; i < PROBLEMS; i++) forget(&active_sets[i]);
    plan_lasts = 0;
}

/* The same plan one step later, ending on the terminal feedback. At step 0 it is that feedback alone, about the steady
 * state nearest to z. */
static void shift_plan(long long k) {
    const problem *qp = SAFETY_FILTER.usual;
    real *ending = plan + qp->horizon * NU;
    plan_lasts &= tables_continue;
    if (k == 0) {
        clear(plan, qp->size);
        multiply(&NEAREST_THETA, parameters, ending);
    }
    copy(plan, plan + NU, (qp->horizon - 1) * NU);
    clear(ending - NU, NU);
    for (int j = 0; j < NU; j++) plan[j] += row_times(&qp->feedforward, j, ending);
}

static int sees_mission_end(const planner *by, long long k) {
    return SMPC_MISSION && k + by->usual->horizon >= SMPC_MISSION;
}

static const problem *posed(const planner *by, long long k) {
    if ((SMPC_LIMIT_TABLES || SMPC_INPUT_TABLES) && is_scheduled) return by->scheduled;
    return MUST_END && sees_mission_end(by, k) ? by->ending : by->usual;
}

static verdict project_point(const problem *qp) {
    const projection task = {qp, qp->size, 0, qp->active};
    return project(&task, point);
}

/* Only a start is refused for a row that no decision can move. Later on, the status says whether z is inside. */
static verdict attempt(const problem *qp, long long k) {
    if (k == 0 && !SOFT) {
        pose(qp, k, FIXED_ROWS);
        clear(point, qp->size);
        if (worst_excess(qp, point) > START_ROUNDING) return NO_PLAN;
    }
    pose(qp, k, MOVABLE_ROWS);
    multiply(&qp->optimum, parameters, point);
    const verdict found = project_point(qp);
    if (found == FOUND) copy(plan, decisions, qp->size);
    return found;
}

static verdict steer_back(const problem *qp, long long k) {
    pose(qp, k, MOVABLE_ROWS);
    const verdict found = widen_to_least_excess(qp, point);
    if (found != FOUND) return found;
    multiply(&qp->optimum, parameters, point);
    copy(plan, decisions, qp->size);
    if (project_point(qp) == FOUND) copy(plan, decisions, qp->size);
    return FOUND;
}

/* The first input of `plan` as it stands. */
static void follow_plan(long long k, real *v) {
    pose(SAFETY_FILTER.usual, k, MOVABLE_ROWS);
    copy(decisions, plan, NU);
    first_input(SAFETY_FILTER.usual, v);
}

/* The first input of the plan that carries the guarantee. If none is found, `plan` stays as it was. */
static smpc_outcome keep_limits(const planner *by, long long k, real *v) {
    const problem *first = posed(by, k);
    const int is_assured = plan_lasts, is_ending = sees_mission_end(by, k);
    smpc_outcome success = SMPC_PLANNED;
    verdict found = attempt(first, k);
    plan_lasts = is_assured || found == FOUND;
    if (found == NO_PLAN && !is_assured) {
        /* The terminal set takes the horizon's last row to last for ever, which neither of these does. */
        if (by->ending && !first->is_ending && (is_ending || inputs_are_narrowed || tables_go_beyond(first->horizon)))
            found = attempt(by->ending, k);
        if (SOFT && found == NO_PLAN) {
            found = steer_back(is_ending && by->ending ? by->ending : first, k);
            success = SMPC_STEERED_BACK;
        }
    }
    copy(decisions, plan, NU);
    first_input(first, v); /* all problems of one planner have the same gain and base */
    return found == FOUND ? success : found == NO_PLAN ? SMPC_NO_PLAN : SMPC_GAVE_UP;
}

/* The first input of the performance problem, which ignores the limits if no plan meets them. It leaves half of the
 * iterations to the safety filter. */
static verdict plan_performance(long long k, real *v) {
    const problem *qp = posed(&COST_PLANNER, k);
    pose(qp, k, MOVABLE_ROWS);
    multiply(&qp->optimum, parameters, point);
    solver.most_iterations = SMPC_MAX_ITERATIONS / 2;
    const verdict found = project_point(qp);
    solver.most_iterations = SMPC_MAX_ITERATIONS;
    if (found != FOUND) {
        multiply(&qp->optimum, parameters, point);
        multiply(&qp->to_decisions, point, decisions);
    }
    first_input(qp, v);
    return found;
}
