/* The smooth losses of a node's rows. */

#pragma once
#include "kernel.h"

/* `Formula` of problem/row_loss.py, and the lines of `RowLoss.table`. */
enum { NONE, SQUARES, LOGISTIC, POISSON, HUBER };
enum { FORMULA, FACTOR, DELTA, LEAST, MOST, TABLE_LINES };

typedef struct {
    Index rows;
    const double *targets, *table;
} Loss;

/* The rows' predictions, and the first two derivatives of their losses there. */
typedef struct {
    double *t, *slopes, *weights;
} Point;

static inline Point claim_point(double **work, Index rows) {
    double *own = claim(work, 3 * rows);
    return (Point){own, own + rows, own + 2 * rows};
}

/* Fills in the derivatives. */
void derive(const Loss *loss, Point at);

/* Makes `end` the point at `length` times the shift from `start`. Returns how much the losses' slope along
 * the shift has risen. */
double rise_at(const Loss *loss, Point start, const double *shift, double length, Point end);

/* `line_search` of problem/solvers/newton.py. `end` and `rise` are those of the whole step, and `end` follows
 * the search. */
double line_search(const Loss *loss, Point start, const double *shift, double descent, double bend, Point end,
                   double rise);
