/* Dense arithmetic for small matrices, where BLAS spends longer on packing than on numbers.
 *
 * Rows need not be adjacent. They may have any width, but only from LANES on is the work quick.
 */
#pragma once
#include "views.h"

/* So many rows of a result are computed together. */
enum { TILE_ROWS = 4 };
/* The largest triangle to solve with. Its scratch space is on the stack. */
enum { SMALL_TRIANGLE = 64 };

/* y += sign a x, where a is count x inner. */
void add_small_product(double sign, Matrix a, int count, int inner, Rows x, Rows y, int width);

/* x = a^-1 x, where a is size x size, and lower or else upper triangular. */
void solve_small_triangle(bool lower, Matrix a, int size, Rows x, int width);
