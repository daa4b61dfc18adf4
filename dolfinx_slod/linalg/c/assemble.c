/* Summing a front from the updates of its children and from its own blocks.
 *
 * A dof's place in the front is its slot.
 */
#include "bitset.h"
#include "dense.h"
#include "front.h"

/* The rows of a block up to this size are not worth sorting by slot. */
#define SMALL_BLOCK 24

/* A row of a front, indexed by slot. Below the pivots it begins at the first slot after them. */
static inline scalar *row_of(const Front *front, int64_t slot) {
  if (slot < front->pivots) return front->upper + slot * front->size;
  return front->update + (slot - front->pivots) * rest_of(front) - front->pivots;
}

/* Zero a row. For Cholesky, that is the part that the dense kernels touch. */
static void clear_row(const Front *front, bool definite, int slot) {
  int first = slot < front->pivots ? 0 : front->pivots;
  if (definite && first > 0) first = larger(first, slot - GRAM_MARGIN);
  memset(row_of(front, slot) + first, 0, sizeof(scalar) * (front->size - first));
}

/* What is added to a front: F[slots, slots] += matrix[places, places]. */
typedef struct {
  int count;
  const int *slots;  /* in rising order */
  const int *places; /* NULL for all in turn */
  const scalar *matrix;
  int64_t stride;
} Summand;

SPECIALIZED int place_of(Summand summand, int i) { return summand.places ? summand.places[i] : i; }

SPECIALIZED void add_row(const Front *front, bool definite, Summand summand, int i) {
  const int *slots = summand.slots;
  const scalar *source = summand.matrix + place_of(summand, i) * summand.stride;
  int j = definite ? i : 0;
  if (slots[i] >= front->pivots) /* What lies in F21 goes to its transpose. */
    for (; slots[j] < front->pivots; j++)
      front->lower[(int64_t)slots[j] * front->size + slots[i]] += source[place_of(summand, j)];

  scalar *target = row_of(front, slots[i]);
#pragma GCC unroll 4
  for (; j < summand.count; j++) target[slots[j]] += source[place_of(summand, j)];
}

/* The update of a child, if there is one. `slots` is room for them. */
static Summand update_of(const Tree *tree, int child, const int *slot_of, int *slots) {
  if (child == NO_CHILD) return (Summand){.count = 0};
  const Front *front = &tree->fronts[child];
  const int *dofs = dofs_of(tree, front) + front->pivots;
  int count = rest_of(front);
  for (int i = 0; i < count; i++) slots[i] = slot_of[dofs[i]];
  return (Summand){.count = count, .slots = slots, .matrix = front->update, .stride = count};
}

/* Start a front as the sum of its children's updates. Row by row, it passes the cache once. */
static void sum_children(const Tree *tree, const Front *front, Work *work) {
  Summand updates[2] = {
      update_of(tree, front->children[0], work->slot_of, work->slots),
      update_of(tree, front->children[1], work->slot_of, work->slots + tree->widest),
  };
  int next[2] = {0, 0};
  if (!work->definite) memset(front->lower, 0, sizeof(scalar) * front->pivots * front->size);
  for (int slot = 0; slot < front->size; slot++) {
    clear_row(front, work->definite, slot);
    for (int side = 0; side < 2; side++)
      if (next[side] < updates[side].count && updates[side].slots[next[side]] == slot)
        add_row(front, work->definite, updates[side], next[side]++);
  }
}

/* List the places of a block's dofs that are not fixed, and their slots. Returns how many. */
static int list_slots(Block block, Work *work) {
  int count = 0;
  for (int i = 0; i < block.size; i++) {
    if (work->roles[block.dofs[i]] == FIXED) continue;
    work->places[count] = i;
    work->slots[count++] = work->slot_of[block.dofs[i]];
  }
  return count;
}

static void add_small_symmetric_block(const Front *front, Block block, Work *work) {
  int count = list_slots(block, work);
  const int *slots = work->slots;
  scalar *rows[SMALL_BLOCK];
  for (int i = 0; i < count; i++) rows[i] = row_of(front, slots[i]);
  for (int i = 0; i < count; i++) {
    const scalar *source = block.entries + work->places[i] * block.size;
    for (int j = i; j < count; j++) {
      int above = slots[i] < slots[j] ? i : j;
      rows[above][larger(slots[i], slots[j])] += source[work->places[j]];
    }
  }
}

static void add_block(const Front *front, Block block, Work *work) {
  int count = list_slots(block, work);
  for (int i = 0; i < count; i++) {
    work->place_at[work->slots[i]] = work->places[i];
    insert(work->set, work->slots[i]);
  }
  drain(work->set, front->size, work->slots);
  for (int i = 0; i < count; i++) work->places[i] = work->place_at[work->slots[i]];

  Summand summand = {count, work->slots, work->places, block.entries, block.size};
  for (int i = 0; i < count; i++) {
    if (i + ROWS_AHEAD < count)
      prefetch(block.entries + work->places[i + ROWS_AHEAD] * summand.stride, block.size);
    add_row(front, work->definite, summand, i);
  }
}

void assemble(const Tree *tree, const Front *front, Work *work) {
  const int *dofs = dofs_of(tree, front);
  for (int slot = 0; slot < front->size; slot++) work->slot_of[dofs[slot]] = slot;
  sum_children(tree, front, work);
  for (int i = first_own(front); i < last_own(front); i++) {
    Block block = block_at(work->blocks, tree->order[i]);
    if (work->definite && block.size <= SMALL_BLOCK) add_small_symmetric_block(front, block, work);
    else add_block(front, block, work);
  }
}
