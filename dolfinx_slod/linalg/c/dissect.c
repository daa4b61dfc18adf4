/* The tree of fronts, and the dofs of each. No entry of the matrix is read here. */
#include "bitset.h"
#include "tree.h"

/* So few blocks, or blocks with so few dofs between them, are summed into a single front. */
#define LEAF_BLOCKS 2
#define LEAF_DOFS 128
/* An axis must be longer by this factor to be preferred, so that rounding decides no tie. */
#define CLEARLY_LONGER 1.001
/* The cut lies this share of the length off the mean, to keep a middle row of blocks together. */
#define CUT_OFFSET 1e-6

/* Order the blocks across their longest axis, and return where the upper half begins. */
static int halve(int *order, int first, int last, const double (*centres)[3]) {
  double low[3] = {INFINITY, INFINITY, INFINITY};
  double high[3] = {-INFINITY, -INFINITY, -INFINITY};
  double sum[3] = {0, 0, 0};
  for (int i = first; i < last; i++)
    for (int d = 0; d < 3; d++) {
      double x = centres[order[i]][d];
      low[d] = x < low[d] ? x : low[d];
      high[d] = x > high[d] ? x : high[d];
      sum[d] += x;
    }

  int axis = 0;
  for (int d = 1; d < 3; d++)
    if (high[d] - low[d] > CLEARLY_LONGER * (high[axis] - low[axis])) axis = d;
  double cut = sum[axis] / (last - first) + CUT_OFFSET * (high[axis] - low[axis]);

  int split = first;
  for (int i = first; i < last; i++) {
    int block = order[i];
    if (centres[block][axis] < cut) {
      order[i] = order[split];
      order[split++] = block;
    }
  }
  bool one_sided = split == first || split == last;
  return one_sided ? first + (last - first) / 2 : split;
}

static bool is_leaf(const Tree *tree, const Blocks *blocks, int first, int last) {
  int64_t dofs = 0;
  for (int i = first; i < last && dofs <= LEAF_DOFS; i++)
    dofs += block_at(blocks, tree->order[i]).size;
  return last - first <= LEAF_BLOCKS || dofs <= LEAF_DOFS;
}

/* Append the fronts for a range of Tree.order, and return the number of the topmost. */
static int grow(Tree *tree, const Blocks *blocks, const double (*centres)[3], int first, int last,
                int depth) {
  Front front = {
      .first = first,
      .split = last,
      .last = last,
      .children = {NO_CHILD, NO_CHILD},
      .depth = depth,
  };
  if (!is_leaf(tree, blocks, first, last)) {
    front.split = halve(tree->order, first, last, centres);
    if (front.split - first > 1)
      front.children[0] = grow(tree, blocks, centres, first, front.split, depth + 1);
    if (last - front.split > 1)
      front.children[1] = grow(tree, blocks, centres, front.split, last, depth + 1);
  }
  for (int side = 0; side < 2; side++)
    if (front.children[side] != NO_CHILD) tree->fronts[front.children[side]].parent = tree->count;
  tree->fronts[tree->count] = front;
  return tree->count++;
}

/* Make all fronts. There are no more of them than blocks. */
static Status plant(Tree *tree, const Blocks *blocks, const double (*centres)[3]) {
  tree->fronts = allocate(blocks->count, sizeof(Front));
  tree->order = allocate(blocks->count, sizeof(int));
  if (!tree->fronts || !tree->order) return NO_MEMORY;
  for (int b = 0; b < blocks->count; b++) tree->order[b] = b;
  grow(tree, blocks, centres, 0, blocks->count, 0);
  Front *fitted = realloc(tree->fronts, tree->count * sizeof(Front));
  if (fitted) tree->fronts = fitted;
  return DONE;
}

/* The order of elimination. Kept dofs come last, and fixed ones have no place in it. */
typedef struct {
  int count;
  int *rank;   /* the place of each dof */
  int *dof_at; /* the dof in each place */
} Ranking;

enum { UNRANKED = -1, HOMELESS = -1 };

/* A dof's home is the lowest front that holds all of its blocks. The fronts of a subtree are
 * numbered in a row, so the first ancestor of an earlier front that reaches f also holds f. */
