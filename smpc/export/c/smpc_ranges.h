/* The range of the present nominal input, and the actuator's limits, for input j. All is in the user's units. */

typedef struct {
    real least, greatest;
} range;

/* What is not a number becomes `otherwise`, so that nothing can put an input out of range. */
static real clipped(real value, range within, real otherwise) {
    return lesser(greater(isnan(value) ? otherwise : value, within.least), within.greatest);
}

/* The ends are rounded inwards, so that not even rounding makes a move too large. */
static range one_move(real last, real down, real up) {
    return (range){NEXT_AFTER(last + down, last), NEXT_AFTER(last + up, last)};
}

/* The nearest feedback that keeps to its reserves, after the last one. Every certificate allows that. */
static real within_reserves(int j, real feedback, real last) {
    feedback = clipped(feedback, (range){last - RESERVES[3 * NU + j], last + RESERVES[2 * NU + j]}, last);
    return clipped(feedback, (range){-RESERVES[NU + j], RESERVES[j]}, 0);
}

/* The nominal inputs that one move allows. */
static range reachable(int j, real feedback, real last_u, real last_v) {
    const range move = one_move(last_v, DV_MIN[j], DV_MAX[j]), whole = one_move(last_u, DU_MIN[j], DU_MAX[j]);
    if (!BORROWS) return move;
    return (range){lesser(move.least, whole.least - feedback), greater(move.greatest, whole.greatest - feedback)};
}

/* The nominal inputs that the certificates cover, now that the feedback K e is known. */
static range admissible(int j, real feedback, real last_u, real last_v) {
    range found = {V_MIN[j], V_MAX[j]};
    const real down = U_MIN[j] - feedback, up = U_MAX[j] - feedback;
    if (BORROWS && down <= V_MAX[j] && up >= V_MIN[j]) /* or u - v could leave the certificates' domain */
        found = (range){lesser(V_MIN[j], down), greater(V_MAX[j], up)};
    if (LIMITS_MOVES) {
        const range move = reachable(j, feedback, last_u, last_v);
        found = (range){greater(found.least, move.least), lesser(found.greatest, move.greatest)};
    }
    return found;
}

/* The same under shared limits or a table, where `sides` are those on v. The table comes before the move. */
static range admissible_within(int j, const real *sides, real feedback, real last_u, real last_v) {
    const range box = {-sides[FIRST_LOWER + j], sides[j]}, move = reachable(j, feedback, last_u, last_v);
    return LIMITS_MOVES ? (range){clipped(move.least, box, last_v), clipped(move.greatest, box, last_v)} : box;
}

/* Moves u to an input near it that meets every hard limit. A table comes before the rate limit. */
static void pull_into_limits(real *u, const real *last_u) {
    const real *actual = input_sides_at(0)->actual;
    real sides[INPUT_LIMITS];
    copy(sides, actual, INPUT_LIMITS);
    for (int j = 0; j < NU; j++) {
        const range box = {-actual[FIRST_LOWER + j], actual[j]}, move = one_move(last_u[j], DU_MIN[j], DU_MAX[j]);
        if (isnan(u[j])) u[j] = last_u[j];
        sides[j] = clipped(move.greatest, box, 0);
        sides[FIRST_LOWER + j] = -clipped(move.least, box, 0);
    }
    if (!LIMITS_MOVES || !pull_in(u, sides)) pull_in(u, actual);
}

/* Sets u. The part of the feedback that is `kept` always gets through, and then as much of the rest as the limits
 * allow. So if there is no room even for that part, it is v that gives way. */
static void apply_within_limits(real *u, real *v, const real *kept, const real *feedback, const real *last_u) {
    const real *actual = input_sides_at(0)->actual;
    real way[NU], share = 1;
    for (int j = 0; j < NU; j++) u[j] = v[j] + kept[j];
    pull_into_limits(u, last_u);
    for (int j = 0; j < NU; j++) {
        if (u[j] != v[j] + kept[j]) v[j] = u[j] - kept[j];
        const real rest = clipped(feedback[j], (range){U_MIN[j] - V_MAX[j], U_MAX[j] - V_MIN[j]}, kept[j]) - kept[j];
        way[j] = clipped(u[j] + rest, (range){-actual[FIRST_LOWER + j], actual[j]}, u[j]) - u[j];
    }
    for (int row = 0; row < SHARED_LIMITS; row++) {
        const real speed = row_times(&HU, row, way);
        const real room = greater(actual[FIRST_SHARED + row] - row_times(&HU, row, u), 0);
        if (speed > room) share = lesser(share, room / speed);
    }
    add_multiple(u, share, way, NU);
    pull_into_limits(u, last_u);
}

/* What the actuator makes of an input. */
static real applied(int j, real wanted, real last_u) {
    if (LIMITS_MOVES) wanted = clipped(wanted, one_move(last_u, DU_MIN[j], DU_MAX[j]), last_u);
    return clipped(wanted, (range){U_MIN[j], U_MAX[j]}, last_u);
}
