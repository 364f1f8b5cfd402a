/* Products and sums of many short rows. The twins are in arrays.py and problem/rows.py. */

#include "kernel.h"

/* Past these, a call of BLAS for each node is as fast. */
enum { MOST_ENTRIES = 2048, LONG_ROW = 256 };

static int is_small(Index *size) { return size['i'] * size['j'] <= MOST_ENTRIES; }

WIDE static void run_times(void **array, const Index *size, double *work) {
    multiply(array[2], array[0], array[1], size['i'], size['j']);
}

const Kernel times = {"times", "nij nj > ni", is_small, run_times, .reports = 1};

WIDE static void run_transposed_times(void **array, const Index *size, double *work) {
    const double *matrix = array[0], *v = array[1];
    double *product = array[2];
    const Index height = size['i'], width = size['j'], lanes = 4;
    if (width < lanes) {
        memset(product, 0, width * sizeof(double));
        for (Index i = 0; i < height; i++) add_multiple(product, v[i], matrix + i * width, width);
        return;
    }
    /* A few columns at a time stay in registers. The last ones overlap those before them. */
    for (Index j = 0; j < width; j += lanes) {
        const Index first = j + lanes > width ? width - lanes : j;
        Lanes total = {0}, entries;
        for (Index i = 0; i < height; i++) {
            memcpy(&entries, matrix + i * width + first, sizeof entries);
            total += v[i] * entries;
        }
        memcpy(product + first, &total, sizeof total);
    }
}

const Kernel transposed_times = {"transposed_times", "nij ni > nj", is_small, run_transposed_times,
                                 .reports = 1};

WIDE static void run_affine(void **array, const Index *size, double *work) {
    add_multiple(multiply(array[3], array[0], array[2], size['i'], size['j']), 1, array[1], size['i']);
}

const Kernel affine = {"affine", "nij ni nj > ni", is_small, run_affine, .reports = 1};

static int is_short(Index *size) { return size['j'] <= LONG_ROW; }

WIDE static void run_dots(void **array, const Index *size, double *work) {
    *(double *)array[2] = dot(array[0], array[1], size['j']);
}

const Kernel dots = {"dots", "nj nj > n", is_short, run_dots};

static int count_runs(Index *size) { return (size['r'] = size['s'] - 1) >= 0; }

WIDE static void run_run_sums(void **array, const Index *size, double *work) {
    const double *rows = array[0];
    const Index *starts = array[1], width = size['j'];
    double *sums = memset(array[2], 0, size['r'] * width * sizeof(double));
    for (Index run = 0; run < size['r']; run++)
        for (Index row = starts[run]; row < starts[run + 1] && row < size['e']; row++)
            add_multiple(sums + run * width, 1, rows + row * width, width);
}

const Kernel run_sums = {"run_sums", "ej #s > rj", count_runs, run_run_sums};

static int has_all_starts(Index *size) { return size['s'] == size['k'] * size['m'] + 1; }

static void run_sparse_gram(void **array, const Index *size, double *work) {
    const double *values = array[0], *weights = array[3];
    const Index *columns = array[1], *starts = array[2], dim = size['d'], rows = size['m'];
    for (Index node = 0; node < size['k']; node++) {
        double *gram = memset((double *)array[5] + node * dim * dim, 0, dim * dim * sizeof(double));
        /* Each pair of a row's entries is taken once, in whatever order they lie, and then mirrored. */
        for (Index row = node * rows; row < (node + 1) * rows; row++)
            for (Index a = starts[row]; a < starts[row + 1]; a++) {
                double *line = gram + columns[a] * dim, factor = weights[row] * values[a];
                for (Index b = starts[row]; b < a; b++) line[columns[b]] += factor * values[b];
                line[columns[a]] += factor * values[a] / 2;
            }
        for (Index i = 0; i < dim; i++)
            for (Index j = 0; j <= i; j++) gram[j * dim + i] = gram[i * dim + j] += gram[j * dim + i];
    }
}

const Kernel sparse_gram = {"sparse_gram", "e #e #s km =d > kdd", has_all_starts, run_sparse_gram};