static void find_homes(const Tree *tree, const Blocks *blocks, int dof_count, int *homes) {
  for (int dof = 0; dof < dof_count; dof++) homes[dof] = HOMELESS;
  for (int f = 0; f < tree->count; f++)
    for (int i = first_own(&tree->fronts[f]); i < last_own(&tree->fronts[f]); i++) {
      Block block = block_at(blocks, tree->order[i]);
      for (int j = 0; j < block.size; j++) {
        int home = homes[block.dofs[j]];
        if (home == HOMELESS) home = f;
        while (home < f) home = tree->fronts[home].parent;
        homes[block.dofs[j]] = home;
      }
    }
}

/* Make each eliminated dof a pivot of its home. */
static Status count_pivots(Tree *tree, int dof_count, const int8_t *roles, const int *homes) {
  for (int dof = 0; dof < dof_count; dof++) {
    if (roles[dof] != FIXED && homes[dof] == HOMELESS) return LOOSE_DOF;
    if (roles[dof] == ELIMINATED) tree->fronts[homes[dof]].pivots++;
  }
  return DONE;
}

/* Rank the pivots front by front, and then the kept dofs. */
static Status rank_dofs(const Tree *tree, int dof_count, const int8_t *roles, const int *homes,
                        Ranking *ranking) {
  int *next_rank = allocate(tree->count, sizeof(int));
  if (!next_rank) return NO_MEMORY;
  for (int f = 0; f < tree->count; f++) {
    next_rank[f] = ranking->count;
    ranking->count += tree->fronts[f].pivots;
  }
  for (int dof = 0; dof < dof_count; dof++) {
    int rank = UNRANKED;
    if (roles[dof] == ELIMINATED) rank = next_rank[homes[dof]]++;
    if (roles[dof] == KEPT) rank = ranking->count++;
    if (rank != UNRANKED) ranking->dof_at[rank] = dof;
    ranking->rank[dof] = rank;
  }
  free(next_rank);
  return DONE;
}

static void insert_ranks(uint64_t *set, const int *rank, const int *dofs, int count) {
  for (int i = 0; i < count; i++)
    if (rank[dofs[i]] != UNRANKED) insert(set, rank[dofs[i]]);
}

/* A front has the dofs of its own blocks, and those that its children pass on. */
static void list_front(Tree *tree, const Blocks *blocks, const Ranking *ranking, uint64_t *set,
                       Front *front) {
  for (int i = first_own(front); i < last_own(front); i++) {
    Block block = block_at(blocks, tree->order[i]);
    insert_ranks(set, ranking->rank, block.dofs, block.size);
  }
  for (int side = 0; side < 2; side++) {
    if (front->children[side] == NO_CHILD) continue;
    const Front *child = &tree->fronts[front->children[side]];
    insert_ranks(set, ranking->rank, dofs_of(tree, child) + child->pivots, rest_of(child));
  }
  int *dofs = dofs_of(tree, front);
  front->size = drain(set, ranking->count, dofs);
  for (int i = 0; i < front->size; i++) dofs[i] = ranking->dof_at[dofs[i]];
}

static Status list_fronts(Tree *tree, const Blocks *blocks, const Ranking *ranking, uint64_t *set) {
  int64_t used = 0;
  int64_t room = 0;
  for (int f = 0; f < tree->count; f++) {
    if (used + ranking->count >= room) {
      room = 2 * (used + ranking->count) + 1;
      int *moved = realloc(tree->dofs, room * sizeof(int));
      if (!moved) return NO_MEMORY;
      tree->dofs = moved;
    }
    Front *front = &tree->fronts[f];
    front->start = used;
    list_front(tree, blocks, ranking, set, front);
    used += front->size;
    if (front->size > tree->widest) tree->widest = front->size;
  }
  return DONE;
}

Status dissect(Tree *tree, const Blocks *blocks, const double (*centres)[3], int dof_count,
               const int8_t *roles) {
  if (plant(tree, blocks, centres) != DONE) return NO_MEMORY;
  Ranking ranking = {
      .rank = allocate(dof_count, sizeof(int)),
      .dof_at = allocate(dof_count, sizeof(int)),
  };
  int *homes = allocate(dof_count, sizeof(int));
  uint64_t *set = empty_set(dof_count);
  Status status = ranking.rank && ranking.dof_at && homes && set ? DONE : NO_MEMORY;
  if (status == DONE) find_homes(tree, blocks, dof_count, homes);
  if (status == DONE) status = count_pivots(tree, dof_count, roles, homes);
  if (status == DONE) status = rank_dofs(tree, dof_count, roles, homes, &ranking);
  if (status == DONE) status = list_fronts(tree, blocks, &ranking, set);
  free(ranking.rank);
  free(ranking.dof_at);
  free(homes);
  free(set);
  return status;
}
