/* One node's local problem, as newton.c and pivoting.c share it.
 *
 * Its kinks are numbered: first the data rows, then three for each coordinate. Kink k is the function
 * max u (c·z − target) over least ≤ u ≤ most, where c is its row or a unit vector. u is its multiplier.
 */

#include "kernel.h"

enum { L1, LOWER, UPPER, KINKS_PER_COORDINATE };
/* As in problem/solvers/newton.py. */
#define PRECISION 1e-13

typedef struct {
    Index dim, rows, kinks;
    const double *matrix;
    /* The lower triangle L of the Hessian L Lᵀ, with its diagonal inverted. */
    double *factor;
    double *z, *step;
    /* For each kink. The gap is c·z − target. */
    double *target, *least, *most, *multiplier, *gap;
    /* Passes over the rows, which count as epochs. */
    double passes;
} Node;

static inline Index coordinate_of(const Node *node, Index kink) {
    return (kink - node->rows) / KINKS_PER_COORDINATE;
}

/* Hands out the next `count` doubles of the work space. */
static inline double *claim(double **work, Index count) { return (*work += count) - count; }

/* Minimizes ⟨gradient, step⟩ + ½‖Lᵀ step‖² + the kinks at z + step, where `gradient` includes the pull of
 * the multipliers as they are. Leaves in `gap` that at z + step, which is 0 for a kink that holds. Returns
 * the number of changes to the active set, or −1 if it failed. */
Index pivot_to_optimum(Node *node, const double *gradient, double *work);

static inline Index pivoting_work(Index dim, Index kinks) { return 2 * dim * dim + 7 * dim + kinks; }
