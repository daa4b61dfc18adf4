/* Nested elimination of a symmetric matrix given as a sum of small dense blocks.
 *
 * The blocks are bisected by position into a binary tree. Each node sums what its children
 * leave over into a dense front, and eliminates the dofs that no block outside it touches.
 * This file does the bookkeeping, and LAPACK all but the smallest arithmetic. A general sparse
 * solver would spend longer on its analysis than this spends on a whole patch.
 *
 * Fronts are column-major lower triangles. Right-hand sides are row-major, one row per dof.
 * See elimination.py for the interface.
 */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { ELIMINATED, KEPT, FIXED };
enum { DONE, NOT_DEFINITE, NO_MEMORY };

/* So few blocks, or blocks with so few dofs between them, are summed into a single front. */
#define LEAF_BLOCKS 2
#define LEAF_DOFS 128
/* A pivot below this share of its diagonal entry is rounding error: the matrix is singular. */
#define SMALLEST_PIVOT 1e-14
/* Blocks up to this size are not worth a call to BLAS. */
#define SMALL_BLOCK 4

typedef void routine();
static routine *dpotrf, *dtrsm, *dsyrk, *dgemm;
static double one = 1, minus_one = -1, zero = 0;

void bind_lapack(routine *potrf, routine *trsm, routine *syrk, routine *gemm) {
  dpotrf = potrf, dtrsm = trsm, dsyrk = syrk, dgemm = gemm;
}

/* Up to this many pivots, LAPACK's triangular solve spends longer on packing than on arithmetic. */
#define FEW_PIVOTS 96

/* `height` rows of solve_triangle. Inlined with a constant height, they stay in registers. */
static inline void solve_strip(int height, int transposed, int p, const double *factor, int ld,
                               const double *inverse, double *x, int ldx) {
  for (int step = 0; step < p; step++) {
    int j = transposed ? step : p - 1 - step, first = transposed ? 0 : j + 1;
    double sum[32];
    for (int i = 0; i < height; i++) sum[i] = x[(size_t)j * ldx + i];
    for (int k = first; k < first + step; k++) {
      double entry = transposed ? factor[(size_t)k * ld + j] : factor[(size_t)j * ld + k];
#pragma omp simd
      for (int i = 0; i < height; i++) sum[i] -= entry * x[(size_t)k * ldx + i];
    }
    for (int i = 0; i < height; i++) x[(size_t)j * ldx + i] = sum[i] * inverse[j];
  }
}

/* Multiply the rows x p matrix x from the right by the inverse of a factor, or of its transpose. */
static void solve_triangle(int transposed, int rows, int p, double *factor, int ld, double *x,
                           int ldx) {
  if (p > FEW_PIVOTS) {
    dtrsm("R", "L", transposed ? "T" : "N", "N", &rows, &p, &one, factor, &ld, x, &ldx);
    return;
  }
  double inverse[FEW_PIVOTS];
  for (int j = 0; j < p; j++) inverse[j] = 1 / factor[(size_t)j * ld + j];
  int left = rows % 32;
  for (int i = 0; i < rows - left; i += 32)
    solve_strip(32, transposed, p, factor, ld, inverse, x + i, ldx);
  if (left == 0) return;
  /* A thin strip waits on its own sums and takes as long as a full one, so pad the last rows. */
  double padded[32 * FEW_PIVOTS];
  x += rows - left;
  for (int j = 0; j < p; j++)
    for (int i = 0; i < 32; i++) padded[32 * j + i] = i < left ? x[(size_t)j * ldx + i] : 0;
  if (left <= 8) solve_strip(8, transposed, p, factor, ld, inverse, padded, 32);
  else solve_strip(32, transposed, p, factor, ld, inverse, padded, 32);
  for (int j = 0; j < p; j++) memcpy(x + (size_t)j * ldx, padded + 32 * j, left * sizeof(double));
}

