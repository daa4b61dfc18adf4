/* Dense arithmetic, at any size. */
#pragma once
#include "common.h"

/* x = op(r)^-1 x, where op(r) is the upper triangular r or its transpose. */
void solve_triangle(bool transposed, int size, int width, const scalar *r, int64_t r_stride,
                    scalar *x, int64_t x_stride);

/* Rows are too short to be worth a call to memcpy. The last eight entries may overlap others. */
static inline void copy_row(scalar *to, const scalar *from, int width) {
  if (width < 8) {
    for (int j = 0; j < width; j++) to[j] = from[j];
    return;
  }
  for (int j = 0; j < width; j += 8) {
    int start = smaller(j, width - 8);
    memcpy(to + start, from + start, 8 * sizeof(scalar));
  }
}

/* packed = x[rows, :width] */
static inline void take_rows(scalar *packed, const scalar *x, int64_t stride, const int *rows,
                             int count, int width) {
  for (int64_t i = 0; i < count; i++) copy_row(packed + i * width, x + rows[i] * stride, width);
}

/* x[rows, :width] = packed */
static inline void put_rows(const scalar *packed, scalar *x, int64_t stride, const int *rows,
                            int count, int width) {
  for (int64_t i = 0; i < count; i++) copy_row(x + rows[i] * stride, packed + i * width, width);
}
