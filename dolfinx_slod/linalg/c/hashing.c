/* Passes over arrays of integers, by hashing. See loops.py. */
#include "common.h"

/* 2^64 over the golden ratio. Multiplying by it spreads neighbouring keys over the high bits. */
#define GOLDEN 0x9E3779B97F4A7C15u

/* Number the distinct keys in order of appearance. Returns how many, or -1 without memory. */
PUBLIC int number(const int64_t *keys, int count, int64_t *index, int64_t *first) {
  int bits = 4;
  while (((int64_t)1 << bits) < (int64_t)count * 3 / 2) bits++;
  int64_t mask = ((int64_t)1 << bits) - 1;
  int *table = allocate_zeros(mask + 1, sizeof(int)); /* 1 + the number; 0 if empty */
  if (!table) return -1;

  int distinct = 0;
  for (int i = 0; i < count; i++) {
    int64_t slot = (uint64_t)keys[i] * GOLDEN >> (64 - bits);
    while (table[slot] && keys[first[table[slot] - 1]] != keys[i]) slot = (slot + 1) & mask;
    if (!table[slot]) {
      first[distinct] = i;
      table[slot] = ++distinct;
    }
    index[i] = table[slot] - 1;
  }
  free(table);
  return distinct;
}