typedef struct {
  int count;
  const int64_t *offsets;
  const int *dofs;
  double *const *matrices;
} Blocks;

typedef struct {
  int first, last;  /* its blocks, as a range of Tree.order */
  int left, right;  /* children; -1 where their blocks are summed directly */
  int split;        /* where the right child's blocks begin */
  int pivots, size; /* dofs eliminated here, and all dofs of the front */
  int depth;        /* of the front in the tree */
  int *dofs;        /* in order of elimination */
  double *panel;    /* size x pivots: the front's columns of the Cholesky factor */
  double *update;   /* what is left for the parent */
} Front;

typedef struct {
  int count, widest;
  Front *fronts; /* children before parents */
  int *order;    /* the blocks, so that each front's are contiguous */
  int *dofs;     /* of all fronts */
  double *panels;
} Tree;

void release(Tree *tree) {
  if (!tree) return;
  free(tree->fronts), free(tree->order), free(tree->dofs), free(tree->panels), free(tree);
}

/* Order the blocks across their longest axis, and return where the upper half begins. */
static int halve(int *order, int first, int last, const double *centres) {
  int axis = 0;
  double longest = -1, cut = 0;
  for (int d = 0; d < 3; d++) {
    double low = centres[3 * order[first] + d], high = low, sum = 0;
    for (int i = first; i < last; i++) {
      double x = centres[3 * order[i] + d];
      low = x < low ? x : low, high = x > high ? x : high, sum += x;
    }
    if (high - low > 1.001 * longest) /* The offset keeps a middle row of blocks together. */
      axis = d, longest = high - low, cut = sum / (last - first) + 1e-6 * longest;
  }
  int split = first;
  for (int i = first; i < last; i++)
    if (centres[3 * order[i] + axis] < cut) {
      int block = order[i];
      order[i] = order[split], order[split++] = block;
    }
  return split == first || split == last ? (first + last) / 2 : split;
}

static int grow(Tree *tree, const Blocks *blocks, const double *centres, int first, int last,
                int depth) {
  Front front = {.first = first, .last = last, .left = -1, .right = -1, .split = last,
      .depth = depth};
  int64_t dofs = 0;
  for (int i = first; i < last && dofs <= LEAF_DOFS; i++)
    dofs += blocks->offsets[tree->order[i] + 1] - blocks->offsets[tree->order[i]];
  if (last - first > LEAF_BLOCKS && dofs > LEAF_DOFS) {
    front.split = halve(tree->order, first, last, centres);
    if (front.split - first > 1)
      front.left = grow(tree, blocks, centres, first, front.split, depth + 1);
    if (last - front.split > 1)
      front.right = grow(tree, blocks, centres, front.split, last, depth + 1);
  }
  tree->fronts[tree->count] = front;
  return tree->count++;
}

/* Scratch space of one factorization; all but `start` and `present` have an entry per dof. */
typedef struct {
  const int8_t *roles;
  int *rank, *dof_at; /* place in the order of elimination (kept dofs last), and its inverse */
  int *start;         /* rank of each front's first pivot */
  int *slot;          /* place in the current front */
  int *from, *to;     /* the rows of one summand, and their slots */
  int *row_at;        /* the row of one summand that has each slot */
  uint64_t *present;  /* bit set over ranks or slots; empty between uses */
  double *diagonal;
  int words;
} Work;

