/* Sets up the model of model.h. pivoting.c minimizes it. */

#include <float.h>

#include "model.h"

static void set_kink(Model *model, Index kink, double target, double least, double most) {
    int exists = isfinite(target);
    model->target[kink] = exists ? target : 0;
    model->least[kink] = exists ? least : 0;
    model->most[kink] = exists ? most : 0;
}

void open_model(Model *model, const double *start, double **work) {
    const Index dim = model->dim;
    const double *l1 = model->coordinates, *lower = l1 + LOWER * dim, *upper = l1 + UPPER * dim;
    int separable = 0;
    for (Index j = 0; j < dim; j++) {
        model->z[j] = within_box(model, j, start[j]);
        separable |= l1[j] > 0 || isfinite(lower[j]) || isfinite(upper[j]);
    }
    Index kinks = model->kinks = model->rows + separable * KINKS_PER_COORDINATE * dim;
    model->target = claim(work, kinks);
    model->least = claim(work, kinks);
    model->most = claim(work, kinks);
    model->multiplier = claim(work, kinks);
    model->gap = claim(work, kinks);
    model->step = claim(work, dim);
    for (Index j = 0, kink = model->rows; kink < kinks; j++, kink += KINKS_PER_COORDINATE) {
        set_kink(model, kink + L1, 0, -l1[j], l1[j]);
        set_kink(model, kink + LOWER, lower[j], -INFINITY, 0);
        set_kink(model, kink + UPPER, upper[j], 0, INFINITY);
    }
}

WIDE int factorize(Model *model, const double *base, const double *weights) {
    const Index dim = model->dim;
    double *factor = memcpy(model->factor, base, dim * dim * sizeof(double));
    for (Index k = 0; k < model->rows; k++) {
        const double *row = model->matrix + k * dim;
        for (Index i = 0; i < dim && weights[k] != 0; i++)
            add_multiple(factor + i * dim, weights[k] * row[i], row, i + 1);
    }
    for (Index j = 0; j < dim; j++) {
        double *pivot = factor + j * dim, square = pivot[j] - dot(pivot, pivot, j);
        if (!(square > DBL_EPSILON * pivot[j])) return 0;
        pivot[j] = 1 / sqrt(square);
        for (Index i = j + 1; i < dim; i++) {
            double *line = factor + i * dim;
            line[j] = (line[j] - dot(line, pivot, j)) * pivot[j];
        }
    }
    return 1;
}

void guess_multipliers(Model *model, double *gradient) {
    /* A kink that z rests on takes up what the others leave, so it comes second. */
    for (int resting = 0; resting < 2; resting++)
        for (Index kink = model->rows; kink < model->kinks; kink++) {
            Index j = coordinate_of(model, kink);
            double gap = model->gap[kink] = model->z[j] - model->target[kink];
            if ((gap == 0) != resting) continue;
            double wanted = resting ? -gradient[j] : gap * INFINITY;
            model->multiplier[kink] = clipped(wanted, model->least[kink], model->most[kink]);
            gradient[j] += model->multiplier[kink];
        }
}

double landing(const Model *model, Index j) {
    double end = model->z[j] + model->step[j];
    Index first = model->rows + KINKS_PER_COORDINATE * j;
    for (Index kink = first; kink < first + KINKS_PER_COORDINATE && kink < model->kinks; kink++) {
        double u = model->multiplier[kink], target = model->target[kink];
        /* Off a kink, its multiplier is at the bound on that side. */
        if (u != (end > target ? model->most : model->least)[kink]) end = target;
    }
    return within_box(model, j, end);
}
