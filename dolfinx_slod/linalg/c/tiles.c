/* The columns are cut into strips a few vectors wide, and each strip into tiles a few rows high.
 * A tile stays in registers while its sums are formed. */
#include "tiles.h"

/* With a row of x and an entry of a, a tile then fills most of the 32 or 16 registers. */
enum { STRIP_VECTORS = VECTOR_BYTES == 64 ? 4 : 3 };

/* A transposed factor is read down its columns, which the hardware does not foresee. */
enum { TILES_AHEAD = 4 };

typedef Vector Tile[TILE_ROWS][STRIP_VECTORS];

/* The last vector of a strip ends where the strip does, so it may overlap the one before. That
 * does no harm, since a row is loaded whole before any of it is stored. */
typedef struct {
  int vectors;
  int width;
} Strip;

/* The first strip of so many columns. It leaves none, or more than fit into one vector. */
static inline Strip first_strip(int width) {
  int vectors = (width + LANES - 1) / LANES;
  if (vectors <= STRIP_VECTORS) return (Strip){vectors, width};
  vectors = smaller(vectors - 2, STRIP_VECTORS);
  return (Strip){vectors, vectors * LANES};
}

SPECIALIZED int column_of(Strip strip, int v) {
  return v + 1 < strip.vectors ? v * LANES : strip.width - LANES;
}

SPECIALIZED void load_row(Strip strip, Vector *to, const scalar *row) {
  for (int v = 0; v < strip.vectors; v++) to[v] = load(row + column_of(strip, v));
}

SPECIALIZED void store_row(Strip strip, scalar *row, const Vector *from) {
  for (int v = 0; v < strip.vectors; v++) store(row + column_of(strip, v), from[v]);
}

/* sums = a[:height, begin:end] x[begin:end] */
SPECIALIZED void multiply_tile(Strip strip, int height, Tile sums, Matrix a, int begin, int end,
                               Rows x) {
  for (int i = 0; i < height; i++)
    for (int v = 0; v < strip.vectors; v++) sums[i][v] = (Vector){0};
  for (int k = begin; k < end; k++) {
    Vector row[STRIP_VECTORS];
    load_row(strip, row, row_at(x, k));
    prefetch(corner(a, TILES_AHEAD * TILE_ROWS, k).first, 1);
    for (int i = 0; i < height; i++)
      for (int v = 0; v < strip.vectors; v++)
        sums[i][v] = add_multiple(sums[i][v], entry(a, i, k), row[v]);
  }
}

/* y += sign a x, on `height` rows from `first` on. */
SPECIALIZED void add_tile(Strip strip, int height, int first, double sign, Matrix a, int inner,
                          Rows x, Rows y) {
  Tile sums;
  multiply_tile(strip, height, sums, corner(a, first, 0), 0, inner, x);
#pragma GCC unroll 4
  for (int i = 0; i < height; i++) {
    scalar *target = row_at(y, first + i);
    Vector row[STRIP_VECTORS];
    load_row(strip, row, target);
    for (int v = 0; v < strip.vectors; v++) row[v] += (real)sign * sums[i][v];
    store_row(strip, target, row);
  }
}

SPECIALIZED void add_strip(Strip strip, double sign, Matrix a, int count, int inner, Rows x,
                           Rows y) {
  int i = 0;
  for (; i + TILE_ROWS <= count; i += TILE_ROWS)
    add_tile(strip, TILE_ROWS, i, sign, a, inner, x, y);
  for (; i < count; i++) add_tile(strip, 1, i, sign, a, inner, x, y);
}

/* The same for rows that are shorter than a vector. */
static void add_narrow(double sign, Matrix a, int count, int inner, Rows x, Rows y, int width) {
  for (int i = 0; i < count; i++)
    for (int j = 0; j < width; j++) {
      scalar sum = 0;
      for (int k = 0; k < inner; k++) sum += entry(a, i, k) * row_at(x, k)[j];
      row_at(y, i)[j] += sign * sum;
    }
}

