/* A factorization from start to end: its memory, and the pass over its fronts. */
#include "bitset.h"
#include "front.h"

/* Give each front its part of the tree's factors. */
static Status place_factors(Tree *tree, bool definite, int dof_count) {
  int64_t entries = 0;
  for (int f = 0; f < tree->count; f++)
    entries += (int64_t)tree->fronts[f].pivots * tree->fronts[f].size;
  tree->factors = allocate(definite ? entries : 2 * entries, sizeof(scalar));
  tree->pivot_rows = allocate(definite ? 0 : dof_count, sizeof(int));
  if (!tree->factors || !tree->pivot_rows) return NO_MEMORY;

  scalar *factor = tree->factors;
  int eliminated = 0;
  for (int f = 0; f < tree->count; f++) {
    Front *front = &tree->fronts[f];
    front->upper = factor;
    front->lower = definite ? factor : factor + entries;
    front->pivot_rows = definite ? dofs_of(tree, front) : tree->pivot_rows + eliminated;
    factor += (int64_t)front->pivots * front->size;
    eliminated += front->pivots;
  }
  return DONE;
}

/* Updates wait on two stacks, one for the even depths and one for the odd. So a front's children
 * are on top of one while it is summed on the other. Move the tops past a front. The root is on
 * neither, since its update is the Schur complement. */
static void push_update(const Tree *tree, const Front *front, int64_t tops[2]) {
  if (front->depth > 0) tops[front->depth % 2] += (int64_t)rest_of(front) * rest_of(front);
  for (int side = 0; side < 2; side++) {
    if (front->children[side] == NO_CHILD) continue;
    const Front *child = &tree->fronts[front->children[side]];
    tops[child->depth % 2] -= (int64_t)rest_of(child) * rest_of(child);
  }
}

/* Give each front the place for its update. Returns the stacks, for the caller to free. */
static scalar *place_updates(Tree *tree, scalar *schur) {
  int64_t tops[2] = {0, 0};
  int64_t heights[2] = {0, 0};
  for (int f = 0; f < tree->count; f++) {
    push_update(tree, &tree->fronts[f], tops);
    for (int stack = 0; stack < 2; stack++)
      if (tops[stack] > heights[stack]) heights[stack] = tops[stack];
  }
  scalar *stacks = allocate(heights[0] + heights[1], sizeof(scalar));
  if (!stacks) return NULL;

  tops[0] = 0;
  tops[1] = heights[0];
  for (int f = 0; f < tree->count; f++) {
    Front *front = &tree->fronts[f];
    front->update = front->depth > 0 ? stacks + tops[front->depth % 2] : schur;
    push_update(tree, front, tops);
  }
  return stacks;
}

/* The scales of Cholesky pivots: the diagonal of the matrix. */
static void sum_diagonals(const Blocks *blocks, double *scales) {
  for (int b = 0; b < blocks->count; b++) {
    Block block = block_at(blocks, b);
    for (int64_t i = 0; i < block.size; i++)
      scales[block.dofs[i]] += modulus(block.entries[i * block.size + i]);
  }
}

static double least_scale(const double *scales, const int8_t *roles, int dof_count) {
  double least = INFINITY;
  for (int dof = 0; dof < dof_count; dof++)
    if (roles[dof] == ELIMINATED && scales[dof] < least) least = scales[dof];
  return least;
}

/* Copy the upper triangle of a matrix to the lower, a cache line of each row at a time. */
static void mirror(scalar *matrix, int64_t size) {
  const int tile = 64 / sizeof(scalar);
  for (int first = 0; first < size; first += tile) {
    int last = smaller(first + tile, size);
    for (int j = 0; j < last; j++)
      for (int i = larger(first, j + 1); i < last; i++) matrix[i * size + j] = matrix[j * size + i];
  }
}

static Status eliminate_fronts(Tree *tree, Work *work) {
  for (int f = 0; f < tree->count; f++) {
    Front *front = &tree->fronts[f];
    assemble(tree, front, work);
    if (front->pivots == 0) continue;
    if (!work->definite) eliminate_by_lu(tree, front, work);
    else if (eliminate_by_cholesky(tree, front, work) != DONE) return NOT_DEFINITE;
  }
  const Front *root = &tree->fronts[tree->count - 1];
  if (work->definite) mirror(root->update, rest_of(root));
  return DONE;
}

/* Factorize by LU if `scales` are given, and by Cholesky if they are NULL. Write the Schur
 * complement and the number of raised pivots. The caller releases `*result`, whatever happens. */
PUBLIC Status factorize(const Blocks *blocks, const double (*centres)[3], int dof_count,
                        const int8_t *roles, const double *scales, scalar *schur, int *raised,
                        Tree **result) {
  bool definite = !scales;
  Tree *tree = calloc(1, sizeof(Tree));
  *result = tree;
  Status status = tree ? dissect(tree, blocks, centres, dof_count, roles) : NO_MEMORY;
  if (status == DONE) status = place_factors(tree, definite, dof_count);
  if (status != DONE) return status;

  scalar *stacks = place_updates(tree, schur);
  double *diagonal = allocate_zeros(definite ? dof_count : 0, sizeof(double));
  Work work = {
      .blocks = blocks,
      .roles = roles,
      .definite = definite,
      .scales = definite ? diagonal : scales,
      .least_scale = definite ? 0 : least_scale(scales, roles, dof_count),
      .slot_of = allocate(dof_count, sizeof(int)),
      .slots = allocate(2 * (int64_t)tree->widest, sizeof(int)),
      .places = allocate(tree->widest, sizeof(int)),
      .place_at = allocate(tree->widest, sizeof(int)),
      .set = empty_set(tree->widest),
      .weights = allocate(tree->widest, sizeof(double)),
      .swaps = allocate(tree->widest, sizeof(lapack_int)),
  };
  void *scratch[] = {stacks,        diagonal, work.slot_of, work.slots, work.places,
                     work.place_at, work.set, work.weights, work.swaps};
  const int scratch_count = sizeof(scratch) / sizeof(*scratch);
  for (int i = 0; i < scratch_count; i++)
    if (!scratch[i]) status = NO_MEMORY;

  if (status == DONE && definite) sum_diagonals(blocks, diagonal);
  if (status == DONE) status = eliminate_fronts(tree, &work);
  *raised = work.raised;
  for (int i = 0; i < scratch_count; i++) free(scratch[i]);
  return status;
}

/* About the bytes that a tree holds. */
PUBLIC int64_t footprint(const Tree *tree) {
  int64_t bytes = 0;
  for (int f = 0; f < tree->count; f++) {
    const Front *front = &tree->fronts[f];
    int64_t rows = front->lower == front->upper ? front->pivots : 2 * front->pivots;
    bytes += sizeof(Front) + front->size * (sizeof(int) + rows * sizeof(scalar));
  }
  return bytes;
}

PUBLIC void release(Tree *tree) {
  if (!tree) return;
  free(tree->fronts);
  free(tree->order);
  free(tree->dofs);
  free(tree->pivot_rows);
  free(tree->factors);
  free(tree);
}
