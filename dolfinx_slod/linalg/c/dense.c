#include "dense.h"

#include "lapack.h"

/* Up to this size, LAPACK's triangular solve spends longer on packing than on arithmetic. */
#define SMALL_TRIANGLE 96
#define STRIP 32

SPECIALIZED void solve_strip(int width, bool transposed, int size, const scalar *r,
                             int64_t r_stride, const scalar *inverse, scalar *x, int64_t x_stride) {
  for (int step = 0; step < size; step++) {
    int i = transposed ? step : size - 1 - step;
    int first = transposed ? 0 : i + 1;
    scalar sum[STRIP];
    for (int j = 0; j < width; j++) sum[j] = x[i * x_stride + j];
    for (int k = first; k < first + step; k++) {
      scalar entry = transposed ? r[k * r_stride + i] : r[i * r_stride + k];
#pragma omp simd
      for (int j = 0; j < width; j++) sum[j] -= entry * x[k * x_stride + j];
    }
    for (int j = 0; j < width; j++) x[i * x_stride + j] = sum[j] * inverse[i];
  }
}

void solve_triangle(bool transposed, int size, int width, const scalar *r, int64_t r_stride,
                    scalar *x, int64_t x_stride) {
  if (size > SMALL_TRIANGLE) {
    trsm(transposed, size, width, r, r_stride, x, x_stride);
    return;
  }
  scalar inverse[SMALL_TRIANGLE];
  for (int i = 0; i < size; i++) inverse[i] = 1 / r[i * r_stride + i];
  int left = width % STRIP;
  for (int j = 0; j < width - left; j += STRIP)
    solve_strip(STRIP, transposed, size, r, r_stride, inverse, x + j, x_stride);
  if (left == 0) return;
  /* A thin strip waits on its own sums and takes as long as a full one, so pad the last. */
  scalar padded[SMALL_TRIANGLE * STRIP];
  x += width - left;
  for (int i = 0; i < size; i++)
    for (int j = 0; j < STRIP; j++) padded[STRIP * i + j] = j < left ? x[i * x_stride + j] : 0;
  if (left <= 8) solve_strip(8, transposed, size, r, r_stride, inverse, padded, STRIP);
  else solve_strip(STRIP, transposed, size, r, r_stride, inverse, padded, STRIP);
  for (int i = 0; i < size; i++) copy_row(x + i * x_stride, padded + STRIP * i, left);
}
