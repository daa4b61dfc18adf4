/* The number type, and what else all kernels share.
 *
 * compiler.py builds this folder for real numbers, with COMPLEX defined for complex ones, and with
 * SINGLE for single precision. All matrices are row-major, and right-hand sides have a row for each
 * dof. Dofs and blocks are counted in `int`, and whatever is a product of those in `int64_t`.
 * No kernel keeps state between calls, so any may run in several threads at once.
 *
 * Begin with tree.h, which describes the elimination. It rests on dense.h, and that on tiles.h
 * and lapack.h. The other files are passes of their own.
 */
#pragma once
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#ifdef COMPLEX
#include <complex.h>
typedef double real;
typedef double complex scalar;
static inline double modulus(scalar z) { return sqrt(creal(z) * creal(z) + cimag(z) * cimag(z)); }
#else
#ifdef SINGLE
typedef float real;
#else
typedef double real;
#endif
typedef real scalar;
static inline double modulus(scalar z) { return fabs(z); }
#endif

/* A function that Python calls. */
#define PUBLIC __attribute__((visibility("default")))
/* A function that is compiled anew for each constant argument, so that its loops unroll. */
#define SPECIALIZED static inline __attribute__((always_inline))

/* kernels.py turns these into exceptions. */
typedef enum { DONE, NO_MEMORY, NOT_DEFINITE, LOOSE_DOF } Status;

static inline int smaller(int a, int b) { return a < b ? a : b; }
static inline int larger(int a, int b) { return a > b ? a : b; }

/* Never NULL unless memory has run out, even for a count of zero. */
static inline void *allocate(int64_t count, size_t size) { return malloc((count + 1) * size); }
static inline void *allocate_zeros(int64_t count, size_t size) { return calloc(count + 1, size); }

/* How far to prefetch in an array that is far larger than the cache: into the next page, where
 * the hardware does not. And how far in a large block whose rows are read out of order. */
enum { ENTRIES_AHEAD = 4096 / sizeof(scalar), ROWS_AHEAD = 4 };

/* Start to load entries that the processor cannot foresee a use for. */
static inline void prefetch(const scalar *entries, int count) {
  const int per_cache_line = 64 / sizeof(scalar);
  for (int i = 0; i < count; i += per_cache_line) __builtin_prefetch(entries + i);
}

/* The sum of a[i] b[i], without conjugation. */
SPECIALIZED scalar dot(const scalar *a, const scalar *b, int count) {
  scalar sum = 0;
#pragma omp simd reduction(+ : sum) simdlen(4)
  for (int i = 0; i < count; i++) sum += a[i] * b[i];
  return sum;
}
