/* The whole local problem of a small node, by a proximal Newton method. See problem/solvers/pivoting.py.
 *
 * It minimizes ⟨linear, z⟩ + ½‖z − x‖²_metric + the smooth losses of the rows + the kinks.
 */

#include <float.h>

#include "node.h"

/* The formulas of problem/row_loss.py, and the lines of a node's table of losses. */
enum { KINK, SQUARES, LOGISTIC, POISSON, HUBER };
enum { FORMULA, FACTOR, DELTA, LEAST, MOST, TABLE_LINES };
/* As in functions/losses.py. */
#define LARGEST_EXPONENT 50.0
/* Down from that exponent, a Newton step gains only 1. */
enum { NEWTON_STEPS = 100, HALVINGS = 60 };

/* The rows' predictions, and the first two derivatives of their smooth losses there. */
typedef struct {
    double *t, *slopes, *weights;
} Rows;

static void derive(const Node *node, const double *table, Rows at) {
    for (Index k = 0, rows = node->rows; k < rows; k++) {
        double t = at.t[k], b = node->target[k], delta = table[DELTA * rows + k], slope = 0, weight = 0;
        switch ((int)table[FORMULA * rows + k]) {
        case SQUARES: slope = t - b, weight = 1; break;
        case HUBER: slope = clipped(t - b, -delta, delta), weight = fabs(t - b) <= delta; break;
        case POISSON:
            weight = exp(clipped(t, -INFINITY, LARGEST_EXPONENT));
            slope = weight * (1 + larger(t - LARGEST_EXPONENT, 0)) - b;
            break;
        case LOGISTIC: {
            double odds = exp(-fabs(t)), likely = 1 / (1 + odds);
            slope = -b * likely * (b * t > 0 ? odds : 1), weight = odds * likely * likely;
        }
        }
        at.slopes[k] = table[FACTOR * rows + k] * slope, at.weights[k] = table[FACTOR * rows + k] * weight;
    }
}

/* Cholesky's factor of the metric plus Aᵀ diag(weights) A. Returns 0 if rounding has left it none. */
static int factorize(Node *node, const double *metric, const double *weights) {
    Index dim = node->dim;
    double *factor = memcpy(node->factor, metric, dim * dim * sizeof(double));
    for (Index k = 0; k < node->rows; k++) {
        const double *row = node->matrix + k * dim;
        for (Index i = 0; i < dim && weights[k] != 0; i++) add_multiple(factor + i * dim, weights[k] * row[i], row, i + 1);
    }
    for (Index j = 0; j < dim; j++) {
        double *pivot = factor + j * dim, square = pivot[j] - dot(pivot, pivot, j);
        if (!(square > DBL_EPSILON * pivot[j])) return 0;
        pivot[j] = 1 / sqrt(square);
        for (double *line = pivot + dim; line < factor + dim * dim; line += dim)
            line[j] = (line[j] - dot(line, pivot, j)) * pivot[j];
    }
    return 1;
}

/* Gives each coordinate's kinks the multipliers that leave least of its gradient, and adds their pull. */
static void guess_coordinates(Node *node, double *gradient) {
    for (int resting = 0; resting < 2; resting++)
        for (Index j = 0, kink = node->rows; kink < node->kinks; j++)
            for (int own = 0; own < KINKS_PER_COORDINATE; own++, kink++) {
                double gap = node->gap[kink] = node->z[j] - node->target[kink];
                if ((gap == 0) != resting) continue;
                double wanted = resting ? -gradient[j] : gap * INFINITY;
                gradient[j] += node->multiplier[kink] = clipped(wanted, node->least[kink], node->most[kink]);
            }
}

/* Moves along the step, to `ahead`. Returns the slope there of a convex bound on the objective. */
static double slope_along(const Node *node, const double *table, Rows at, Rows ahead, const double *shift, double bend, double length) {
    double slope = (length - 1) * bend;
    for (Index k = 0; k < node->rows; k++) ahead.t[k] = at.t[k] + length * shift[k];
    derive(node, table, ahead);
    for (Index k = 0; k < node->rows; k++) slope += (ahead.slopes[k] - at.slopes[k] - at.weights[k] * shift[k]) * shift[k];
    return slope;
}

/* Whether the losses were quadratic from `at` to `ahead`, up to rounding. */
static int model_held(Index rows, Rows at, Rows ahead, const double *shift) {
    double missed = 0, noise = 0;
    for (Index k = 0; k < rows; k++) {
        missed = larger(missed, fabs(ahead.slopes[k] - at.slopes[k] - at.weights[k] * shift[k]));
        noise = larger(noise, PRECISION * fabs(at.slopes[k]) + 8 * DBL_EPSILON * fabs(at.weights[k] * at.t[k]));
    }
    return missed <= noise;
}

/* A length of the step that surely lowers the objective; NAN if the whole step solves the problem. */
static double search(Node *node, const double *metric, const double *table, Rows at, double *work) {
    Index dim = node->dim, rows = node->rows;
    Rows ahead = {work, work + rows, work + 2 * rows};
    double *shift = work + 3 * rows, bend = 0, length = 1;
    for (Index k = 0; k < rows; k++) shift[k] = dot(node->matrix + k * dim, node->step, dim);
    node->passes += 0.5;
    double slope = slope_along(node, table, at, ahead, shift, 0, 1);
    if (model_held(rows, at, ahead, shift)) return NAN;
    for (Index j = 0; j < dim; j++) bend += node->step[j] * dot(metric + j * dim, node->step, dim);
    for (Index k = 0; k < rows; k++) bend += at.weights[k] * shift[k] * shift[k];
    /* The slope rises, so its values at the end and in the middle bound its mean. */
    for (int halving = 0; halving < HALVINGS && slope > 0; halving++, length /= 2) {
        double in_middle = slope_along(node, table, at, ahead, shift, bend, length / 2);
        if (slope + 2 * in_middle <= 0 && in_middle < 0) break;
        slope = in_middle;
    }
    return length;
}

