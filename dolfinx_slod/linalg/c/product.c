/* Products with a sum of blocks. */
#include "blocks.h"
#include "dense.h"
#include "lapack.h"

/* Blocks up to this size are not worth a call to BLAS. */
#define SMALL_BLOCK 4
/* A patch's blocks do not fit in the cache, and some of their rows are skipped. */
#define ROWS_AHEAD 4

/* y += A x for one vector and stacked blocks of the given size. */
SPECIALIZED void add_stacked(int size, const Blocks *blocks, const scalar *restrict x,
                             scalar *restrict y) {
  const int *dofs = blocks->dofs;
  const scalar *row = blocks->entries[0];
  scalar given[size];
  for (int b = 0; b < blocks->count; b++) {
    for (int j = 0; j < size; j++) given[j] = x[dofs[j]];
    for (int i = 0; i < size; i++) {
      scalar sum = 0;
#pragma omp simd reduction(+ : sum)
      for (int j = 0; j < size; j++) sum += row[j] * given[j];
      y[dofs[i]] += sum;
      row += size;
    }
    dofs += size;
  }
}

/* y += A x for one vector, if the blocks are stacked. */
PUBLIC void add_vector_product(const Blocks *blocks, const scalar *x, scalar *y) {
  switch (blocks->widest) {
  case 3: add_stacked(3, blocks, x, y); break;
  case 4: add_stacked(4, blocks, x, y); break;
  case 8: add_stacked(8, blocks, x, y); break;
  case 24: add_stacked(24, blocks, x, y); break;
  default: add_stacked(blocks->widest, blocks, x, y);
  }
}

/* y[rows] -= A[rows, columns] x[columns], for masks over the dofs. */
PUBLIC Status subtract_product(const Blocks *blocks, const bool *rows, const bool *columns,
                               const scalar *x, scalar *y, int m) {
  int64_t widest = blocks->widest;
  int *row = allocate(3 * widest, sizeof(int));
  scalar *part = allocate(widest * (widest + 2 * (int64_t)m), sizeof(scalar));
  Status status = row && part ? DONE : NO_MEMORY;
  for (int b = 0; b < blocks->count && status == DONE && m > 0; b++) {
    int *col = row + widest;
    int *col_dof = col + widest;
    int r = 0;
    int c = 0;
    scalar *in = part + widest * widest;
    scalar *out = in + widest * m;
    Block block = block_at(blocks, b);
    int64_t size = block.size;
    for (int i = 0; i < size; i++) {
      if (rows[block.dofs[i]]) row[r++] = i;
      if (columns[block.dofs[i]]) {
        col_dof[c] = block.dofs[i];
        col[c++] = i;
      }
    }
    if (r == 0 || c == 0) continue;
    if (size <= SMALL_BLOCK) {
      const scalar *given[SMALL_BLOCK];
      for (int k = 0; k < SMALL_BLOCK; k++) given[k] = x + (int64_t)col_dof[k < c ? k : 0] * m;
      for (int i = 0; i < r; i++) {
        scalar entries[SMALL_BLOCK] = {0};
        scalar *target = y + (int64_t)block.dofs[row[i]] * m;
        for (int k = 0; k < c; k++) entries[k] = block.entries[row[i] * size + col[k]];
#pragma omp simd
        for (int j = 0; j < m; j++)
          target[j] -= entries[0] * given[0][j] + entries[1] * given[1][j] +
                       entries[2] * given[2][j] + entries[3] * given[3][j];
      }
      continue;
    }
    for (int64_t i = 0; i < r; i++) {
      const scalar *source = block.entries + row[i] * size;
      if (i + ROWS_AHEAD < r) prefetch(block.entries + row[i + ROWS_AHEAD] * size, size);
      for (int j = 0; j < c; j++) part[i * c + j] = source[col[j]];
    }
    take_rows(in, x, m, col_dof, c, m);
    gemm(false, r, m, c, 1, part, c, in, m, 0, out, m);
    for (int64_t i = 0; i < r; i++)
      for (int j = 0; j < m; j++) y[(int64_t)block.dofs[row[i]] * m + j] -= out[i * m + j];
  }
  free(row);
  free(part);
  return status;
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
