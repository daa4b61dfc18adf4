/* Products with a block-diagonal matrix: BlockDiagonal in loops.py. */
#include "lapack.h"

/* y = a x for one vector. */
static void multiply_vector(int rows, int columns, const scalar *a, const scalar *restrict x,
                            scalar *restrict y) {
  for (int64_t i = 0; i < rows; i++) {
    const scalar *row = a + i * columns;
    prefetch(row + ENTRIES_AHEAD, columns);
    y[i] = dot(row, x, columns);
  }
}

/* y = a^T x for one vector. */
static void multiply_vector_transposed(int rows, int columns, const scalar *a,
                                       const scalar *restrict x, scalar *restrict y) {
  for (int j = 0; j < columns; j++) y[j] = 0;
  int64_t i = 0;
  for (; i + 4 <= rows; i += 4) { /* Four rows at once, so that they need not wait for y. */
    const scalar *row = a + i * columns;
    prefetch(row + ENTRIES_AHEAD, 4 * columns);
    for (int j = 0; j < columns; j++)
      y[j] += x[i] * row[j] + x[i + 1] * row[j + columns] + x[i + 2] * row[j + 2 * columns] +
              x[i + 3] * row[j + 3 * columns];
  }
  for (; i < rows; i++)
    for (int j = 0; j < columns; j++) y[j] += x[i] * a[i * columns + j];
}

/* y = A x or y = A^T x, where the blocks of A begin at the given rows and columns. */
PUBLIC void multiply_diagonal(int count, const scalar *const *blocks, const int64_t *row_starts,
                              const int64_t *column_starts, int transposed, const scalar *x,
                              scalar *y, int width) {
  const int64_t *x_starts = transposed ? row_starts : column_starts;
  const int64_t *y_starts = transposed ? column_starts : row_starts;
  for (int b = 0; b < count; b++) {
    int inner = x_starts[b + 1] - x_starts[b];
    int outer = y_starts[b + 1] - y_starts[b];
    const scalar *given = x + x_starts[b] * width;
    scalar *result = y + y_starts[b] * width;
    int stride = transposed ? outer : inner;
    if (inner == 0 || outer == 0 || width == 0) memset(result, 0, sizeof(scalar) * outer * width);
    else if (width > 1)
      gemm(transposed, outer, width, inner, 1, blocks[b], stride, given, width, 0, result, width);
    else if (stride == 1 && transposed) result[0] = dot(blocks[b], given, inner);
    else if (stride == 1) multiply_vector_transposed(1, outer, blocks[b], given, result);
    else if (transposed) multiply_vector_transposed(inner, outer, blocks[b], given, result);
    else multiply_vector(outer, inner, blocks[b], given, result);
  }
}

/* The same for `width` vectors that follow each other in memory. */
PUBLIC void multiply_diagonal_in_turn(int count, const scalar *const *blocks,
                                      const int64_t *row_starts, const int64_t *column_starts,
                                      int transposed, const scalar *x, scalar *y, int width) {
  const int64_t *x_starts = transposed ? row_starts : column_starts;
  const int64_t *y_starts = transposed ? column_starts : row_starts;
  for (int b = 0; b < count; b++) {
    int inner = x_starts[b + 1] - x_starts[b];
    int outer = y_starts[b + 1] - y_starts[b];
    int stride = larger(transposed ? outer : inner, 1);
    if (outer > 0)
      gemm_right(!transposed, width, outer, inner, x + x_starts[b], x_starts[count], blocks[b],
                 stride, y + y_starts[b], y_starts[count]);
  }
}
