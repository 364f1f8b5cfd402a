/* The inexact local solve of a small node: `Stepper` of problem/solvers/stepping.py, with the same names. */

#include "losses.h"
#include "model.h"

#define RELATIVE_ERROR 0.1
#define OVERSHOOT 0.3
enum { MOST_STEPS = 12 };

/* Leaves the model's step from p in `step`, and returns the fall that its slopes promise; NAN if it fails. */
static double gain_of_step(Model *model, const double *gradient, double *step, double *work) {
    const Index dim = model->dim;
    const double *p = model->z, *l1 = model->coordinates;
    guess_multipliers(model, memcpy(step, gradient, dim * sizeof(double)));
    if (pivot_to_optimum(model, step, work) < 0) return NAN;
    double gain = 0;
    for (Index j = 0; j < dim; j++) {
        step[j] = model->kinks ? landing(model, j) - p[j] : model->step[j];
        gain -= gradient[j] * step[j] + l1[j] * (fabs(p[j] + step[j]) - fabs(p[j]));
    }
    return gain;
}

static int reserve(Index *size) {
    const Index dim = size['d'];
    size['W'] = model_work(dim, 0) + 7 * dim + 7 * size['m'];
    return size['l'] == TABLE_LINES && size['c'] == KINKS_PER_COORDINATE && size['k'] == dim * dim + 1;
}

WIDE static void solve(void **array, const Index *size, double *work) {
    const Index dim = size['d'], rows = size['m'], separable = size['s'];
    const double *total = array[0], *matrix = array[1], *x = array[5], *linear = array[6],
                 *curvature = array[9];
    const Loss loss = {rows, .targets = array[2], .table = array[3]};
    double *p = array[11], *passes = array[12];
    Model model = {dim, .coordinates = array[4], .factor = array[8], .z = p};
    open_model(&model, array[7], &work);
    double *gradient = claim(&work, dim), *spring = claim(&work, dim), *push = claim(&work, dim);
    double *step = claim(&work, dim), *last_step = claim(&work, dim), *direction = claim(&work, dim);
    double *bends = claim(&work, dim), *shift = claim(&work, rows), *is_factored = model.factor + dim * dim;
    Point at = claim_point(&work, rows), end = claim_point(&work, rows);
    *passes = NAN;
    if (!*is_factored && !(*is_factored = factorize(&model, curvature, NULL))) return;
    for (Index j = 0; j < dim; j++) {
        step[j] = p[j] - x[j];
        bends[j] = curvature[j * dim + j];
    }
    double distance = dot(multiply(spring, total, step, dim, dim), step, dim), leeway = 0, last_gain = 0;
    multiply(at.t, matrix, p, rows, dim);
    derive(&loss, at);
    for (int done = 0;; done++) {
        for (Index j = 0; j < dim; j++) gradient[j] = linear[j] + spring[j];
        for (Index k = 0; k < rows; k++) add_multiple(gradient, at.slopes[k], matrix + k * dim, dim);
        double gain = gain_of_step(&model, gradient, step, work), descent = -gain;
        double rounding = PRECISION * PRECISION * weighted_squares(bends, p, dim);
        if (gain <= leeway * distance || (done && weighted_squares(bends, step, dim) <= rounding)) {
            *passes = isfinite(gain) ? done + 1 : NAN;
            return;
        }
        if (done == MOST_STEPS || !isfinite(gain)) return;
        if (done && !separable) { /* Polak and Ribière's */
            double share = larger(gain + dot(gradient, last_step, dim), 0) / last_gain;
            for (Index j = 0; j < dim; j++) direction[j] = step[j] + share * direction[j];
            descent = dot(gradient, direction, dim);
        } else
            memcpy(direction, step, dim * sizeof(double));
        memcpy(last_step, step, dim * sizeof(double));
        last_gain = gain;

        multiply(shift, matrix, direction, rows, dim);
        double bend = dot(multiply(push, total, direction, dim, dim), direction, dim);
        double curve = bend + weighted_squares(at.weights, shift, rows);
        double newton = curve > 0 && descent < 0 ? -descent / curve : 0;
        double length = separable ? fmin(newton, 1) : newton;
        for (Index k = 0; k < rows; k++) shift[k] *= length;
        double rise = rise_at(&loss, at, shift, 1, end), fall = length * descent,
               spent = length * length * bend;
        if (!(fall + spent + rise <= -OVERSHOOT * fall))
            length *= line_search(&loss, at, shift, fall, spent, end, rise);

        leeway = pow(RELATIVE_ERROR / larger(newton, 1), 2);
        distance += length * (2 * dot(direction, spring, dim) + length * bend);
        for (Index j = 0; j < dim; j++) p[j] = within_box(&model, j, p[j] + length * direction[j]);
        add_multiple(spring, length, push, dim);
        Point before = at;
        at = end;
        end = before;
    }
}

const Kernel step_nodes = {"step_nodes", "ndd nmd nm nlm ncd nd nd nd !nk ndd =s > nd n", reserve, solve};
