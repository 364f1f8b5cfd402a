/* A quadratic with kinks, by a dual active set (Goldfarb and Idnani 1983) whose multipliers have bounds.
 *
 * All is done in y = Lᵀ step, where the quadratic is ½‖y‖² and a kink's normal is L⁻¹c. The active normals
 * are kept as Q R, so that a kink which joins them costs one more column, and no new factors.
 */

#include "model.h"

/* A normal with less than this share of its length outside the others' span depends on them. */
#define DEPENDENT 1e-10
/* A cold start flips most kinks once or twice. More than this many changes for each is a cycle. */
enum { CHANGES_PER_KINK = 6 };

typedef struct {
    Model *model;
    Index count, *members;
    /* Q and R by columns. Column `count` is that of the candidate. */
    double *q, *r;
    double *y, *shares, *reach;
    char *is_active;
} Active;

static void whiten(const Model *model, double *v, Index first) {
    for (Index i = first, dim = model->dim; i < dim; i++) {
        const double *line = model->factor + i * dim;
        v[i] = (v[i] - dot(line + first, v + first, i - first)) * line[i];
    }
}

/* Brings the step up to date with y. `reach` has the largest sizes so far, whose rounding it carries. */
static void find_step(Active *active) {
    const Model *model = active->model;
    double *step = memcpy(model->step, active->y, model->dim * sizeof(double));
    for (Index i = model->dim - 1; i >= 0; i--) {
        const double *line = model->factor + i * model->dim;
        step[i] *= line[i];
        add_multiple(step, -step[i], line, i);
        active->reach[i] = larger(active->reach[i], fabs(step[i]));
    }
}

/* Of the kink's row or unit vector. */
static double entry_of(const Model *model, Index kink, Index j) {
    return kink < model->rows ? model->matrix[kink * model->dim + j] : j == coordinate_of(model, kink);
}

static double gap_after_step(const Model *model, Index kink) {
    if (kink >= model->rows) return model->gap[kink] + model->step[coordinate_of(model, kink)];
    return model->gap[kink] + dot(model->matrix + kink * model->dim, model->step, model->dim);
}

/* The gap that rounding explains: that of some 30 operations on its summands. */
static double rounding_of(const Active *active, Index kink) {
    const Model *model = active->model;
    double size = fabs(model->target[kink]);
    for (Index j = 0; j < model->dim; j++) size += fabs(entry_of(model, kink, j)) * active->reach[j];
    return PRECISION / 16 * size;
}

/* Puts the part of a kink's normal that the active ones do not span in the next column of Q. Returns its
 * length, or 0 if there is none. Gram and Schmidt's steps are repeated if they cancel much, to keep Q
 * orthogonal. */
static double propose(Active *active, Index kink) {
    const Model *model = active->model;
    const Index dim = model->dim, first = kink < model->rows ? 0 : coordinate_of(model, kink);
    double *v = active->q + active->count * dim;
    double *r = memset(active->r + active->count * dim, 0, dim * sizeof(double));
    for (Index j = 0; j < dim; j++) v[j] = entry_of(model, kink, j);
    whiten(model, v, first);
    double whole = dot(v, v, dim), left = whole;
    for (int turn = 0; turn < 2 && active->count && (!turn || left < whole / 4); turn++) {
        for (Index i = 0; i < active->count; i++) {
            double along = dot(active->q + i * dim, v, dim);
            add_multiple(v, -along, active->q + i * dim, dim);
            r[i] += along;
        }
        left = dot(v, v, dim);
    }
    return active->count < dim && left > DEPENDENT * DEPENDENT * whole ? sqrt(left) : 0;
}

static void admit(Active *active, Index kink, double length) {
    Index dim = active->model->dim, place = active->count++;
    for (Index j = 0; j < dim; j++) active->q[place * dim + j] *= 1 / length;
    active->r[place * dim + place] = length;
    active->members[place] = kink;
    active->is_active[kink] = 1;
}

static void admit_if_independent(Active *active, Index kink) {
    double length = propose(active, kink);
    if (length > 0) admit(active, kink, length);
}

static void dismiss(Active *active, Index place) {
    Index count = active->count;
    for (Index i = place; i < count; i++) active->is_active[active->members[i]] = 0;
    active->count = place;
    for (Index i = place + 1; i < count; i++) admit_if_independent(active, active->members[i]);
}

/* Overwrites `shares` with R⁻¹ shares. */
static void divide_by_r(Active *active) {
    for (Index i = active->count - 1, dim = active->model->dim; i >= 0; i--) {
        active->shares[i] /= active->r[i * dim + i];
        add_multiple(active->shares, -active->shares[i], active->r + i * dim, i);
    }
}

static double bound_ahead(const Model *model, Index kink, double rate) {
    return rate > 0 ? model->most[kink] : model->least[kink];
}

/* Moves the active multipliers by up to `length` times their shares. Returns the place of the one whose
 * bound cut that short, or −1. */
