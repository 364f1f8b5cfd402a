/* The exact local solve of a small node, by a proximal Newton method. See problem/solvers/small_nodes.py.
 *
 * It minimizes ⟨linear, z − x⟩ + ½‖z − x‖²_metric + the losses of the rows + the kinks.
 */

#include <float.h>

#include "losses.h"
#include "model.h"

/* Down from Poisson's largest exponent, a step gains only 1. */
enum { NEWTON_STEPS = 100 };

/* Whether the losses were quadratic along the shift, up to rounding. */
static int model_held(Index rows, Point start, Point end, const double *shift) {
    double missed = 0, noise = 0;
    for (Index k = 0; k < rows; k++) {
        double slope = start.slopes[k], weight = start.weights[k];
        missed = larger(missed, fabs(end.slopes[k] - slope - weight * shift[k]));
        noise = larger(noise, PRECISION * fabs(slope) + 8 * DBL_EPSILON * fabs(weight * start.t[k]));
    }
    return missed <= noise;
}

/* How much of the model's step to take; NAN if the model held, so that all of it solves the problem. */
static double length_of_step(Model *model, const Loss *loss, const double *metric, Point start,
                             double *work) {
    const Index dim = model->dim, rows = loss->rows;
    Point end = claim_point(&work, rows);
    double *shift = multiply(claim(&work, rows), model->matrix, model->step, rows, dim);
    double rise = rise_at(loss, start, shift, 1, end);
    model->passes += 0.5;
    if (model_held(rows, start, end, shift)) return NAN;
    double bend = dot(multiply(work, metric, model->step, dim, dim), model->step, dim);
    /* Kinks and all, the objective falls at least this fast along a step that minimizes the model. */
    double descent = -bend - weighted_squares(start.weights, shift, rows);
    return line_search(loss, start, shift, descent, bend, end, rise);
}

/* Returns whether z has moved by more than rounding. */
static int take_step(Model *model, double length) {
    int moved = 0;
    for (Index j = 0; j < model->dim; j++) {
        double z = model->z[j];
        model->z[j] = length < 1 ? within_box(model, j, z + length * model->step[j]) : landing(model, j);
        moved |= fabs(model->z[j] - z) > 4 * DBL_EPSILON * fabs(z);
    }
    return moved;
}

static int reserve(Index *size) {
    const Index dim = size['d'], rows = size['m'];
    size['W'] = model_work(dim, rows) + 3 * dim + 7 * rows;
    return size['l'] == TABLE_LINES && size['c'] == KINKS_PER_COORDINATE && size['k'] == dim * dim + rows + 1;
}

WIDE static void solve(void **array, const Index *size, double *work) {
    const Index dim = size['d'], rows = size['m'];
    const double *metric = array[0], *x = array[5], *linear = array[6], *forces = array[9];
    const Loss loss = {rows, .targets = array[2], .table = array[3]};
    Model model = {dim,           rows, .matrix = array[1], .coordinates = array[4], .factor = array[8],
                   .z = array[10]};
    /* Kept from call to call, behind the factor: the weights that it was made for, and whether it was made.
     */
    double *its_weights = model.factor + dim * dim, *is_factored = its_weights + rows;
    open_model(&model, array[7], &work);
    double *gradient = claim(&work, dim), *offset = claim(&work, dim);
    Point at = claim_point(&work, rows);
    int bends = 0, solved = 0, was_whole = 0;
    for (Index k = 0; k < rows; k++) {
        model.target[k] = loss.targets[k];
        model.least[k] = loss.table[LEAST * rows + k];
        model.most[k] = loss.table[MOST * rows + k];
        model.multiplier[k] = clipped(forces[k], model.least[k], model.most[k]);
        bends |= loss.table[FORMULA * rows + k] > SQUARES;
    }
    for (int done = 0; done < NEWTON_STEPS && !solved; done++) {
        multiply(at.t, model.matrix, model.z, rows, dim);
        derive(&loss, at);
        for (Index j = 0; j < dim; j++) offset[j] = model.z[j] - x[j];
        add_multiple(multiply(gradient, metric, offset, dim, dim), 1, linear, dim);
        for (Index k = 0; k < rows; k++) {
            model.gap[k] = at.t[k] - model.target[k];
            add_multiple(gradient, at.slopes[k] + model.multiplier[k], model.matrix + k * dim, dim);
        }
        model.passes += 1;
        if (!*is_factored || memcmp(its_weights, at.weights, rows * sizeof(double))) {
            memcpy(its_weights, at.weights, rows * sizeof(double));
            model.passes += bends;
            if (!(*is_factored = factorize(&model, metric, at.weights))) break;
        }
        guess_multipliers(&model, gradient);
        Index changes = pivot_to_optimum(&model, gradient, work);
        if (changes < 0) break;
        double length = bends ? length_of_step(&model, &loss, metric, at, work) : NAN;
        int is_whole = isnan(length), moved = take_step(&model, is_whole ? 1 : length);
        /* A step across several pieces carries their rounding, which one more step removes. */
        solved = (is_whole && (!changes || was_whole)) || (!moved && (is_whole || length == 1));
        was_whole = is_whole;
    }
    memcpy(array[11], model.multiplier, rows * sizeof(double));
    *(double *)array[12] = solved ? model.passes : NAN;
}

const Kernel solve_nodes = {"solve_nodes", "ndd nmd nm nlm ncd nd nd nd !nk nm > nd nm n", reserve, solve};
