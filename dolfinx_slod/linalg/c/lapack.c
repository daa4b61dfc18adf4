/* Fortran sees the transpose of each matrix, so sides and triangles are swapped here. */
#include "lapack.h"

typedef const char *Flag;
typedef const lapack_int *Size;
typedef const scalar *Input;

/* In the order of _ROUTINES in lapack.py. */
typedef struct {
  void (*gemm)(Flag, Flag, Size, Size, Size, Input, Input, Size, Input, Size, Input, scalar *,
               Size);
  void (*syrk)(Flag, Flag, Size, Size, Input, Input, Size, Input, scalar *, Size);
  void (*potrf)(Flag, Size, scalar *, Size, lapack_int *);
  void (*getrf)(Size, Size, scalar *, Size, lapack_int *, lapack_int *);
} Routines;

static Routines fortran;
static const scalar zero = 0;
static const scalar one = 1;
static const scalar minus_one = -1;

/* Called once, before any other kernel. */
PUBLIC void bind_lapack(const Routines *routines) { fortran = *routines; }

void gemm(bool transposed, lapack_int rows, lapack_int width, lapack_int inner, scalar alpha,
          const scalar *a, lapack_int a_stride, const scalar *x, lapack_int x_stride, scalar beta,
          scalar *y, lapack_int y_stride) {
  Flag op = transposed ? "T" : "N";
  fortran.gemm("N", op, &width, &rows, &inner, &alpha, x, &x_stride, a, &a_stride, &beta, y,
               &y_stride);
}

void gemm_right(bool transposed, lapack_int rows, lapack_int width, lapack_int inner,
                const scalar *x, lapack_int x_stride, const scalar *a, lapack_int a_stride,
                scalar *y, lapack_int y_stride) {
  Flag op = transposed ? "T" : "N";
  fortran.gemm(op, "N", &width, &rows, &inner, &one, a, &a_stride, x, &x_stride, &zero, y,
               &y_stride);
}

void syrk(lapack_int size, lapack_int inner, const scalar *a, lapack_int a_stride, scalar *y,
          lapack_int y_stride) {
  fortran.syrk("L", "N", &size, &inner, &minus_one, a, &a_stride, &one, y, &y_stride);
}

bool potrf(lapack_int size, scalar *a, lapack_int stride) {
  lapack_int failure;
  fortran.potrf("L", &size, a, &stride, &failure);
  return !failure;
}

void getrf(lapack_int size, scalar *a, lapack_int stride, lapack_int *swaps) {
  lapack_int zero_pivot; /* No failure: the factorization is complete all the same. */
  fortran.getrf(&size, &size, a, &stride, swaps, &zero_pivot);
}
