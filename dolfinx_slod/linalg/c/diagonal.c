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
  for (int64_t i = 0; i < rows; i++) {
    const scalar *row = a + i * columns;
    prefetch(row + ENTRIES_AHEAD, columns);
    for (int j = 0; j < columns; j++) y[j] += x[i] * row[j];
  }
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
    else if (transposed) multiply_vector_transposed(inner, outer, blocks[b], given, result);
    else multiply_vector(outer, inner, blocks[b], given, result);
  }
}