/* Give each dof to the lowest front that holds all of its blocks. */
static void rank_dofs(Tree *tree, const Blocks *blocks, int n, Work *w) {
  int *lowest = w->from, *highest = w->to, *home = w->slot;
  for (int i = blocks->count - 1; i >= 0; i--) {
    int b = tree->order[i], size = blocks->offsets[b + 1] - blocks->offsets[b];
    for (int j = 0; j < size; j++) {
      int dof = blocks->dofs[blocks->offsets[b] + j];
      lowest[dof] = i;
      if (i > highest[dof]) highest[dof] = i;
      w->diagonal[dof] += blocks->matrices[b][(size_t)j * size + j];
    }
  }
  for (int dof = 0; dof < n; dof++) {
    if (w->roles[dof] != ELIMINATED) continue;
    for (int f = tree->count - 1; f >= 0;) {
      const Front *front = &tree->fronts[home[dof] = f];
      f = highest[dof] < front->split ? front->left : lowest[dof] >= front->split ? front->right
          : -1;
    }
    tree->fronts[home[dof]].pivots++;
  }
  int next = 0;
  for (int f = 0; f < tree->count; f++) w->start[f] = next += tree->fronts[f].pivots;
  for (int dof = n - 1; dof >= 0; dof--)
    if (w->roles[dof] == ELIMINATED) w->dof_at[w->rank[dof] = --w->start[home[dof]]] = dof;
  for (int dof = 0; dof < n; dof++)
    if (w->roles[dof] == KEPT) w->dof_at[w->rank[dof] = next++] = dof;
}

static void mark(Work *w, const int *dofs, int size) {
  for (int i = 0; i < size; i++)
    if (w->roles[dofs[i]] != FIXED)
      w->present[w->rank[dofs[i]] / 64] |= (uint64_t)1 << w->rank[dofs[i]] % 64;
}

/* Column `slot` of a front, indexed by slot. Rows above the diagonal must not be used. */
static double *column(const Front *front, int slot) {
  int p = front->pivots;
  if (slot < p) return front->panel + (size_t)slot * front->size;
  return front->update + (size_t)(slot - p) * (front->size - p) - p;
}

/* A patch's blocks do not fit in the cache, and their rows are read out of order. */
static void prefetch(const double *row, int size) {
  for (int i = 0; i < size; i += 8) __builtin_prefetch(row + i);
}

static void add_block(Front *front, Work *w, const int *dofs, int size, const double *matrix) {
  int used = 0, words = front->size / 64 + 1;
  for (int i = 0; i < size; i++) { /* Sort the rows by slot, through the bit set. */
    if (w->roles[dofs[i]] == FIXED) continue;
    int slot = w->slot[dofs[i]];
    w->row_at[slot] = i, w->present[slot / 64] |= (uint64_t)1 << slot % 64;
  }
  for (int k = 0; k < words; k++)
    for (; w->present[k]; w->present[k] &= w->present[k] - 1, used++)
      w->from[used] = w->row_at[w->to[used] = 64 * k + __builtin_ctzll(w->present[k])];
  for (int j = 0; j < used; j++) {
    double *target = column(front, w->to[j]);
    const double *source = matrix + (size_t)w->from[j] * size;
    if (j + 4 < used) prefetch(matrix + (size_t)w->from[j + 4] * size, size);
    for (int i = j; i < used; i++) target[w->to[i]] += source[w->from[i]];
  }
}

static void add_child(Front *front, Work *w, const Front *child) {
  int size = child->size - child->pivots;
  for (int i = 0; i < size; i++) w->to[i] = w->slot[child->dofs[child->pivots + i]];
  for (int j = 0; j < size; j++) {
    double *target = column(front, w->to[j]);
    const double *source = child->update + (size_t)j * size;
    for (int i = j; i < size; i++) target[w->to[i]] += source[i];
  }
}

/* The blocks that a front sums itself, as a range of Tree.order. */
static int first_own(const Front *front) { return front->left < 0 ? front->first : front->split; }
static int last_own(const Front *front) { return front->right < 0 ? front->last : front->split; }

static size_t update_size(const Front *front) {
  return (size_t)(front->size - front->pivots) * (front->size - front->pivots);
}

