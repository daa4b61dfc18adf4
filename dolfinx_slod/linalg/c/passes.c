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