static Index move_multipliers(Active *active, double *length) {
    const Model *model = active->model;
    Index blocked = -1;
    for (Index i = 0; i < active->count; i++) {
        Index kink = active->members[i];
        double rate = active->shares[i];
        double room = (bound_ahead(model, kink, rate) - model->multiplier[kink]) / rate;
        if (rate != 0 && room < *length) {
            *length = larger(room, 0);
            blocked = i;
        }
    }
    for (Index i = 0; i < active->count && isfinite(*length); i++) {
        Index kink = active->members[i];
        double moved = model->multiplier[kink] + *length * active->shares[i];
        model->multiplier[kink] = i == blocked ? bound_ahead(model, kink, active->shares[i])
                                               : clipped(moved, model->least[kink], model->most[kink]);
    }
    return blocked;
}

/* Closes the gaps of all active kinks, and dismisses those that cannot hold. Returns how many. */
static Index close_gaps(Active *active, double *along) {
    Index dim = active->model->dim, dismissed = 0;
    for (find_step(active); active->count; dismissed++) {
        for (Index i = 0; i < active->count; i++) {
            const double *r = active->r + i * dim;
            active->shares[i] = along[i] =
                (gap_after_step(active->model, active->members[i]) - dot(r, along, i)) / r[i];
        }
        divide_by_r(active);
        double length = 1;
        Index blocked = move_multipliers(active, &length);
        for (Index i = 0; i < active->count; i++)
            add_multiple(active->y, -length * along[i], active->q + i * dim, dim);
        find_step(active);
        if (blocked < 0) break;
        dismiss(active, blocked);
    }
    return dismissed;
}

/* The kink that lies furthest on the wrong side for its multiplier, in the Hessian's units; or −1. */
static Index most_violated(Active *active) {
    Model *model = active->model;
    Index dim = model->dim, found = -1;
    double worst = 0;
    int reads_rows = 0;
    for (Index kink = 0; kink < model->kinks; kink++) {
        if (active->is_active[kink] || model->least[kink] == model->most[kink]) continue;
        double gap = gap_after_step(model, kink), square = 0;
        reads_rows |= kink < model->rows;
        if (model->multiplier[kink] == bound_ahead(model, kink, gap) ||
            fabs(gap) <= rounding_of(active, kink))
            continue;
        for (Index j = 0; j < dim; j++)
            square += pow(entry_of(model, kink, j) * model->factor[j * dim + j], 2);
        if (fabs(gap) / sqrt(square) > worst) {
            worst = fabs(gap) / sqrt(square);
            found = kink;
        }
    }
    model->passes += reads_rows / 2.0;
    return found;
}

/* Moves a kink's multiplier, with the active gaps kept shut, until its own gap shuts or it meets its bound.
 * Returns 0 if nothing stops it, as happens when the node's constraints contradict each other. */
static int press(Active *active, Index kink) {
    Model *model = active->model;
    for (Index dim = model->dim;;) {
        double gap = gap_after_step(model, kink), sign = gap > 0 ? 1 : -1, outside = propose(active, kink);
        double shut = outside > 0 ? fabs(gap) / outside / outside : INFINITY;
        double room = fabs(bound_ahead(model, kink, sign) - model->multiplier[kink]);
        double length = fmin(shut, room);
        for (Index i = 0; i < active->count; i++)
            active->shares[i] = -sign * active->r[active->count * dim + i];
        divide_by_r(active);
        Index blocked = move_multipliers(active, &length);
        if (!isfinite(length)) return 0;
        model->multiplier[kink] =
            length == room ? bound_ahead(model, kink, sign) : model->multiplier[kink] + sign * length;
        if (outside > 0) add_multiple(active->y, -sign * length, active->q + active->count * dim, dim);
        find_step(active);
        if (blocked < 0) {
            if (shut < room) admit(active, kink, outside);
            return 1;
        }
        dismiss(active, blocked);
    }
}

WIDE Index pivot_to_optimum(Model *model, const double *gradient, double *work) {
    Index dim = model->dim;
    Active active = {.model = model, .members = (Index *)claim(&work, dim)};
    active.q = claim(&work, (dim + 1) * dim);
    active.r = claim(&work, (dim + 1) * dim);
    active.y = claim(&work, dim);
    active.shares = claim(&work, dim);
    active.reach = claim(&work, dim);
    double *along = claim(&work, dim);
    active.is_active = memset(work, 0, model->kinks);
    for (Index j = 0; j < dim; j++) {
        active.y[j] = -gradient[j];
        active.reach[j] = fabs(model->z[j]);
    }
    whiten(model, active.y, 0);
    for (Index kink = model->kinks - 1; kink >= 0; kink--)
        if (model->least[kink] < model->multiplier[kink] && model->multiplier[kink] < model->most[kink])
            admit_if_independent(&active, kink);
    Index changes = close_gaps(&active, along);
    for (Index kink; (kink = most_violated(&active)) >= 0;)
        if (++changes > CHANGES_PER_KINK * model->kinks || !press(&active, kink)) return -1;
    return isfinite(dot(model->step, model->step, dim)) ? changes : -1;
}
