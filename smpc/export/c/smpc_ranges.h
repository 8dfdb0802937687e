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

/* The nominal inputs that the certificates cover, now that the feedback K e is known. */
static range admissible(int j, real feedback, real last_u, real last_v) {
    range found = {V_MIN[j], V_MAX[j]};
    const real down = U_MIN[j] - feedback, up = U_MAX[j] - feedback;
    if (BORROWS && down <= V_MAX[j] && up >= V_MIN[j]) /* or u - v could leave the certificates' domain */
        found = (range){lesser(V_MIN[j], down), greater(V_MAX[j], up)};
    if (LIMITS_MOVES) {
        range move = one_move(last_v, DV_MIN[j], DV_MAX[j]);
        if (BORROWS) {
            const range whole = one_move(last_u, DU_MIN[j], DU_MAX[j]);
            move.least = lesser(move.least, whole.least - feedback);
            move.greatest = greater(move.greatest, whole.greatest - feedback);
        }
        found = (range){greater(found.least, move.least), lesser(found.greatest, move.greatest)};
    }
    return found;
}

/* What the actuator makes of an input. */
static real applied(int j, real wanted, real last_u) {
    if (LIMITS_MOVES) wanted = clipped(wanted, one_move(last_u, DU_MIN[j], DU_MAX[j]), last_u);
    return clipped(wanted, (range){U_MIN[j], U_MAX[j]}, last_u);
}
