/* What kind of matrix each of many small ones is. */
#include "common.h"

#ifdef COMPLEX
static inline double real_part(scalar z) { return creal(z); }
#else
static inline double real_part(scalar z) { return z; }
#endif

static inline double greater(double a, double b) { return a > b ? a : b; }

/* Whether a symmetric matrix has positive pivots. Its upper triangle is read, and overwritten. */
SPECIALIZED bool is_definite(int n, double *a) {
  for (int k = 0; k < n; k++) {
    const double *pivot_row = a + (int64_t)k * n;
    if (!(pivot_row[k] > 0)) return false;
    double inverse = 1 / pivot_row[k];
    for (int i = k + 1; i < n; i++) {
      double *row = a + (int64_t)i * n;
      double factor = pivot_row[i] * inverse;
      for (int j = i; j < n; j++) row[j] -= factor * pivot_row[j];
    }
  }
  return true;
}

/* For each component, the root of the largest entry that couples it to itself, or else of `size`. */
SPECIALIZED void measure_components(int n, int components, const scalar *a, double size,
                                    double *roots) {
  for (int c = 0; c < components; c++) {
    double own = 0;
    for (int64_t i = c; i < n && components > 1; i += components)
      for (int j = c; j < n; j += components) own = greater(own, modulus(a[i * n + j]));
    roots[c] = sqrt(own > 0 ? own : size);
  }
}

SPECIALIZED void examine(int n, int components, const scalar *a, double slack, double *work,
                         bool *found) {
  int64_t entries = (int64_t)n * n;
  double size = 0;
  double imaginary = 0;
#pragma omp simd reduction(max : size, imaginary)
  for (int64_t i = 0; i < entries; i++) {
    size = greater(size, modulus(a[i]));
    imaginary = greater(imaginary, modulus(a[i] - real_part(a[i])));
  }
  if (size == 0) size = 1;

  double roots[n];
  measure_components(n, components, a, size, roots);
  for (int i = components; i < n; i++) roots[i] = roots[i - components];

  bool symmetric = true;
  for (int64_t i = 0; i < n; i++) {
    for (int64_t j = i; j < n; j++) {
      symmetric &= modulus(a[i * n + j] - a[j * n + i]) <= slack * roots[i] * roots[j];
      work[i * n + j] = real_part(a[i * n + j] + a[j * n + i]) / 2;
    }
    work[i * n + i] += slack * size;
  }
  found[0] = imaginary <= slack * size;
  found[1] = symmetric;
  found[2] = is_definite(n, work);
}

/* Three flags for each n x n matrix, as `Properties` in properties.py has them. `work` holds one. */
PUBLIC void examine_matrices(int64_t count, int n, int components, const scalar *matrices,
                             double slack, double *work, bool *found) {
  for (int64_t m = 0; m < count; m++) {
    examine(n, components, matrices + m * n * n, slack, work, found + 3 * m);
  }
}
