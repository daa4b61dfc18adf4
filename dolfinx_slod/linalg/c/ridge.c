/* min |c - B y|^2 + penalty |y|^2 for a real, upper bidiagonal B: see least_squares.py. */
#include "common.h"

enum { NEWTON_STEPS = 100 };

/* B has the diagonal d, and e above it, which ends in a zero. */
typedef struct {
  int size;
  const double *d, *e;
  double *reciprocals; /* of the pivots of B^T B + penalty */
} Bidiagonal;

static inline double square(scalar z) {
#ifdef COMPLEX
  return creal(z) * creal(z) + cimag(z) * cimag(z);
#else
  return z * z;
#endif
}

/* Rotate the rows of the penalty into B one by one, and substitute back. Written in squares, the
 * rotations need no roots, and no pivot is a difference. Returns |y|^2. */
static double solve(Bidiagonal b, double penalty, const scalar *c, scalar *y) {
  double extra = penalty; /* the square of the entry that is still to be rotated in */
  scalar carried = 0;     /* that entry times its right-hand side */
  for (int i = 0; i < b.size; i++) {
    double reciprocal = b.reciprocals[i] = 1 / (b.d[i] * b.d[i] + extra);
    y[i] = (b.d[i] * c[i] + carried) * reciprocal;
    carried = b.e[i] * reciprocal * (extra * c[i] - b.d[i] * carried);
    extra = penalty + extra * b.e[i] * b.e[i] * reciprocal;
  }
  double length = 0;
  scalar next = 0;
  for (int i = b.size - 1; i >= 0; i--) {
    next = y[i] -= b.d[i] * b.e[i] * b.reciprocals[i] * next;
    length += square(next);
  }
  return length;
}

/* y^H (B^T B + penalty)^-1 y, after `solve`. */
static double slope(Bidiagonal b, const scalar *y) {
  double sum = 0;
  scalar carried = 0;
  for (int i = 0; i < b.size; i++) {
    scalar w = y[i] - carried;
    sum += square(w) * b.reciprocals[i];
    carried = b.d[i] * b.e[i] * b.reciprocals[i] * w;
  }
  return sum;
}

/* For each of `count` rows c, the row y for the least penalty from `least` > 0 on that gives
 * |y|^2 <= bound. This is Newton's method on 1 / |y|, which is concave in the penalty. */
PUBLIC Status solve_ridge(int size, const double *d, const double *e, double least, double bound,
                          int count, const scalar *c, scalar *y) {
  Bidiagonal b = {size, d, e, allocate(size, sizeof(double))};
  if (!b.reciprocals) return NO_MEMORY;
  for (int row = 0; row < count; row++, c += size, y += size) {
    double penalty = least;
    for (int step = 0; step < NEWTON_STEPS; step++) {
      double length = solve(b, penalty, c, y);
      if (length <= bound * (1 + 1e-9)) break;
      penalty += (sqrt(length / bound) - 1) * length / slope(b, y);
    }
  }
  free(b.reciprocals);
  return DONE;
}