/* List each front's dofs in tree->dofs, which may move, so `begin` has their offsets meanwhile. */
static int list_dofs(Tree *tree, const Blocks *blocks, int n, Work *w) {
  size_t used = 0, room = 0, *begin = malloc(tree->count * sizeof(size_t));
  for (int f = 0; begin && f < tree->count; f++) {
    Front *front = &tree->fronts[f];
    if (used + n >= room) {
      int *moved = realloc(tree->dofs, (room = 2 * (used + n) + 1) * sizeof(int));
      if (!moved) return free(begin), NO_MEMORY;
      tree->dofs = moved;
    }
    for (int i = first_own(front); i < last_own(front); i++) {
      const int64_t *range = blocks->offsets + tree->order[i];
      mark(w, blocks->dofs + range[0], range[1] - range[0]);
    }
    for (int side = 0, c; side < 2; side++)
      if ((c = side ? front->right : front->left) >= 0) {
        const Front *child = &tree->fronts[c];
        mark(w, tree->dofs + begin[c] + child->pivots, child->size - child->pivots);
      }
    begin[f] = used;
    for (int k = 0; k < w->words; k++)
      for (; w->present[k]; w->present[k] &= w->present[k] - 1, front->size++)
        tree->dofs[used++] = w->dof_at[64 * k + __builtin_ctzll(w->present[k])];
    if (front->size > tree->widest) tree->widest = front->size;
  }
  if (!begin) return NO_MEMORY;
  for (int f = 0; f < tree->count; f++) tree->fronts[f].dofs = tree->dofs + begin[f];
  return free(begin), DONE;
}

/* Place the panels in one array, and the updates on two stacks, which the function returns as
 * one array. A front's children are on top of one stack while it is summed on the other. */
static double *place_fronts(Tree *tree) {
  size_t entries = 0, top[2] = {0, 0}, height[2] = {0, 0};
  double *stacks = NULL;
  for (int placing = 0; placing < 2; placing++) { /* Measure, then place. */
    if (placing) {
      tree->panels = malloc((entries + 1) * sizeof(double));
      if (!tree->panels || !(stacks = malloc((height[0] + height[1] + 1) * sizeof(double)))) break;
      entries = top[0] = 0, top[1] = height[0];
    }
    for (int f = 0; f < tree->count; f++) {
      Front *front = &tree->fronts[f];
      int own = front->depth % 2;
      if (placing) front->panel = tree->panels + entries, front->update = stacks + top[own];
      entries += (size_t)front->size * front->pivots, top[own] += update_size(front);
      if (!placing && top[own] > height[own]) height[own] = top[own];
      if (front->left >= 0) top[!own] -= update_size(&tree->fronts[front->left]);
      if (front->right >= 0) top[!own] -= update_size(&tree->fronts[front->right]);
    }
  }
  return stacks;
}

static void assemble(const Tree *tree, const Blocks *blocks, Work *w, Front *front) {
  for (int slot = 0; slot < front->size; slot++) w->slot[front->dofs[slot]] = slot;
  memset(front->panel, 0, (size_t)front->size * front->pivots * sizeof(double));
  memset(front->update, 0, update_size(front) * sizeof(double));
  for (int i = first_own(front); i < last_own(front); i++) {
    const int64_t *range = blocks->offsets + tree->order[i];
    const double *matrix = blocks->matrices[tree->order[i]];
    add_block(front, w, blocks->dofs + range[0], range[1] - range[0], matrix);
  }
  if (front->left >= 0) add_child(front, w, &tree->fronts[front->left]);
  if (front->right >= 0) add_child(front, w, &tree->fronts[front->right]);
}

static int eliminate(Front *front, const double *diagonal) {
  int p = front->pivots, n = front->size, rest = n - p, info;
  if (p == 0) return DONE;
  dpotrf("L", &p, front->panel, &n, &info);
  if (info) return NOT_DEFINITE;
  for (int i = 0; i < p; i++) {
    double root = front->panel[(size_t)i * n + i];
    if (!(root * root > SMALLEST_PIVOT * diagonal[front->dofs[i]])) return NOT_DEFINITE;
  }
  if (rest == 0) return DONE;
  solve_triangle(1, rest, p, front->panel, n, front->panel + p, n);
  dsyrk("L", "N", &rest, &p, &minus_one, front->panel + p, &n, &one, front->update, &rest);
  return DONE;
}

