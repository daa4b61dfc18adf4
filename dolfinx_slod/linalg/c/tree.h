/* Nested elimination of a sum of blocks: Elimination in elimination.py.
 *
 * The blocks are bisected by position into a binary tree (dissect.c). Each node sums what its
 * children leave over into a dense front, and eliminates the dofs that no block outside it
 * touches (factorize.c). A solve goes up the tree and down again (substitute.c). A general sparse
 * solver would spend longer on its analysis than this spends on a whole patch.
 *
 * With the pivots first and P a permutation of their rows, a front is factorized as
 *
 *     [P F11  P F12]   [L11  0] [U11  U12   ]
 *     [  F21    F22] = [L21  1] [0    update].
 *
 * Cholesky is the case P = 1 and L^T = U, and works on upper triangles alone.
 */
#pragma once
#include "blocks.h"

typedef enum { ELIMINATED, KEPT, FIXED } Role;
enum { NO_CHILD = -1 };

typedef struct {
  int first, split, last; /* its blocks, as two adjacent ranges of Tree.order */
  int children[2];        /* for those ranges; NO_CHILD where the front sums the blocks itself */
  int parent;             /* the root has none */
  int depth;              /* below the root */
  int pivots;             /* how many dofs are eliminated here */
  int size;               /* how many it has in all */
  int64_t start;          /* where they begin in Tree.dofs */
  int *pivot_rows;        /* the dofs of the pivots, permuted by P */
  scalar *upper;          /* [U11 U12], pivots x size */
  scalar *lower;          /* [L11^T L21^T], pivots x size */
  scalar *update;         /* what is left for the parent, until that has summed it */
} Front;

typedef struct {
  int count;       /* of fronts */
  int widest;      /* the size of the largest */
  Front *fronts;   /* children before parents */
  int *order;      /* the blocks, so that each front's are adjacent */
  int *dofs;       /* of each front in turn, in order of elimination */
  int *pivot_rows; /* of all fronts, unless they are the dofs */
  scalar *factors; /* of all fronts */
} Tree;

/* Fill an empty tree with all but the numbers. */
Status dissect(Tree *tree, const Blocks *blocks, const double (*centres)[3], int dof_count,
               const int8_t *roles);

static inline int *dofs_of(const Tree *tree, const Front *front) {
  return tree->dofs + front->start;
}

/* How many dofs a front passes on. */
static inline int rest_of(const Front *front) { return front->size - front->pivots; }

/* The blocks that a front sums itself, as a range of Tree.order. */
static inline int first_own(const Front *front) {
  return front->children[0] == NO_CHILD ? front->first : front->split;
}
static inline int last_own(const Front *front) {
  return front->children[1] == NO_CHILD ? front->last : front->split;
}
