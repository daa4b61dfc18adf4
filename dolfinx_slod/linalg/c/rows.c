/* A sum of blocks as a matrix of compressed rows: BlockMatrix.summed in blocks.py. */
#include "blocks.h"

/* One row of one block. */
typedef struct {
  const scalar *entries;
  const int *dofs;
  int size;
} Term;

/* The blocks of a row lie far apart in memory, so they are asked for so many terms early. */
enum { TERMS_AHEAD = 16 };

/* Sort the blocks' rows by the row that they are added to. `ends` must be zero, with one entry to
 * spare. Afterwards it holds where the terms of each row end. */
static void list_terms(const Blocks *blocks, const int *numbers, int size, int64_t *ends,
                       Term *terms) {
  for (int64_t i = 0; i < blocks->offsets[blocks->count]; i++) {
    int row = numbers[blocks->dofs[i]];
    if (row >= 0) ends[row + 1]++;
  }
  for (int row = 0; row < size; row++) ends[row + 1] += ends[row];
  for (int b = 0; b < blocks->count; b++) {
    Block block = block_at(blocks, b);
    for (int i = 0; i < block.size; i++) {
      int row = numbers[block.dofs[i]];
      const scalar *entries = block.entries + (int64_t)i * block.size;
      if (row >= 0) terms[ends[row]++] = (Term){entries, block.dofs, block.size};
    }
  }
}

/* Add a column to a sorted list that has so many, and room for one more. */
static inline void insert_column(int *columns, int count, int column) {
  for (; count > 0 && columns[count - 1] > column; count--) columns[count] = columns[count - 1];
  columns[count] = column;
}

/* Dof i goes to the row and the column numbers[i] < size, or nowhere if that is negative.
 * `columns` and `entries` must have room for all entries of all blocks. */
PUBLIC Status sum_rows(const Blocks *blocks, const int *numbers, int size, int64_t *starts,
                       int *columns, scalar *entries) {
  int64_t *ends = allocate_zeros(size + 1, sizeof(int64_t));
  Term *terms = allocate(blocks->offsets[blocks->count], sizeof(Term));
  scalar *sums = allocate_zeros(size, sizeof(scalar));
  bool *listed = allocate_zeros(size, sizeof(bool));
  Status status = ends && terms && sums && listed ? DONE : NO_MEMORY;
  if (status == DONE) list_terms(blocks, numbers, size, ends, terms);

  starts[0] = 0;
  int64_t next = 0;
  for (int row = 0; row < size && status == DONE; row++) {
    int *found = columns + starts[row];
    int count = 0;
    for (; next < ends[row]; next++) {
      if (next + TERMS_AHEAD < ends[size - 1]) {
        Term later = terms[next + TERMS_AHEAD];
        prefetch(later.entries, later.size);
        __builtin_prefetch(later.dofs);
      }
      Term term = terms[next];
      for (int j = 0; j < term.size; j++) {
        int column = numbers[term.dofs[j]];
        if (column < 0 || term.entries[j] == 0) continue;
        if (!listed[column]) insert_column(found, count++, column);
        listed[column] = true;
        sums[column] += term.entries[j];
      }
    }
    for (int j = 0; j < count; j++) {
      entries[starts[row] + j] = sums[found[j]];
      sums[found[j]] = 0;
      listed[found[j]] = false;
    }
    starts[row + 1] = starts[row] + count;
  }
  free(ends);
  free(terms);
  free(sums);
  free(listed);
  return status;
}
