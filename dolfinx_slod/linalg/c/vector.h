/* As many numbers as the processor handles in one instruction. */
#pragma once
#include "common.h"

#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif

/* Complex numbers lie in it as they do in memory, each real part before its imaginary part. */
typedef real Vector __attribute__((vector_size(VECTOR_BYTES)));
enum { LANES = VECTOR_BYTES / sizeof(scalar) };

static inline Vector load(const scalar *from) {
  Vector v;
  memcpy(&v, from, sizeof(v));
  return v;
}

/* The same from real numbers in single precision. */
static inline Vector load_single(const float *from) {
  scalar widened[LANES];
  for (int lane = 0; lane < LANES; lane++) widened[lane] = from[lane];
  return load(widened);
}

static inline void store(scalar *to, Vector v) { memcpy(to, &v, sizeof(v)); }

/* sum + factor v */
static inline Vector add_multiple(Vector sum, scalar factor, Vector v) {
#ifdef COMPLEX
  Vector times_i;
  for (int lane = 0; lane < LANES; lane++) {
    times_i[2 * lane] = -v[2 * lane + 1];
    times_i[2 * lane + 1] = v[2 * lane];
  }
  return sum + creal(factor) * v + cimag(factor) * times_i;
#else
  return sum + factor * v;
#endif
}

/* The products, lane by lane. */
static inline Vector times(Vector a, Vector b) {
#ifdef COMPLEX
  Vector product;
  for (int lane = 0; lane < 2 * LANES; lane += 2) {
    product[lane] = a[lane] * b[lane] - a[lane + 1] * b[lane + 1];
    product[lane + 1] = a[lane] * b[lane + 1] + a[lane + 1] * b[lane];
  }
  return product;
#else
  return a * b;
#endif
}

static inline scalar sum_of_lanes(Vector v) {
  scalar lanes[LANES];
  store(lanes, v);
  scalar sum = 0;
  for (int lane = 0; lane < LANES; lane++) sum += lanes[lane];
  return sum;
}
