/* The codec of evenly spaced levels. Its twins and its layout are in network/conditions/levels.py. */

#include "kernel.h"

enum { DROPPED_BITS = 47, SCALE_BYTES = 2 };

static uint64_t scale_code(double scale, int up) {
    uint64_t bits;
    scale = fabs(scale);
    memcpy(&bits, &scale, sizeof bits);
    return (bits + (up ? (1ULL << DROPPED_BITS) - 1 : 1ULL << (DROPPED_BITS - 1))) >> DROPPED_BITS;
}

static double scale_of(uint64_t code) {
    double scale;
    code <<= DROPPED_BITS;
    return *(double *)memcpy(&scale, &code, sizeof scale);
}

static void shares_of(double *shares, const double *row, double whole, Index dim) {
    if (!(whole > 0 && whole < INFINITY))
        memset(shares, 0, dim * sizeof(double));
    else
        for (Index j = 0; j < dim; j++) shares[j] = row[j] / whole;
}

/* A code travels with its lowest bit first, and a byte is filled from its highest. */
static uint8_t mirrored(uint8_t byte) {
    static const uint8_t HALVES[] = {0, 8, 4, 12, 2, 10, 6, 14, 1, 9, 5, 13, 3, 11, 7, 15};
    return (uint8_t)(HALVES[byte & 15] << 4 | HALVES[byte >> 4]);
}

static Index packed_bytes(const Index *size) { return SCALE_BYTES + (size['d'] * size['w'] + 7) / 8; }

static int can_encode(Index *size) {
    size['p'] = packed_bytes(size);
    size['W'] = 2 * size['d'];
    return size['o'] == 1 || size['o'] == size['d'];
}

WIDE static void encode(void **array, const Index *size, double *work) {
    const double *row = array[0], *offsets = array[1], deviations = *(double *)array[3];
    const Index dim = size['d'], width = size['w'], next_offset = size['o'] > 1, fitted = size['f'];
    uint8_t *packed = array[5], *next = packed + SCALE_BYTES;
    double *shares = work, *levels = work + dim, half = ((1LL << width) - 1) / 2.0, reach = 0;
    int broken = 0;
    for (Index j = 0; j < dim; j++) {
        reach = larger(reach, fabs(row[j]));
        broken |= isnan(row[j]);
    }
    if (broken) reach = NAN;
    if (deviations > 0) {
        shares_of(shares, row, reach, dim);
        reach *= clipped(deviations * sqrt(dot(shares, shares, dim) / dim), 0, 1);
    }
    uint64_t scale = scale_code(reach, 1), waiting = 0, held = 0;
    shares_of(shares, row, scale_of(scale), dim);
    for (Index j = 0; j < dim; j++)
        levels[j] = floor(clipped((shares[j] + 1) * half + offsets[j * next_offset], 0, 2 * half));
    for (Index j = 0; j < dim; j++) {
        waiting |= (uint64_t)(int64_t)levels[j] << held;
        for (held += width; held >= 8; held -= 8, waiting >>= 8) *next++ = mirrored((uint8_t)waiting);
    }
    if (held) *next = mirrored((uint8_t)waiting);
    if (fitted) {
        for (Index j = 0; j < dim; j++) levels[j] = levels[j] / half - 1;
        scale =
            scale_code(scale_of(scale) * (larger(dot(shares, levels, dim), 0) / dot(levels, levels, dim)), 0);
    }
    packed[0] = (uint8_t)scale;
    packed[1] = (uint8_t)(scale >> 8);
}

const Kernel encode_levels = {"encode_levels", "nd no =w . =f > %np", can_encode, encode};

static int can_decode(Index *size) { return size['p'] == packed_bytes(size); }

WIDE static void decode(void **array, const Index *size, double *work) {
    const uint8_t *packed = array[0], *codes = packed + SCALE_BYTES;
    const Index dim = size['d'], width = size['w'];
    double *row = array[3], half = ((1LL << width) - 1) / 2.0, scale = scale_of(packed[0] | packed[1] << 8);
    uint64_t waiting = 0, held = 0;
    for (Index j = 0; j < dim; j++, held -= width, waiting >>= width) {
        for (; held < (uint64_t)width; held += 8) waiting |= (uint64_t)mirrored(*codes++) << held;
        row[j] = (double)(int64_t)(waiting & ((1ULL << width) - 1));
    }
    for (Index j = 0; j < dim; j++) row[j] = (row[j] / half - 1) * scale;
}

const Kernel decode_levels = {"decode_levels", "%np =d =w > nd", can_decode, decode};
