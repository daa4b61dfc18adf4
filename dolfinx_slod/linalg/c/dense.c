/* The choice between tiles and BLAS, and the halving that reduces the rest to those. */
#include "dense.h"

#include "lapack.h"
#include "tiles.h"

void add_product(double sign, Matrix a, int count, int inner, Rows x, Rows y, int width) {
  if (count == 0 || inner == 0 || width == 0) return;
  bool one_vector = width == LANES; /* Then BLAS would pack all of a, to use it once. */
  if (x.listed || y.listed || !worth_blas(inner) || one_vector) {
    add_small_product(sign, a, count, inner, x, y, width);
    return;
  }
  bool transposed = a.across != 1;
  int64_t stride = transposed ? a.across : a.down;
  gemm(transposed, count, width, inner, sign, a.first, stride, x.array, x.stride, 1, y.array,
       y.stride);
}

void subtract_gram(const scalar *a, int64_t a_stride, int inner, int size, scalar *y,
                   int64_t y_stride) {
  if (size > 0 && worth_blas(inner)) {
    syrk(size, inner, a, a_stride, y, y_stride);
    return;
  }
  Matrix a_transposed = transpose(row_major(a, a_stride));
  for (int i = 0; i < size; i += GRAM_MARGIN) {
    int j = larger(0, smaller(i, size - LANES)); /* Leave the last rows a whole vector. */
    Rows right = all_rows(a + j, a_stride);
    Rows band = all_rows(y + i * y_stride + j, y_stride);
    int count = smaller(GRAM_MARGIN, size - i);
    add_small_product(-1, corner(a_transposed, i, 0), count, inner, right, band, size - j);
  }
}

/* Where to split so many rows: near the middle, and between tiles. */
static int middle_of(int count) { return (count / 2 + TILE_ROWS - 1) / TILE_ROWS * TILE_ROWS; }

/* Halving leaves most of the work to products, which are quicker than LAPACK's own solve. */
void solve_triangle(bool lower, Matrix a, int size, Rows x, int width) {
  if (size <= SMALL_TRIANGLE) {
    solve_small_triangle(lower, a, size, x, width);
    return;
  }
  int top = middle_of(size);
  int bottom = size - top;
  Rows x2 = rows_from(x, top, 0);
  if (lower) {
    solve_triangle(lower, a, top, x, width);
    add_product(-1, corner(a, top, 0), bottom, top, x, x2, width);
    solve_triangle(lower, corner(a, top, top), bottom, x2, width);
  } else {
    solve_triangle(lower, corner(a, top, top), bottom, x2, width);
    add_product(-1, corner(a, 0, top), top, bottom, x2, x, width);
    solve_triangle(lower, a, top, x, width);
  }
}

/* The textbook's Cholesky factorization, for a few rows. */
static bool cholesky_square(scalar *rows, int64_t stride, int size) {
  for (int k = 0; k < size; k++) {
    scalar *pivot_row = rows + k * stride;
    double pivot = pivot_row[k];
    if (!(pivot > 0)) return false;
    double reciprocal = 1 / sqrt(pivot);
    for (int j = k; j < size; j++) pivot_row[j] *= reciprocal;
    for (int i = k + 1; i < size; i++)
      for (int j = i; j < size; j++) rows[i * stride + j] -= pivot_row[i] * pivot_row[j];
  }
  return true;
}

/* Between the sizes for the textbook and for LAPACK: factorize the top half of the rows, take its
 * part out of the bottom half, and factorize that. */
bool cholesky_rows(scalar *rows, int64_t stride, int count, int width) {
  Matrix lower = transpose(row_major(rows, stride));
  bool tiny = count <= TILE_ROWS;
  if (tiny || worth_blas(count)) {
    bool definite = tiny ? cholesky_square(rows, stride, count) : potrf(count, rows, stride);
    if (definite) solve_triangle(true, lower, count, all_rows(rows + count, stride), width - count);
    return definite;
  }
  int top = middle_of(count);
  if (!cholesky_rows(rows, stride, top, width)) return false;
  scalar *bottom = rows + top * stride + top;
  Rows right = all_rows(rows + top, stride);
  add_product(-1, corner(lower, top, 0), count - top, top, right, all_rows(bottom, stride),
              width - top);
  return cholesky_rows(bottom, stride, count - top, width - top);
}
