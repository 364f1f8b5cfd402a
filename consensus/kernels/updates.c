/* Steps that take NumPy two or three passes. The twins are in arrays.py. */

#include "kernel.h"

WIDE static void run_plus_multiple(void **array, const Index *size, double *work) {
    const double *base = array[0], factor = *(double *)array[1], *rows = array[2];
    double *total = array[3];
    for (Index i = 0, count = size['r'] * size['j']; i < count; i++) total[i] = base[i] + factor * rows[i];
}

const Kernel plus_multiple = {"plus_multiple", "rj . rj > rj", NULL, run_plus_multiple, .reports = 1};

static int is_column(Index *size) {
    size['r'] = 1; /* a node's one row */
    return size['c'] == 1;
}

const Kernel plus_multiples = {"plus_multiples", "nj nc nj > nj", is_column, run_plus_multiple, .reports = 1};

WIDE static void run_reflected(void **array, const Index *size, double *work) {
    const double *point = array[0], *mirror = array[1];
    double *image = array[2];
    for (Index i = 0, count = size['r'] * size['j']; i < count; i++) image[i] = 2 * mirror[i] - point[i];
}

const Kernel reflected = {"reflected", "rj rj > rj", NULL, run_reflected, .reports = 1};

WIDE static void run_relax(void **array, const Index *size, double *work) {
    const double *new = array[1], share = *(double *)array[2];
    double *old = array[0];
    for (Index i = 0, count = size['r'] * size['j']; i < count; i++) old[i] += share * (new[i] - old[i]);
}

const Kernel relax = {"relax", "!rj rj . >", NULL, run_relax, .reports = 1};
