/* Products with a block-diagonal matrix: BlockDiagonal in loops.py.
 *
 * A product with one vector is as quick as memory, so blocks may be stored in single precision.
 * The arithmetic is that of `scalar` all the same.
 */
#include "lapack.h"
#include "vector.h"

typedef struct {
  int count;
  const void *const *entries;
  const bool *single;
  const int64_t *row_starts;
  const int64_t *column_starts;
} Diagonal;

typedef struct {
  int rows, columns;
  const void *entries;
  bool single;
} Stored;

/* So many rows are taken together. They share the loads of x, or the stores of y. */
enum { TOGETHER = 4 };

static Stored stored_at(const Diagonal *a, int b) {
  return (Stored){
      .rows = a->row_starts[b + 1] - a->row_starts[b],
      .columns = a->column_starts[b + 1] - a->column_starts[b],
      .entries = a->entries[b],
      .single = a->single[b],
  };
}

SPECIALIZED const void *address_of(Stored a, int64_t i, int64_t j) {
  return (const char *)a.entries + (i * a.columns + j) * (a.single ? sizeof(float) : sizeof(scalar));
}

SPECIALIZED scalar entry_at(Stored a, int64_t i, int j) {
  return a.single ? *(const float *)address_of(a, i, j) : *(const scalar *)address_of(a, i, j);
}

SPECIALIZED Vector vector_at(Stored a, int64_t i, int j) {
  return a.single ? load_single(address_of(a, i, j)) : load(address_of(a, i, j));
}

/* Ask for as much of the next page as one step along so many rows reads. All at once is slower. */
SPECIALIZED void keep_ahead(Stored a, int64_t i, int j, int count) {
  const scalar *reached = address_of(a, i, (int64_t)count * j);
  prefetch(reached + ENTRIES_AHEAD, a.single ? count * LANES / 2 : count * LANES);
}

/* y = a x, on so many rows from i on. */
SPECIALIZED void multiply_rows(Stored a, int64_t i, int count, const scalar *restrict x,
                               scalar *restrict y) {
  Vector sums[TOGETHER] = {0};
  int j = 0;
  for (; j + LANES <= a.columns; j += LANES) {
    keep_ahead(a, i, j, count);
    for (int k = 0; k < count; k++) sums[k] += times(vector_at(a, i + k, j), load(x + j));
  }
  for (int k = 0; k < count; k++) y[i + k] = sum_of_lanes(sums[k]);
  for (; j < a.columns; j++)
    for (int k = 0; k < count; k++) y[i + k] += entry_at(a, i + k, j) * x[j];
}

/* y += a^T x, on so many rows from i on. */
SPECIALIZED void add_rows(Stored a, int64_t i, int count, const scalar *restrict x,
                          scalar *restrict y) {
  int j = 0;
  for (; j + LANES <= a.columns; j += LANES) {
    keep_ahead(a, i, j, count);
    Vector sum = load(y + j);
    for (int k = 0; k < count; k++) sum = add_multiple(sum, x[i + k], vector_at(a, i + k, j));
    store(y + j, sum);
  }
  for (; j < a.columns; j++)
    for (int k = 0; k < count; k++) y[j] += x[i + k] * entry_at(a, i + k, j);
}

SPECIALIZED void multiply_all_rows(Stored a, bool single, bool transposed, const scalar *x,
                                   scalar *y) {
  a.single = single;
  int64_t i = 0;
  if (transposed) {
    memset(y, 0, a.columns * sizeof(scalar));
    for (; i + TOGETHER <= a.rows; i += TOGETHER) add_rows(a, i, TOGETHER, x, y);
    for (; i < a.rows; i++) add_rows(a, i, 1, x, y);
  } else {
    for (; i + TOGETHER <= a.rows; i += TOGETHER) multiply_rows(a, i, TOGETHER, x, y);
    for (; i < a.rows; i++) multiply_rows(a, i, 1, x, y);
  }
}

/* y = a x or y = a^T x for one vector. A single column is quicker as the transpose of a row. */
static void multiply_vector(Stored a, bool transposed, const scalar *x, scalar *y) {
  if (a.columns == 1) {
    a.columns = a.rows;
    a.rows = 1;
    transposed = !transposed;
  }
  if (a.single) multiply_all_rows(a, true, transposed, x, y);
  else multiply_all_rows(a, false, transposed, x, y);
}

/* The entries as BLAS takes them. Those in single precision are copied to `room`. */
static const scalar *widened(Stored a, scalar *room) {
  if (!a.single) return a.entries;
  const float *entries = a.entries;
  for (int64_t k = 0; k < (int64_t)a.rows * a.columns; k++) room[k] = entries[k];
  return room;
}

static scalar *room_to_widen(const Diagonal *a) {
  int64_t most = 0;
  for (int b = 0; b < a->count; b++) {
    Stored block = stored_at(a, b);
    int64_t size = block.single ? (int64_t)block.rows * block.columns : 0;
    most = size > most ? size : most;
  }
  return allocate(most, sizeof(scalar));
}

/* y = A x or y = A^T x, for `width` vectors. They are the columns of x and y, or else they follow
 * each other `in_turn`. */
PUBLIC Status multiply_diagonal(const Diagonal *a, int transposed, int in_turn, const scalar *x,
                                scalar *y, int width) {
  const int64_t *x_starts = transposed ? a->row_starts : a->column_starts;
  const int64_t *y_starts = transposed ? a->column_starts : a->row_starts;
  int step = in_turn ? 1 : width;
  scalar *room = width > 1 ? room_to_widen(a) : NULL;
  if (width > 1 && !room) return NO_MEMORY;

  for (int b = 0; b < a->count; b++) {
    Stored block = stored_at(a, b);
    int inner = transposed ? block.rows : block.columns;
    int outer = transposed ? block.columns : block.rows;
    int stride = larger(block.columns, 1);
    const scalar *given = x + x_starts[b] * step;
    scalar *result = y + y_starts[b] * step;
    if (outer == 0 || width == 0) continue;
    if (width == 1) multiply_vector(block, transposed, given, result);
    else if (in_turn)
      gemm_right(!transposed, width, outer, inner, given, x_starts[a->count], widened(block, room),
                 stride, result, y_starts[a->count]);
    else if (inner == 0) memset(result, 0, sizeof(scalar) * outer * width);
    else
      gemm(transposed, outer, width, inner, 1, widened(block, room), stride, given, width, 0,
           result, width);
  }
  free(room);
  return DONE;
}
