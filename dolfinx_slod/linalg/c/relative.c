/* Products with element matrices that lose nothing to a rigid motion: relative.py. */
#include "common.h"

typedef struct {
  int64_t count;
  const int *dofs;         /* count x size */
  const scalar *matrices;  /* count x size x size */
  const scalar *loads;     /* count x size x (components + planes); NULL if all are zero */
  const bool *plain;       /* count; NULL if `loads` is */
  const double *rotations; /* count x planes x size */
  const double *fits;      /* count x planes x size */
} Elements;

SPECIALIZED void add_all(int size, int components, int planes, const Elements *elements,
                         const scalar *restrict x, scalar *restrict y) {
  int modes = components + planes;
  scalar rest[size], motion[modes];
  for (int64_t e = 0; e < elements->count; e++) {
    const int *dofs = elements->dofs + e * size;
    bool relative = !elements->loads || !elements->plain[e];
    bool any = false;
    for (int c = 0; c < components; c++) motion[c] = relative ? x[dofs[c]] : 0;
    for (int j = 0; j < size; j++) {
      any |= x[dofs[j]] != 0;
      rest[j] = x[dofs[j]] - motion[j % components];
    }
    if (!any) continue;

    for (int p = 0; p < planes; p++) {
      const double *fit = elements->fits + (e * planes + p) * size;
      scalar angle = 0;
      for (int j = 0; j < size; j++) angle += fit[j] * rest[j];
      motion[components + p] = relative ? angle : 0;
    }
    for (int p = 0; p < planes; p++) {
      const double *rotation = elements->rotations + (e * planes + p) * size;
      for (int j = 0; j < size; j++) rest[j] -= motion[components + p] * rotation[j];
    }

    const scalar *matrix = elements->matrices + e * size * size;
    prefetch(matrix + ENTRIES_AHEAD, size * size);
    for (int i = 0; i < size; i++) {
      scalar force = 0;
      if (size > 8) force = dot(matrix + i * size, rest, size);
      else
        for (int j = 0; j < size; j++) force += matrix[i * size + j] * rest[j];
      if (elements->loads)
        for (int m = 0; m < modes; m++)
          force += elements->loads[(e * size + i) * modes + m] * motion[m];
      y[dofs[i]] += force;
    }
  }
}

/* y += A x. The commonest linear elements get loops of their own. */
PUBLIC void add_relative_products(int size, int components, int planes, const Elements *elements,
                                  const scalar *x, scalar *y) {
  if (components == 1 && size == 3) add_all(3, 1, 0, elements, x, y);
  else if (components == 1 && size == 4) add_all(4, 1, 0, elements, x, y);
  else if (components == 1 && size == 8) add_all(8, 1, 0, elements, x, y);
  else if (components == 2 && planes == 1 && size == 8) add_all(8, 2, 1, elements, x, y);
  else if (components == 3 && planes == 3 && size == 24) add_all(24, 3, 3, elements, x, y);
  else add_all(size, components, planes, elements, x, y);
}
