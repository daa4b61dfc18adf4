/* Forward and backward substitution, in place on the columns of x. */
#include "dense.h"
#include "lapack.h"
#include "tree.h"

typedef struct {
  int begin, end;
} Range;

/* The columns outside which some rows of x are zero. */
static Range nonzero_columns(const scalar *x, int width, const int *rows, int count) {
  Range range = {.begin = width, .end = 0};
  for (int i = 0; i < count; i++) {
    const scalar *row = x + (int64_t)rows[i] * width;
    for (int j = 0; j < range.begin; j++)
      if (row[j] != 0) range.begin = j;
    for (int j = width; j > range.end; j--)
      if (row[j - 1] != 0) range.end = j;
  }
  return range;
}

/* x1 = L11^-1 P x1 and x2 -= L21 x1. The transposed matrix has U^T for L, and no P. */
static void forward_front(const Tree *tree, const Front *front, bool transposed, scalar *x,
                          int stride, scalar *x1) {
  const int *dofs = dofs_of(tree, front);
  const scalar *factor = transposed ? front->upper : front->lower;
  int pivots = front->pivots;
  int size = front->size;
  int rest = rest_of(front);

  /* Loads are local, so most columns are still zero at the lower fronts. */
  Range columns = nonzero_columns(x, stride, dofs, pivots);
  int width = columns.end - columns.begin;
  if (width <= 0) return;
  x += columns.begin;

  scalar *x2 = x1 + (int64_t)pivots * width;
  take_rows(x1, x, stride, transposed ? dofs : front->pivot_rows, pivots, width);
  take_rows(x2, x, stride, dofs + pivots, rest, width);
  solve_triangle(true, pivots, width, factor, size, x1, width);
  if (rest) gemm(true, rest, width, pivots, -1, factor + pivots, size, x1, width, 1, x2, width);
  put_rows(x1, x, stride, dofs, size, width);
}

/* x1 = U11^-1 (x1 - U12 x2) */
static void backward_front(const Tree *tree, const Front *front, scalar *x, int width, scalar *x1) {
  const int *dofs = dofs_of(tree, front);
  int pivots = front->pivots;
  int size = front->size;
  int rest = rest_of(front);
  const scalar *u12 = front->upper + pivots;

  scalar *x2 = x1 + (int64_t)pivots * width;
  take_rows(x1, x, width, dofs, size, width);
  if (rest) gemm(false, pivots, width, rest, -1, u12, size, x2, width, 1, x1, width);
  solve_triangle(false, pivots, width, front->upper, size, x1, width);
  put_rows(x1, x, width, dofs, pivots, width);
}

PUBLIC Status forward(const Tree *tree, int transposed, scalar *x, int width) {
  scalar *packed = allocate((int64_t)tree->widest * width, sizeof(scalar));
  if (!packed) return NO_MEMORY;
  for (int f = 0; f < tree->count; f++)
    forward_front(tree, &tree->fronts[f], transposed, x, width, packed);
  free(packed);
  return DONE;
}

PUBLIC Status backward(const Tree *tree, scalar *x, int width) {
  scalar *packed = allocate((int64_t)tree->widest * width, sizeof(scalar));
  if (!packed) return NO_MEMORY;
  for (int f = tree->count - 1; f >= 0 && width > 0; f--)
    if (tree->fronts[f].pivots) backward_front(tree, &tree->fronts[f], x, width, packed);
  free(packed);
  return DONE;
}
