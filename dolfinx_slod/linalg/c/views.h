/* Views of matrices. They own no memory, and are passed by value. */
#pragma once
#include "vector.h"

/* A matrix that is read entry by entry. */
typedef struct {
  const scalar *first;
  int64_t down;   /* the distance to the next row */
  int64_t across; /* and to the next column */
} Matrix;

static inline Matrix row_major(const scalar *first, int64_t stride) {
  return (Matrix){.first = first, .down = stride, .across = 1};
}

static inline Matrix transpose(Matrix a) {
  return (Matrix){.first = a.first, .down = a.across, .across = a.down};
}

/* a[i:, j:] */
static inline Matrix corner(Matrix a, int i, int j) {
  a.first += i * a.down + j * a.across;
  return a;
}

static inline scalar entry(Matrix a, int i, int j) { return *corner(a, i, j).first; }

/* Rows of a row-major array, which are read and written a vector at a time. */
typedef struct {
  scalar *array;
  int64_t stride;
  const int *listed; /* which rows; NULL for all in turn */
} Rows;

static inline Rows all_rows(const scalar *array, int64_t stride) {
  return (Rows){.array = (scalar *)array, .stride = stride};
}

static inline Rows listed_rows(const scalar *array, int64_t stride, const int *listed) {
  return (Rows){.array = (scalar *)array, .stride = stride, .listed = listed};
}

static inline scalar *row_at(Rows x, int i) {
  return x.array + (x.listed ? x.listed[i] : i) * x.stride;
}

/* x[i:, j:] */
static inline Rows rows_from(Rows x, int i, int j) {
  if (x.listed) x.listed += i;
  else x.array += i * x.stride;
  x.array += j;
  return x;
}

/* to[:count, :width] = from[:count, :width]. Rows are too short to be worth a call to memcpy. */
static inline void copy_rows(Rows to, Rows from, int count, int width) {
  if (width < LANES) {
    for (int j = 0; j < width; j++)
      for (int i = 0; i < count; i++) row_at(to, i)[j] = row_at(from, i)[j];
    return;
  }
  for (int i = 0; i < count; i++) {
    scalar *target = row_at(to, i);
    const scalar *source = row_at(from, i);
    for (int j = 0; j < width; j += LANES) {
      int start = smaller(j, width - LANES); /* The last vector may overlap the one before. */
      store(target + start, load(source + start));
    }
  }
}
