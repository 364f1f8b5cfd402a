/* The model of a node's local problem around z: a quadratic, and the kinks as they are.
 *
 * The kinks are numbered: first the data rows, then three for each coordinate. Kink k is the function
 * max u (c·z − target) over least ≤ u ≤ most, where c is its row or a unit vector. u is its multiplier.
 */

#pragma once
#include "kernel.h"

enum { L1, LOWER, UPPER, KINKS_PER_COORDINATE };

typedef struct {
    Index dim, rows, kinks;
    /* The data rows; and a line of `dim` numbers for each of L1, LOWER and UPPER. */
    const double *matrix, *coordinates;
    /* The lower triangle L of the Hessian L Lᵀ, with its diagonal inverted. */
    double *factor;
    double *z, *step;
    /* For each kink. The gap is c·z − target. */
    double *target, *least, *most, *multiplier, *gap;
    /* Over the rows, for the count of epochs. */
    double passes;
} Model;

static inline Index coordinate_of(const Model *model, Index kink) {
    return (kink - model->rows) / KINKS_PER_COORDINATE;
}

static inline double within_box(const Model *model, Index j, double value) {
    const double *own = model->coordinates + j;
    return clipped(value, own[LOWER * model->dim], own[UPPER * model->dim]);
}

/* The doubles of work space that `open_model` and `pivot_to_optimum` take together. */
static inline Index model_work(Index dim, Index rows) {
    return 2 * dim * dim + 8 * dim + 6 * (rows + KINKS_PER_COORDINATE * dim);
}

/* Given the sizes and the data, claims the other arrays and sets the kinks of the coordinates. */
void open_model(Model *model, const double *start, double **work);

/* The Hessian is `base` + Aᵀ diag(weights) A. Returns 0 if rounding has left it no factor. */
int factorize(Model *model, const double *base, const double *weights);

/* Gives each coordinate's kinks the multipliers that leave least of its gradient, and adds their pull. */
void guess_multipliers(Model *model, double *gradient);

/* Minimizes ⟨gradient, step⟩ + ½‖Lᵀ step‖² + the kinks at z + step, where `gradient` includes the pull of
 * the multipliers as they are. Returns the number of changes to the active set, or −1 if it failed. */
Index pivot_to_optimum(Model *model, const double *gradient, double *work);

/* A coordinate of z + step, exactly on its kink if it rests there. */
double landing(const Model *model, Index j);
