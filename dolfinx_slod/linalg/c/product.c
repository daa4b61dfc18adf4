/* Products with a sum of blocks. */
#include "blocks.h"
#include "dense.h"

/* y += sign A x for one column or two, where stacked blocks have the given size. This is a single
 * pass over a whole mesh, and as quick as memory. Blocks on which x is zero are not read. */
SPECIALIZED void add_stacked(int size, int width, const Blocks *blocks, double sign,
                             const scalar *restrict x, scalar *restrict y) {
  const scalar *entries = blocks->entries[0];
  scalar given[width][size];
  for (int64_t b = 0; b < blocks->count; b++) {
    const int *dofs = blocks->dofs + b * size;
    bool any = false;
    for (int j = 0; j < size; j++)
      for (int c = 0; c < width; c++) {
        given[c][j] = x[(int64_t)dofs[j] * width + c];
        any = any || given[c][j] != 0;
      }
    if (!any) continue;
    for (int i = 0; i < size; i++) {
      const scalar *row = entries + (b * size + i) * size;
      prefetch(row + ENTRIES_AHEAD, size);
      for (int c = 0; c < width; c++)
        y[(int64_t)dofs[i] * width + c] += sign * dot(row, given[c], size);
    }
  }
}

/* The commonest sizes of linear elements get loops of their own. */
SPECIALIZED void add_stacked_by_size(int width, const Blocks *blocks, double sign, const scalar *x,
                                     scalar *y) {
  switch (blocks->widest) {
  case 3: add_stacked(3, width, blocks, sign, x, y); break;
  case 4: add_stacked(4, width, blocks, sign, x, y); break;
  case 8: add_stacked(8, width, blocks, sign, x, y); break;
  case 24: add_stacked(24, width, blocks, sign, x, y); break;
  default: add_stacked(blocks->widest, width, blocks, sign, x, y);
  }
}

/* Some rows, or some columns, of a block. */
typedef struct {
  int count;
  const int *places; /* in the block; may be NULL if they are all */
  const int *dofs;
} Selection;

/* `room` must hold two numbers for each dof of the block. */
static inline Selection select_dofs(Block block, const bool *mask, int *room) {
  if (!mask) return (Selection){.count = block.size, .dofs = block.dofs};
  int *places = room;
  int *dofs = room + block.size;
  int count = 0;
  for (int i = 0; i < block.size; i++) {
    places[count] = i;
    dofs[count] = block.dofs[i];
    count += mask[block.dofs[i]];
  }
  return (Selection){.count = count, .places = places, .dofs = dofs};
}

/* A block's entries in some rows and columns. Unless these are all, they are copied to `room`. */
static Matrix submatrix(Block block, const Selection *rows, const Selection *columns,
                        scalar *room) {
  int64_t size = block.size;
  if (rows->count == size && columns->count == size) return row_major(block.entries, size);
  for (int64_t i = 0; i < rows->count; i++) {
    if (i + ROWS_AHEAD < rows->count)
      prefetch(block.entries + rows->places[i + ROWS_AHEAD] * size, size);
    const scalar *source = block.entries + rows->places[i] * size;
    scalar *target = room + i * columns->count;
    for (int j = 0; j < columns->count; j++) target[j] = source[columns->places[j]];
  }
  return row_major(room, columns->count);
}

/* y += sign a x on a copy of the rows, which is padded to a whole vector. */
static void add_packed(double sign, Matrix a, int count, int inner, Rows x, Rows y, int width,
                       scalar *room) {
  int padded = larger(width, LANES);
  if (padded > width) memset(room, 0, sizeof(scalar) * (inner + count) * padded);
  Rows packed_x = all_rows(room, padded);
  Rows packed_y = rows_from(packed_x, inner, 0);
  copy_rows(packed_x, x, inner, width);
  copy_rows(packed_y, y, count, width);
  add_product(sign, a, count, inner, packed_x, packed_y, padded);
  copy_rows(y, packed_y, count, width);
}

/* y[rows] += sign A[rows, columns] x[columns], for masks over the dofs, or both NULL for all. */
PUBLIC Status add_block_products(const Blocks *blocks, int sign, const bool *row_mask,
                                 const bool *column_mask, const scalar *x, scalar *y, int width) {
  bool whole = !row_mask;
  if (whole && blocks->stacked && (width == 1 || width == 2)) {
    if (width == 1) add_stacked_by_size(1, blocks, sign, x, y);
    else add_stacked_by_size(2, blocks, sign, x, y);
    return DONE;
  }

  int64_t widest = blocks->widest;
  int *lists = allocate(4 * widest, sizeof(int));
  scalar *room_for_block = allocate(whole ? 0 : widest * widest, sizeof(scalar));
  scalar *room_for_rows = allocate(2 * widest * larger(width, LANES), sizeof(scalar));
  Status status = lists && room_for_block && room_for_rows ? DONE : NO_MEMORY;
  for (int b = 0; b < blocks->count && status == DONE; b++) {
    Block block = block_at(blocks, b);
    Selection rows = select_dofs(block, row_mask, lists);
    Selection columns = select_dofs(block, column_mask, lists + 2 * widest);
    if (rows.count == 0 || columns.count == 0) continue;

    Matrix a = submatrix(block, &rows, &columns, room_for_block);
    Rows given = listed_rows(x, width, columns.dofs);
    Rows result = listed_rows(y, width, rows.dofs);
    if (width < LANES || worth_blas(columns.count))
      add_packed(sign, a, rows.count, columns.count, given, result, width, room_for_rows);
    else add_product(sign, a, rows.count, columns.count, given, result, width);
  }
  free(lists);
  free(room_for_block);
  free(room_for_rows);
  return status;
}

/* y -= A[:, first:], where y has `width` columns. */
PUBLIC void subtract_columns(const Blocks *blocks, int first, scalar *y, int64_t width) {
  for (int b = 0; b < blocks->count; b++) {
    Block block = block_at(blocks, b);
    for (int j = 0; j < block.size; j++) {
      if (block.dofs[j] < first) continue;
      scalar *column = y + block.dofs[j] - first;
      for (int64_t i = 0; i < block.size; i++)
        column[block.dofs[i] * width] -= block.entries[i * block.size + j];
    }
  }
}

/* Add to each dof's sum the moduli of the blocks' entries in its row and in the given columns. */
PUBLIC void add_row_moduli(const Blocks *blocks, const bool *columns, double *sums) {
  for (int b = 0; b < blocks->count; b++) {
    Block block = block_at(blocks, b);
    for (int64_t i = 0; i < block.size; i++) {
      const scalar *row = block.entries + i * block.size;
      double sum = 0;
#pragma omp simd reduction(+ : sum)
      for (int j = 0; j < block.size; j++) sum += columns[block.dofs[j]] ? modulus(row[j]) : 0;
      sums[block.dofs[i]] += sum;
    }
  }
}
