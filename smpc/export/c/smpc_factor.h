/* The factor Q R of the active rows' unit normals, updated as rows enter and leave.
 *
 * Q is kept, although R alone would do in exact arithmetic: the safety filter's active rows are nearly dependent, and
 * their normal equations would lose twice as many digits. */

static struct {
    int size, count; /* of the variables, and of the active rows */
    real basis[MOST_VARIABLES * MOST_VARIABLES];              /* Q, a column after the other */
    real triangle[MOST_VARIABLES * (MOST_VARIABLES + 1) / 2]; /* R likewise, down to its diagonal */
} factor;

static real *basis_column(int j) { return factor.basis + (long)j * factor.size; }

static real *triangle_column(int j) { return factor.triangle + (long)j * (j + 1) / 2; }

/* Splits a unit vector into Q `inside` and a rest, which it leaves in `normal`. Returns the length of that rest. */
static real split(real *normal, real *inside) {
    real rest = 1;
    clear(inside, factor.count);
    for (int pass = 0; pass < 2; pass++) {
        for (int j = 0; j < factor.count; j++) {
            const real share = dot(basis_column(j), normal, factor.size);
            add_multiple(normal, -share, basis_column(j), factor.size);
            inside[j] += share;
        }
        rest = length_of(normal, factor.size);
        if (2 * rest > 1) break; /* little has cancelled, so one pass has left it orthogonal */
    }
    return rest;
}

/* Takes in a vector that `split` has split. */
static void append_column(const real *normal, const real *inside, real rest) {
    const int j = factor.count++;
    copy(basis_column(j), normal, factor.size);
    scale(basis_column(j), 1 / rest, factor.size);
    copy(triangle_column(j), inside, j);
    triangle_column(j)[j] = rest;
}

static inline void rotate(real *a, real *b, real cosine, real sine) {
    const real first = *a, second = *b;
    *a = cosine * first + sine * second;
    *b = cosine * second - sine * first;
}

/* `inside` turns with Q, so that Q `inside` stays the same vector. Its last term is then in the freed column of Q. */
static void remove_column(int leaving, real *inside) {
    factor.count--;
    for (int j = leaving; j < factor.count; j++) {
        real *next = triangle_column(j + 1), *first = basis_column(j), *second = basis_column(j + 1);
        const real length = length_of(next + j, 2), cosine = next[j] / length, sine = next[j + 1] / length;
        for (int later = j + 1; later <= factor.count; later++)
            rotate(triangle_column(later) + j, triangle_column(later) + j + 1, cosine, sine);
        for (int i = 0; i < factor.size; i++) rotate(first + i, second + i, cosine, sine);
        rotate(inside + j, inside + j + 1, cosine, sine);
        copy(triangle_column(j), next, j + 1);
    }
}

static void solve_triangle(const real *right, real *solution) {
    copy(solution, right, factor.count);
    for (int j = factor.count - 1; j >= 0; j--) {
        solution[j] /= triangle_column(j)[j];
        add_multiple(solution, -solution[j], triangle_column(j), j);
    }
}

static void solve_transposed_triangle(real *values) {
    for (int j = 0; j < factor.count; j++)
        values[j] = (values[j] - dot(triangle_column(j), values, j)) / triangle_column(j)[j];
}
