/* SciPy's BLAS and LAPACK, for row-major matrices.
 *
 * A `stride` is the distance from one row of a matrix to the next.
 */
#pragma once
#include "common.h"

/* lapack.py finds out how wide SciPy's integers are. */
typedef LAPACK_INT lapack_int;

/* y = alpha op(a) x + beta y, where op(a) is rows x inner and is a or its transpose. */
void gemm(bool transposed, lapack_int rows, lapack_int width, lapack_int inner, scalar alpha,
          const scalar *a, lapack_int a_stride, const scalar *x, lapack_int x_stride, scalar beta,
          scalar *y, lapack_int y_stride);

/* y = x op(a), where x is rows x inner, and op(a) is inner x width and is a or its transpose. */
void gemm_right(bool transposed, lapack_int rows, lapack_int width, lapack_int inner,
                const scalar *x, lapack_int x_stride, const scalar *a, lapack_int a_stride,
                scalar *y, lapack_int y_stride);

/* y -= a^T a on the upper triangle, where a is inner x size. */
void syrk(lapack_int size, lapack_int inner, const scalar *a, lapack_int a_stride, scalar *y,
          lapack_int y_stride);

/* Overwrite the upper triangle of a = r^T r by r. Returns whether a is positive definite. */
bool potrf(lapack_int size, scalar *a, lapack_int stride);

/* Overwrite a by (L + U - 1)^T, where P a^T = L U. P swaps each i with swaps[i] - 1, in turn. */
void getrf(lapack_int size, scalar *a, lapack_int stride, lapack_int *swaps);
