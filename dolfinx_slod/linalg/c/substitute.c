/* Forward and backward substitution, in place on the columns of x.
 *
 * x1 stands for a front's pivot rows of x, and x2 for its other rows. Small fronts work on them
 * where they are. The others work on a packed copy, which is padded to a whole vector
 * unless it is a single column.
 *
 * Loads are local, so most columns are still zero at the lower fronts. The forward step skips them.
 */
#include "dense.h"
#include "tree.h"

/* Room to pack the rows of any front. The padding is never used, but stray bits there are slow. */
static scalar *packing_room(const Tree *tree, int width) {
  scalar *room = allocate((int64_t)tree->widest * larger(width, LANES), sizeof(scalar));
  if (room) memset(room, 0, sizeof(scalar) * tree->widest * LANES);
  return room;
}

static int padded(int width) { return width == 1 ? 1 : larger(width, LANES); }

static bool needs_packing(const Front *front, int width) {
  return width < LANES || worth_blas(front->pivots);
}

/* The columns in which some rows are not all zero. */
typedef struct {
  int *flags;     /* for each column, and a zero after the last */
  int count;      /* of those that are set */
  int begin, end; /* the least range that holds them */
} Columns;

static Columns nonzero_columns(Rows x, int count, int width, int *restrict flags) {
  Columns columns = {.flags = flags, .end = width};
  memset(flags, 0, (width + 1) * sizeof(int));
  for (int i = 0; i < count && columns.count < width; i++) {
    const scalar *row = row_at(x, i);
    columns.count = 0;
    for (int j = 0; j < width; j++) columns.count += flags[j] |= row[j] != 0;
  }
  while (columns.begin < width && !flags[columns.begin]) columns.begin++;
  while (columns.end > 0 && !flags[columns.end - 1]) columns.end--;
  return columns;
}

typedef enum { PACK, UNPACK } Direction;

/* Copy those columns of so many rows into a packed array or out of it, one run at a time. */
static void copy_columns(Direction direction, Rows packed, Rows x, int count, Columns columns) {
  for (int j = columns.begin, length; j < columns.end; j += length + 1) {
    for (length = 0; columns.flags[j + length];) length++;
    if (direction == PACK) copy_rows(packed, rows_from(x, 0, j), count, length);
    else copy_rows(rows_from(x, 0, j), packed, count, length);
    packed = rows_from(packed, 0, length);
  }
}

/* x1 = L11^-1 x1 and x2 -= L21 x1 */
static void forward_step(const Front *front, Matrix lower, Rows x, int width) {
  int pivots = front->pivots;
  Rows x2 = rows_from(x, pivots, 0);
  solve_triangle(true, lower, pivots, x, width);
  add_product(-1, corner(lower, pivots, 0), rest_of(front), pivots, x, x2, width);
}

/* x1 = U11^-1 (x1 - U12 x2) */
static void backward_step(const Front *front, Rows x, int width) {
  int pivots = front->pivots;
  Matrix upper = row_major(front->upper, front->size);
  Rows x2 = rows_from(x, pivots, 0);
  add_product(-1, corner(upper, 0, pivots), pivots, rest_of(front), x2, x, width);
  solve_triangle(false, upper, pivots, x, width);
}

/* Both steps for a single column, which read the factors once, row by row. */
static void forward_column(const Front *front, const scalar *factor, scalar *restrict x) {
  for (int i = 0; i < front->pivots; i++, factor += front->size) {
    prefetch(factor + ENTRIES_AHEAD, front->size);
    scalar solved = x[i] /= factor[i];
    for (int j = i + 1; j < front->size; j++) x[j] -= solved * factor[j];
  }
}

static void backward_column(const Front *front, scalar *x) {
  for (int64_t i = front->pivots - 1; i >= 0; i--) {
    const scalar *row = front->upper + i * front->size;
    prefetch(row - ENTRIES_AHEAD, front->size);
    x[i] = (x[i] - dot(row + i + 1, x + i + 1, front->size - i - 1)) / row[i];
  }
}

/* The step, after P. The transposed matrix has U^T for L, and no P. */
static void forward_front(const Tree *tree, const Front *front, bool transposed, scalar *x,
                          int stride, scalar *room, int *flags) {
  const int *dofs = dofs_of(tree, front);
  const int *pivot_rows = transposed ? dofs : front->pivot_rows;
  const scalar *factor = transposed ? front->upper : front->lower;
  Matrix lower = transpose(row_major(factor, front->size));

  int pivots = front->pivots;
  Rows rows = listed_rows(x, stride, dofs);
  Columns columns = nonzero_columns(rows, pivots, stride, flags);
  if (columns.count == 0) return;

  if (pivot_rows == dofs && !needs_packing(front, stride)) {
    int width = larger(columns.end - columns.begin, LANES);
    forward_step(front, lower, rows_from(rows, 0, smaller(columns.begin, stride - width)), width);
    return;
  }
  Rows packed = all_rows(room, padded(columns.count));
  Rows rest = rows_from(rows, pivots, 0);
  copy_columns(PACK, packed, listed_rows(x, stride, pivot_rows), pivots, columns);
  copy_columns(PACK, rows_from(packed, pivots, 0), rest, rest_of(front), columns);
  if (columns.count == 1) forward_column(front, factor, room);
  else forward_step(front, lower, packed, packed.stride);
  copy_columns(UNPACK, packed, rows, front->size, columns);
}

static void backward_front(const Tree *tree, const Front *front, scalar *x, int width,
                           scalar *room) {
  Rows rows = listed_rows(x, width, dofs_of(tree, front));
  if (!needs_packing(front, width)) {
    backward_step(front, rows, width);
    return;
  }
  Rows packed = all_rows(room, padded(width));
  copy_rows(packed, rows, front->size, width);
  if (width == 1) backward_column(front, room);
  else backward_step(front, packed, packed.stride);
  copy_rows(rows, packed, front->pivots, width);
}

PUBLIC Status forward(const Tree *tree, int transposed, scalar *x, int width) {
  scalar *room = packing_room(tree, width);
  int *flags = allocate(width + 1, sizeof(int));
  Status status = room && flags ? DONE : NO_MEMORY;
  for (int f = 0; f < tree->count && status == DONE; f++)
    forward_front(tree, &tree->fronts[f], transposed, x, width, room, flags);
  free(room);
  free(flags);
  return status;
}

PUBLIC Status backward(const Tree *tree, scalar *x, int width) {
  scalar *room = packing_room(tree, width);
  if (!room) return NO_MEMORY;
  for (int f = tree->count - 1; f >= 0; f--)
    if (tree->fronts[f].pivots) backward_front(tree, &tree->fronts[f], x, width, room);
  free(room);
  return DONE;
}