/* Factorize, and write the Schur complement on the kept dofs. Every dof must be in a block. */
int factorize(const Blocks *blocks, const double *centres, int n, const int8_t *roles,
              double *schur, Tree **result) {
  int status = NO_MEMORY;
  double *stacks = NULL;
  Work w = {.roles = roles, .words = n / 64 + 1};
  Tree *tree = *result = calloc(1, sizeof(Tree));
  int *ints = calloc(6 * (size_t)n + blocks->count, sizeof(int));
  w.present = calloc(w.words, sizeof(uint64_t));
  w.diagonal = calloc(n + 1, sizeof(double));
  if (tree && ints && w.present && w.diagonal &&
      (tree->fronts = malloc(blocks->count * sizeof(Front))) &&
      (tree->order = malloc(blocks->count * sizeof(int)))) {
    w.rank = ints, w.dof_at = w.rank + n, w.slot = w.dof_at + n;
    w.from = w.slot + n, w.to = w.from + n, w.row_at = w.to + n, w.start = w.row_at + n;
    for (int b = 0; b < blocks->count; b++) tree->order[b] = b;
    grow(tree, blocks, centres, 0, blocks->count, 0);
    Front *fitted = realloc(tree->fronts, tree->count * sizeof(Front));
    if (fitted) tree->fronts = fitted;
    rank_dofs(tree, blocks, n, &w);
    if (list_dofs(tree, blocks, n, &w) == DONE && (stacks = place_fronts(tree))) status = DONE;
    for (int f = 0; f < tree->count && status == DONE; f++) {
      assemble(tree, blocks, &w, &tree->fronts[f]);
      status = eliminate(&tree->fronts[f], w.diagonal);
    }
  }
  if (status == DONE) {
    Front *root = &tree->fronts[tree->count - 1];
    size_t kept = root->size - root->pivots;
    for (size_t j = 0; j < kept; j++)
      for (size_t i = j; i < kept; i++)
        schur[i * kept + j] = schur[j * kept + i] = root->update[j * kept + i];
  }
  free(ints), free(w.present), free(w.diagonal), free(stacks);
  return status;
}

/* Rows are too short to be worth a call to memcpy. The last eight entries may overlap others. */
static inline void copy_row(double *to, const double *from, int width) {
  if (width < 8) {
    for (int j = 0; j < width; j++) to[j] = from[j];
    return;
  }
  for (int j = 0; j < width; j += 8) {
    int start = j + 8 <= width ? j : width - 8;
    memcpy(to + start, from + start, 8 * sizeof(double));
  }
}

static void take_rows(double *to, const double *x, int m, const int *rows, int count, int width) {
  for (int i = 0; i < count; i++)
    copy_row(to + (size_t)i * width, x + (size_t)rows[i] * m, width);
}

static void put_rows(const double *from, double *x, int m, const int *rows, int count, int width) {
  for (int i = 0; i < count; i++)
    copy_row(x + (size_t)rows[i] * m, from + (size_t)i * width, width);
}

