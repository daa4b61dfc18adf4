/* Dense arithmetic at any size: by tiles where it is small, and by BLAS where it is large. */
#pragma once
#include "views.h"

/* Beyond so many terms in a sum, a strip of x no longer fits in the first cache. With narrow
 * vectors, BLAS is ahead sooner. */
enum { MOST_TERMS = VECTOR_BYTES == 64 ? 128 : 48 };

/* Whether BLAS is quicker for sums of so many terms. It can take only rows that are not listed. */
static inline bool worth_blas(int terms) { return terms > MOST_TERMS; }

/* y += sign a x, where a is count x inner. */
void add_product(double sign, Matrix a, int count, int inner, Rows x, Rows y, int width);

/* y -= a^T a on the upper triangle, where a is inner x size. Up to GRAM_MARGIN entries to the
 * left of the diagonal change too. */
enum { GRAM_MARGIN = 8 };
void subtract_gram(const scalar *a, int64_t a_stride, int inner, int size, scalar *y,
                   int64_t y_stride);

/* x = a^-1 x, where a is size x size, and lower or else upper triangular. */
void solve_triangle(bool lower, Matrix a, int size, Rows x, int width);

/* Turn the first rows [F11 F12] of a symmetric matrix into [U11 U12], with U11^T U11 = F11 and
 * U11^T U12 = F12. Returns whether F11 is positive definite. */
bool cholesky_rows(scalar *rows, int64_t stride, int count, int width);
