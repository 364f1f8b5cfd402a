/* The formulas of functions/losses.py, and a line search along them. */

#include "losses.h"

#define LARGEST_EXPONENT 50.0
#define LARGEST_MARGIN 700.0
enum { SEARCH_STEPS = 50 };

void derive(const Loss *loss, Point at) {
    const Index rows = loss->rows;
    for (Index k = 0; k < rows; k++) {
        const double *own = loss->table + k, t = at.t[k], b = loss->targets[k], delta = own[DELTA * rows];
        double slope = 0, weight = 0;
        switch ((int)own[FORMULA * rows]) {
        case SQUARES:
            slope = t - b;
            weight = 1;
            break;
        case HUBER:
            slope = clipped(t - b, -delta, delta);
            weight = fabs(t - b) <= delta;
            break;
        case POISSON:
            weight = exp(clipped(t, -INFINITY, LARGEST_EXPONENT));
            slope = weight * (1 + larger(t - LARGEST_EXPONENT, 0)) - b;
            break;
        case LOGISTIC: {
            double odds = exp(clipped(b * t, -INFINITY, LARGEST_MARGIN)), missed = 1 / (1 + odds);
            slope = -b * missed;
            weight = odds * missed * missed;
        }
        }
        at.slopes[k] = own[FACTOR * rows] * slope;
        at.weights[k] = own[FACTOR * rows] * weight;
    }
}

double rise_at(const Loss *loss, Point start, const double *shift, double length, Point end) {
    double rise = 0;
    for (Index k = 0; k < loss->rows; k++) end.t[k] = start.t[k] + length * shift[k];
    derive(loss, end);
    for (Index k = 0; k < loss->rows; k++) rise += (end.slopes[k] - start.slopes[k]) * shift[k];
    return rise;
}

double line_search(const Loss *loss, Point start, const double *shift, double descent, double bend, Point end,
                   double rise) {
    double shorter = 0, longer = 1, length = 1, rounding = 0;
    for (Index k = 0; k < loss->rows; k++) rounding += PRECISION * fabs(start.slopes[k] * shift[k]);
    for (int done = 0; done < SEARCH_STEPS && descent < 0; done++) {
        double slope = descent + length * bend + rise;
        if (isnan(slope)) slope = INFINITY;
        if (fabs(slope) <= larger(-1e-3 * descent, rounding) || (length == 1 && slope < 0)) break;
        *(slope < 0 ? &shorter : &longer) = length;
        double guess = length - slope / (bend + weighted_squares(end.weights, shift, loss->rows));
        int trusted = shorter < guess && guess < longer && (slope < -1e3 * descent || guess < length / 2);
        length = trusted ? guess : (shorter + longer) / 2;
        rise = rise_at(loss, start, shift, length, end);
    }
    return length;
}
