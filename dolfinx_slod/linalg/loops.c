/* Single passes over large arrays, where NumPy would take several. See loops.py. */
#include <stdint.h>
#include <stdlib.h>

#define GOLDEN 0x9E3779B97F4A7C15u

/* Number the distinct keys in order of appearance. Returns how many, or -1 without memory. */
int64_t number(const int64_t *keys, int64_t count, int64_t *index, int64_t *first) {
  int bits = 4;
  while (((int64_t)1 << bits) < 3 * count / 2) bits++;
  int64_t distinct = 0, mask = ((int64_t)1 << bits) - 1;
  uint32_t *table = calloc(mask + 1, sizeof(uint32_t)); /* 1 + the number; 0 if empty */
  if (!table) return -1;
  for (int64_t i = 0; i < count; i++) {
    int64_t slot = (uint64_t)keys[i] * GOLDEN >> (64 - bits);
    while (table[slot] && keys[first[table[slot] - 1]] != keys[i]) slot = (slot + 1) & mask;
    if (!table[slot]) first[distinct] = i, table[slot] = ++distinct;
    index[i] = table[slot] - 1;
  }
  free(table);
  return distinct;
}

/* A hash of an array that depends on every bit and on the order. */
uint64_t digest(const uint64_t *words, int64_t count) {
  uint64_t sum = 0;
  for (int64_t i = 0; i < count; i++) {
    uint64_t z = words[i] + (uint64_t)i * GOLDEN;
    z = (z ^ z >> 32) * GOLDEN;
    sum += (z ^ z >> 29) * GOLDEN;
  }
  return sum;
}

/* y = A x or y = A^T x, for a block-diagonal A whose row-major blocks begin at these indices. */
void multiply_diagonal(int count, double *const *blocks, const int64_t *rows,
    const int64_t *columns,
                       int transposed, const double *restrict x, double *restrict y) {
  for (int b = 0; b < count; b++) {
    int64_t first = columns[b], width = columns[b + 1] - first;
    const double *row = blocks[b];
    if (transposed)
      for (int64_t j = 0; j < width; j++) y[first + j] = 0;
    for (int64_t i = rows[b]; i < rows[b + 1]; i++, row += width) {
      /* The basis is far larger than the cache, and hardware does not prefetch across pages. */
      for (int64_t j = 0; j < width; j += 8) __builtin_prefetch(row + j + 512);
      if (transposed) {
        for (int64_t j = 0; j < width; j++) y[first + j] += x[i] * row[j];
      } else {
        double sum = 0;
#pragma omp simd reduction(+ : sum) simdlen(4)
        for (int64_t j = 0; j < width; j++) sum += row[j] * x[first + j];
        y[i] = sum;
      }
    }
  }
}
