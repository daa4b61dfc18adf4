/* A set of small integers, a bit for each. Filling and draining one is a quick way to sort. */
#pragma once
#include "common.h"

static inline uint64_t *empty_set(int bound) {
  return allocate_zeros(bound / 64, sizeof(uint64_t));
}

static inline void insert(uint64_t *set, unsigned member) {
  set[member / 64] |= (uint64_t)1 << member % 64;
}

/* Empty a set of numbers below `bound` into a list, in rising order. Returns how many it had. */
static inline int drain(uint64_t *set, int bound, int *members) {
  int count = 0;
  for (int word = 0; word <= bound / 64; word++) {
    for (uint64_t bits = set[word]; bits; bits &= bits - 1)
      members[count++] = 64 * word + __builtin_ctzll(bits);
    set[word] = 0;
  }
  return count;
}