void add_small_product(double sign, Matrix a, int count, int inner, Rows x, Rows y, int width) {
  if (width < LANES) {
    add_narrow(sign, a, count, inner, x, y, width);
    return;
  }
  while (width > 0) {
    Strip strip = first_strip(width);
    switch (strip.vectors) {
    case 1: add_strip((Strip){1, strip.width}, sign, a, count, inner, x, y); break;
    case 2: add_strip((Strip){2, strip.width}, sign, a, count, inner, x, y); break;
    case 3: add_strip((Strip){3, strip.width}, sign, a, count, inner, x, y); break;
    default: add_strip((Strip){STRIP_VECTORS, strip.width}, sign, a, count, inner, x, y);
    }
    x = rows_from(x, 0, strip.width);
    y = rows_from(y, 0, strip.width);
    width -= strip.width;
  }
}

/* The rows of a lower triangle are solved for from the top, and else from the bottom. */
typedef struct {
  Matrix a;
  int size;
  bool lower;
  scalar reciprocals[SMALL_TRIANGLE]; /* of the diagonal */
} Triangle;

/* The row that is solved for after so many others. */
static inline int row_in_turn(const Triangle *triangle, int solved) {
  return triangle->lower ? solved : triangle->size - 1 - solved;
}

/* Solve for the next `height` rows. */
SPECIALIZED void solve_tile(Strip strip, int height, int solved, const Triangle *triangle, Rows x) {
  Matrix rows = corner(triangle->a, row_in_turn(triangle, solved), 0);
  if (!triangle->lower) rows.down = -rows.down;
  int begin = triangle->lower ? 0 : triangle->size - solved;
  Tile sums;
  multiply_tile(strip, height, sums, rows, begin, begin + solved, x);

#pragma GCC unroll 4
  for (int i = 0; i < height; i++) {
    int k = row_in_turn(triangle, solved + i);
    scalar *target = row_at(x, k);
    Vector row[STRIP_VECTORS];
    load_row(strip, row, target);
    for (int v = 0; v < strip.vectors; v++)
      row[v] = add_multiple((Vector){0}, triangle->reciprocals[k], row[v] - sums[i][v]);
    store_row(strip, target, row);
    for (int later = i + 1; later < height; later++)
      for (int v = 0; v < strip.vectors; v++)
        sums[later][v] = add_multiple(sums[later][v], entry(rows, later, k), row[v]);
  }
}

/* Single rows are slower, so they come first, while the sums are short. */
SPECIALIZED void solve_strip(Strip strip, const Triangle *triangle, Rows x) {
  int solved = 0;
  for (; solved < triangle->size % TILE_ROWS; solved++) solve_tile(strip, 1, solved, triangle, x);
  for (; solved < triangle->size; solved += TILE_ROWS)
    solve_tile(strip, TILE_ROWS, solved, triangle, x);
}

static void solve_wide(const Triangle *triangle, Rows x, int width) {
  while (width > 0) {
    Strip strip = first_strip(width);
    switch (strip.vectors) {
    case 1: solve_strip((Strip){1, strip.width}, triangle, x); break;
    case 2: solve_strip((Strip){2, strip.width}, triangle, x); break;
    case 3: solve_strip((Strip){3, strip.width}, triangle, x); break;
    default: solve_strip((Strip){STRIP_VECTORS, strip.width}, triangle, x);
    }
    x = rows_from(x, 0, strip.width);
    width -= strip.width;
  }
}

void solve_small_triangle(bool lower, Matrix a, int size, Rows x, int width) {
  Triangle triangle;
  triangle.a = a;
  triangle.size = size;
  triangle.lower = lower;
  for (int i = 0; i < size; i++) triangle.reciprocals[i] = 1 / entry(a, i, i);
  if (width >= LANES) {
    solve_wide(&triangle, x, width);
    return;
  }
  scalar entries[SMALL_TRIANGLE * LANES];
  memset(entries, 0, sizeof(scalar) * size * LANES);
  Rows padded = all_rows(entries, LANES);
  copy_rows(padded, x, size, width);
  solve_wide(&triangle, padded, LANES);
  copy_rows(x, padded, size, width);
}
