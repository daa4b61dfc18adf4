/* Summing a front from its own blocks and the updates of its children. */
#include "bitset.h"
#include "front.h"

/* A patch's blocks do not fit in the cache, and their rows are read out of order. */
#define ROWS_AHEAD 4

/* A row of a front, indexed by slot. Below the pivots it begins at the first slot after them. */
static inline scalar *row_of(const Front *front, int64_t slot) {
  if (slot < front->pivots) return front->upper + slot * front->size;
  return front->update + (slot - front->pivots) * rest_of(front) - front->pivots;
}

/* F[slots, slots] += summand[rows, rows], for rising slots. Without `rows`, all are taken. */
SPECIALIZED void add(Front *front, bool definite, int count, const int *slots, const int *rows,
                     const scalar *summand, int64_t size) {
  int pivots = 0;
  while (!definite && pivots < count && slots[pivots] < front->pivots) pivots++;

  for (int i = 0; i < count; i++) {
    if (rows && i + ROWS_AHEAD < count) prefetch(summand + rows[i + ROWS_AHEAD] * size, size);
    const scalar *source = summand + (rows ? rows[i] : i) * size;
    scalar *target = row_of(front, slots[i]);
    int j = definite ? i : 0;
    if (!definite && i >= pivots)
      for (; j < pivots; j++)
        front->lower[(int64_t)slots[j] * front->size + slots[i]] += source[rows ? rows[j] : j];
    for (; j < count; j++) target[slots[j]] += source[rows ? rows[j] : j];
  }
}

static void add_block(Front *front, Block block, Work *work) {
  for (int i = 0; i < block.size; i++) {
    if (work->roles[block.dofs[i]] == FIXED) continue;
    int slot = work->slot_of[block.dofs[i]];
    work->row_at[slot] = i;
    insert(work->set, slot);
  }
  int count = drain(work->set, front->size, work->slots);
  for (int i = 0; i < count; i++) work->rows[i] = work->row_at[work->slots[i]];
  add(front, work->definite, count, work->slots, work->rows, block.entries, block.size);
}

static void add_child(const Tree *tree, Front *front, const Front *child, Work *work) {
  const int *dofs = dofs_of(tree, child) + child->pivots;
  int count = rest_of(child);
  for (int i = 0; i < count; i++) work->slots[i] = work->slot_of[dofs[i]];
  add(front, work->definite, count, work->slots, NULL, child->update, count);
}

void assemble(const Tree *tree, Front *front, Work *work) {
  const int *dofs = dofs_of(tree, front);
  for (int slot = 0; slot < front->size; slot++) work->slot_of[dofs[slot]] = slot;

  size_t factor_bytes = sizeof(scalar) * front->pivots * front->size;
  memset(front->upper, 0, factor_bytes);
  if (!work->definite) memset(front->lower, 0, factor_bytes);
  memset(front->update, 0, sizeof(scalar) * rest_of(front) * rest_of(front));

  for (int i = first_own(front); i < last_own(front); i++)
    add_block(front, block_at(work->blocks, tree->order[i]), work);
  for (int side = 0; side < 2; side++)
    if (front->children[side] != NO_CHILD)
      add_child(tree, front, &tree->fronts[front->children[side]], work);
}