/* Forward substitution, or backward, in place on the m columns of x. */
int substitute(const Tree *tree, int backward, double *x, int m) {
  double *y = malloc(((size_t)tree->widest * m + 1) * sizeof(double));
  if (!y) return NO_MEMORY;
  for (int step = 0; step < tree->count && m > 0; step++) {
    const Front *front = &tree->fronts[backward ? tree->count - 1 - step : step];
    int p = front->pivots, n = front->size, rest = n - p;
    double *upper = front->panel, *lower = front->panel + p;
    if (p == 0) continue;
    if (backward) {
      take_rows(y, x, m, front->dofs, n, m);
      if (rest)
        dgemm("N", "N", &m, &p, &rest, &minus_one, y + (size_t)p * m, &m, lower, &n, &one, y, &m);
      solve_triangle(0, m, p, upper, n, y, m);
      put_rows(y, x, m, front->dofs, p, m);
      continue;
    }
    /* Loads are local, so most columns are still zero at the lower fronts. */
    int begin = m, end = 0;
    for (int i = 0; i < p; i++) {
      const double *row = x + (size_t)front->dofs[i] * m;
      for (int j = 0; j < begin; j++) if (row[j] != 0) begin = j;
      for (int j = m; j > end; j--) if (row[j - 1] != 0) end = j;
    }
    int width = end - begin;
    if (width <= 0) continue;
    take_rows(y, x + begin, m, front->dofs, n, width);
    solve_triangle(1, width, p, upper, n, y, width);
    if (rest)
      dgemm("N", "T", &width, &rest, &p, &minus_one, y, &width, lower, &n, &one,
          y + (size_t)p * width, &width);
    put_rows(y, x + begin, m, front->dofs, n, width);
  }
  free(y);
  return DONE;
}

/* y[rows] -= A[rows, columns] x[columns], for masks over the dofs. */
int subtract_product(const Blocks *blocks, const int8_t *rows, const int8_t *columns,
                     const double *x, double *y, int m) {
  size_t widest = 1;
  for (int b = 0; b < blocks->count; b++)
    if ((size_t)(blocks->offsets[b + 1] - blocks->offsets[b]) > widest)
      widest = blocks->offsets[b + 1] - blocks->offsets[b];
  int *row = malloc(3 * widest * sizeof(int));
  double *part = malloc(widest * (widest + 2 * m) * sizeof(double));
  int status = row && part ? DONE : NO_MEMORY;
  for (int b = 0; b < blocks->count && status == DONE && m > 0; b++) {
    int *col = row + widest, *col_dof = col + widest, r = 0, c = 0;
    double *in = part + widest * widest, *out = in + widest * m;
    const int *dofs = blocks->dofs + blocks->offsets[b];
    int size = blocks->offsets[b + 1] - blocks->offsets[b];
    for (int i = 0; i < size; i++) {
      if (rows[dofs[i]]) row[r++] = i;
      if (columns[dofs[i]]) col_dof[c] = dofs[i], col[c++] = i;
    }
    if (r == 0 || c == 0) continue;
    if (size <= SMALL_BLOCK) {
      const double *given[SMALL_BLOCK];
      for (int k = 0; k < SMALL_BLOCK; k++) given[k] = x + (size_t)col_dof[k < c ? k : 0] * m;
      for (int i = 0; i < r; i++) {
        double entries[SMALL_BLOCK] = {0}, *target = y + (size_t)dofs[row[i]] * m;
        for (int k = 0; k < c; k++) entries[k] = blocks->matrices[b][row[i] * size + col[k]];
#pragma omp simd
        for (int j = 0; j < m; j++)
          target[j] -= entries[0] * given[0][j] + entries[1] * given[1][j] +
                       entries[2] * given[2][j] + entries[3] * given[3][j];
      }
      continue;
    }
    for (int i = 0; i < r; i++) {
      const double *source = blocks->matrices[b] + (size_t)row[i] * size;
      if (i + 4 < r) prefetch(blocks->matrices[b] + (size_t)row[i + 4] * size, size);
      for (int j = 0; j < c; j++) part[(size_t)i * c + j] = source[col[j]];
    }
    take_rows(in, x, m, col_dof, c, m);
    dgemm("N", "N", &m, &r, &c, &one, in, &m, part, &c, &zero, out, &m);
    for (int i = 0; i < r; i++)
      for (int j = 0; j < m; j++) y[(size_t)dofs[row[i]] * m + j] -= out[(size_t)i * m + j];
  }
  free(row), free(part);
  return status;
}
