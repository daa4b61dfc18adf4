/* Single passes over long vectors, for each of which NumPy would take several. */
#include "common.h"

/* sums[places[i]] += values[i] */
PUBLIC void add_at(int64_t count, const int64_t *places, const scalar *restrict values,
                   scalar *restrict sums) {
  for (int64_t i = 0; i < count; i++) sums[places[i]] += values[i];
}

/* For each segment, the sum of w |x|^2 and the largest w |x|. */
PUBLIC void measure_segments(int count, const int64_t *starts, const double *w, const scalar *x,
                             double *squares, double *peaks) {
  for (int s = 0; s < count; s++) {
    double square = 0;
    double peak = 0;
#pragma omp simd reduction(+ : square) reduction(max : peak)
    for (int64_t i = starts[s]; i < starts[s + 1]; i++) {
      double size = modulus(x[i]);
      double weighted = w[i] * size;
      square += weighted * size;
      peak = weighted > peak ? weighted : peak;
    }
    squares[s] = square;
    peaks[s] = peak;
  }
}

/* For each of `count` complex numbers z and each step: z = g z + e f[step] + l f[step + 1], for
 * real f, and out[step] = Re(r z). The rows of `weights` are the real and imaginary parts of g, e
 * and l, and those of the next step begin `stride` further on. */
PUBLIC void run_recurrences(int steps, int count, int64_t stride, const double *restrict weights,
                            int64_t width, const double *restrict f, const double *restrict r,
                            double *restrict z, double *restrict out) {
  for (int step = 0; step < steps; step++, weights += stride, f += width, out += count) {
    const double *g = weights, *e = g + 2 * count, *l = e + 2 * count;
#pragma omp simd
    for (int i = 0; i < count; i++) {
      int j = count + i;
      double real = g[i] * z[i] - g[j] * z[j] + e[i] * f[i] + l[i] * f[width + i];
      z[j] = g[i] * z[j] + g[j] * z[i] + e[j] * f[i] + l[j] * f[width + i];
      z[i] = real;
      out[i] = r[i] * real - r[j] * z[j];
    }
  }
}
