/* What a kernel is, and the loops that they share. */

#pragma once
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

typedef ptrdiff_t Index;

/* Of an exact local solve, as in problem/solvers/newton.py. */
#define PRECISION 1e-13

/* A signature lists the arguments, then ">" and the results, as in "nij nj > ni".
 *
 * Each letter is a size, found at size['i']. An array whose first letter is n has a row per node, or one row
 * for all; `run` is called for each node, with that node's part. Arrays hold doubles, unless "#" marks
 * indices or "%" bytes. "!" marks one that the kernel changes, "." a lone double, and "=i" a size itself.
 */
typedef struct {
    const char *name, *signature;
    /* Whether the kernel takes these sizes. It sets those that follow, and in 'W' its doubles of `work`. */
    int (*takes)(Index *size);
    void (*run)(void **array, const Index *size, double *work);
    /* Whether an overflow goes to numpy.errstate, through which a run learns that it diverges. */
    int reports;
} Kernel;

/* The loader picks the copy that the processor can run. Both give the same bits. */
#if defined(__x86_64__) && defined(__GLIBC__) && __GNUC__ >= 8
#define WIDE __attribute__((target_clones("avx2", "default"), flatten))
#else
#define WIDE
#endif

/* GCC and Clang work on all four at once. */
typedef double Lanes __attribute__((vector_size(4 * sizeof(double))));

static inline double dot(const double *a, const double *b, Index count) {
    Lanes total = {0}, left, right;
    double rest = 0;
    Index i = 0;
    for (; i + 4 <= count; i += 4) {
        memcpy(&left, a + i, sizeof left);
        memcpy(&right, b + i, sizeof right);
        total += left * right;
    }
    for (; i < count; i++) rest += a[i] * b[i];
    return (total[0] + total[2]) + (total[1] + total[3]) + rest;
}

static inline void add_multiple(double *restrict total, double factor, const double *restrict a,
                                Index count) {
    for (Index i = 0; i < count; i++) total[i] += factor * a[i];
}

/* Returns `product`. */
static inline double *multiply(double *product, const double *matrix, const double *v, Index height,
                               Index width) {
    for (Index i = 0; i < height; i++) product[i] = dot(matrix + i * width, v, width);
    return product;
}

static inline double weighted_squares(const double *weights, const double *v, Index count) {
    double total = 0;
    for (Index i = 0; i < count; i++) total += weights[i] * v[i] * v[i];
    return total;
}

/* Hands out the next `count` doubles of the work space. */
static inline double *claim(double **work, Index count) { return (*work += count) - count; }

static inline double larger(double a, double b) { return a > b ? a : b; }

/* A value that is NaN stays so. */
static inline double clipped(double value, double least, double most) {
    return larger(least, most < value ? most : value);
}