/* Takes the step. Returns whether it was more than rounding. */
static int advance(Node *node, double length, const double *lower, const double *upper) {
    int moved = 0;
    for (Index j = 0; j < node->dim; j++) {
        double next = node->z[j] + length * node->step[j];
        Index kink = node->rows + KINKS_PER_COORDINATE * j;
        for (int own = 0; own < KINKS_PER_COORDINATE && kink < node->kinks && length == 1; own++, kink++)
            if (node->least[kink] < node->most[kink] && node->gap[kink] == 0) next = node->target[kink];
        next = clipped(next, lower[j], upper[j]);
        moved |= !(fabs(next - node->z[j]) <= 4 * DBL_EPSILON * fabs(next));
        node->z[j] = next;
    }
    return moved;
}

static void set_kink(Node *node, Index kink, double target, double least, double most) {
    int exists = isfinite(target);
    node->target[kink] = exists ? target : 0, node->least[kink] = exists ? least : 0, node->most[kink] = exists ? most : 0;
}

static int reserve(Index *size) {
    Index dim = size['d'], kinks = size['m'] + KINKS_PER_COORDINATE * dim;
    size['W'] = 5 * kinks + 3 * dim + 7 * size['m'] + pivoting_work(dim, kinks);
    return size['l'] == TABLE_LINES && size['c'] == 3 && size['k'] == dim * dim + size['m'] + 1;
}

WIDE static void solve(void **array, const Index *size, double *work) {
    const Index dim = size['d'], rows = size['m'];
    const double *metric = array[0], *targets = array[2], *table = array[3], *l1 = array[4], *lower = l1 + dim;
    const double *upper = lower + dim, *x = array[5], *linear = array[6], *start = array[7], *forces = array[8];
    /* What is kept from call to call: the factor, the weights that it was made for, and whether it is there. */
    double *factor = array[9], *its_weights = factor + dim * dim, *is_factored = its_weights + rows;
    Node node = {.dim = dim, .rows = rows, .kinks = rows, .matrix = array[1], .factor = factor, .z = array[10]};
    int bends = 0, solved = 0;
    for (Index j = 0; j < dim; j++) {
        node.z[j] = clipped(start[j], lower[j], upper[j]);
        if (l1[j] > 0 || isfinite(lower[j]) || isfinite(upper[j])) node.kinks = rows + KINKS_PER_COORDINATE * dim;
    }
    node.target = claim(&work, node.kinks), node.least = claim(&work, node.kinks), node.most = claim(&work, node.kinks);
    node.multiplier = claim(&work, node.kinks), node.gap = claim(&work, node.kinks), node.step = claim(&work, dim);
    double *gradient = claim(&work, dim), *offset = claim(&work, dim), *own = claim(&work, 3 * rows);
    Rows at = {own, own + rows, own + 2 * rows};
    for (Index k = 0; k < rows; k++) {
        set_kink(&node, k, targets[k], table[LEAST * rows + k], table[MOST * rows + k]);
        node.multiplier[k] = clipped(forces[k], node.least[k], node.most[k]);
        bends |= table[FORMULA * rows + k] > SQUARES;
    }
    for (Index j = 0, kink = rows; kink < node.kinks; j++, kink += KINKS_PER_COORDINATE) {
        set_kink(&node, kink + L1, 0, -l1[j], l1[j]);
        set_kink(&node, kink + LOWER, lower[j], -INFINITY, 0);
        set_kink(&node, kink + UPPER, upper[j], 0, INFINITY);
    }
    for (int done = 0, was_whole = 0; done < NEWTON_STEPS && !solved; done++) {
        for (Index k = 0; k < rows; k++) at.t[k] = dot(node.matrix + k * dim, node.z, dim), node.gap[k] = at.t[k] - targets[k];
        derive(&node, table, at);
        for (Index j = 0; j < dim; j++) offset[j] = node.z[j] - x[j];
        for (Index j = 0; j < dim; j++) gradient[j] = linear[j] + dot(metric + j * dim, offset, dim);
        for (Index k = 0; k < rows; k++) add_multiple(gradient, at.slopes[k] + node.multiplier[k], node.matrix + k * dim, dim);
        guess_coordinates(&node, gradient);
        node.passes += 1;
        if (!*is_factored || memcmp(its_weights, at.weights, rows * sizeof(double))) {
            memcpy(its_weights, at.weights, rows * sizeof(double));
            node.passes += bends;
            if (!(*is_factored = factorize(&node, metric, at.weights))) break;
        }
        Index changes = pivot_to_optimum(&node, gradient, work);
        if (changes < 0 || !isfinite(dot(node.step, node.step, dim))) break;
        double length = bends ? search(&node, metric, table, at, work) : NAN;
        int is_whole = isnan(length), moved = advance(&node, is_whole ? 1 : length, lower, upper);
        /* A step across several pieces carries their rounding, which one more step removes. */
        solved = (is_whole && (!changes || was_whole)) || (!moved && !(length < 1));
        was_whole = is_whole;
    }
    memcpy(array[11], node.multiplier, rows * sizeof(double));
    *(double *)array[12] = solved ? node.passes : NAN;
}

const Kernel solve_nodes = {"solve_nodes", "ndd nmd nm nlm ncd nd nd nd nm !nk > nd nm n", reserve, solve};
