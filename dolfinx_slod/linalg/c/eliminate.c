/* Eliminating the pivots of a front that has been summed. */
#include "dense.h"
#include "front.h"

/* A pivot below this share of its scale is rounding error: the matrix is singular. */
#define SINGULAR_PIVOT 1e-14
/* An LU pivot is raised to this share of its scale, the root of the machine's precision. The
 * change to the matrix and the rounding errors that the pivot amplifies are then of one size. */
#define LEAST_PIVOT 1.5e-8
/* But the last pivot of a stiff, floating inclusion rightly has the size of the soft medium around
 * it, and to raise it would pin the inclusion down. So a pivot stands if it reaches this share of
 * the least scale in the matrix, and is more than rounding error. */
#define SOFT_PIVOT 1e-4

Status eliminate_by_cholesky(const Tree *tree, Front *front, const Work *work) {
  const int *dofs = dofs_of(tree, front);
  int pivots = front->pivots;
  int64_t size = front->size;
  if (!cholesky_rows(front->upper, size, pivots, size)) return NOT_DEFINITE;
  for (int i = 0; i < pivots; i++) {
    double root = modulus(front->upper[i * size + i]);
    if (!(root * root > SINGULAR_PIVOT * work->scales[dofs[i]])) return NOT_DEFINITE;
  }

  int rest = rest_of(front);
  subtract_gram(front->upper + pivots, size, pivots, rest, front->update, rest);
  return DONE;
}

/* Swap two pivot rows, in F12 and in the list of their dofs. */
static void swap_rows(Front *front, int64_t a, int64_t b) {
  int dof = front->pivot_rows[a];
  front->pivot_rows[a] = front->pivot_rows[b];
  front->pivot_rows[b] = dof;
  for (int j = front->pivots; j < front->size; j++) {
    scalar entry = front->upper[a * front->size + j];
    front->upper[a * front->size + j] = front->upper[b * front->size + j];
    front->upper[b * front->size + j] = entry;
  }
}

/* Raise a pivot of an equilibrated block, if it is too small.
 *
 * Its sign is not kept, since that may be rounding error. Two equal cells that were moved to
 * opposite sides of their resonance would together sit on it again.
 *
 * This can wait until the block is factorized: partial pivoting leaves no entry of L above 1,
 * so the product L U changes in one column, and by no more than the pivot does. */
static void raise_pivot(scalar *pivot, double scale, Work *work) {
  double magnitude = modulus(*pivot);
  if (!(magnitude < LEAST_PIVOT)) return;
  if (magnitude > SINGULAR_PIVOT && magnitude * scale > SOFT_PIVOT * work->least_scale) return;
  *pivot = LEAST_PIVOT;
  work->raised++;
}

/* P F11 = L11 U11. With W the roots of the scales, LAPACK factorizes W^-1 F11 W^-1, so that
 * neither contrast nor penalties decide which pivots it takes, or which of them count as small. */
static void factorize_pivot_block(const Tree *tree, Front *front, Work *work) {
  const int *dofs = dofs_of(tree, front);
  int pivots = front->pivots;
  int64_t size = front->size;
  scalar *upper = front->upper;
  scalar *lower = front->lower;
  double *weights = work->weights;

  for (int i = 0; i < pivots; i++) weights[i] = sqrt(work->scales[dofs[i]]);
  for (int j = 0; j < pivots; j++)
    for (int i = 0; i < pivots; i++)
      lower[j * size + i] = upper[i * size + j] * (1 / (weights[i] * weights[j]));
  getrf(pivots, lower, size, work->swaps);

  memcpy(front->pivot_rows, dofs, pivots * sizeof(int));
  for (int i = 0; i < pivots; i++) {
    if (work->swaps[i] - 1 != i) swap_rows(front, i, work->swaps[i] - 1);
    double scale = sqrt(work->scales[front->pivot_rows[i]]) * weights[i];
    raise_pivot(&lower[i * size + i], scale, work);
    for (int j = i; j < pivots; j++) upper[i * size + j] = lower[j * size + i] * weights[j];
  }

  for (int i = 0; i < pivots; i++) weights[i] = sqrt(work->scales[front->pivot_rows[i]]);
  for (int j = 0; j < pivots; j++) {
    lower[j * size + j] = 1;
    for (int i = j; i < pivots; i++) lower[j * size + i] *= weights[i];
  }
}

void eliminate_by_lu(const Tree *tree, Front *front, Work *work) {
  factorize_pivot_block(tree, front, work);

  int pivots = front->pivots;
  int size = front->size;
  int rest = rest_of(front);
  Matrix l = transpose(row_major(front->lower, size));
  Matrix u_transposed = transpose(row_major(front->upper, size));
  Rows u12 = all_rows(front->upper + pivots, size);
  Rows l21_transposed = all_rows(front->lower + pivots, size);
  solve_triangle(true, l, pivots, u12, rest);
  solve_triangle(true, u_transposed, pivots, l21_transposed, rest);
  add_product(-1, corner(l, pivots, 0), rest, pivots, u12, all_rows(front->update, rest), rest);
}
