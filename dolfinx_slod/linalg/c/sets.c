/* Connected sets, by union and find: `connected` in loops.py. */
#include "common.h"

/* The first item of a set. Each item points to an earlier one, and the way is halved in passing. */
static inline int64_t first_of(int64_t *earlier, int64_t item) {
  for (; earlier[item] != item; item = earlier[item]) earlier[item] = earlier[earlier[item]];
  return item;
}

/* Join the `width` items of each row. Write the set of each item, and return how many there are. */
PUBLIC int64_t join_sets(int64_t count, int width, const int64_t *rows, int64_t size,
                         int64_t *sets) {
  for (int64_t item = 0; item < size; item++) sets[item] = item;
  for (const int64_t *row = rows; row < rows + count * width; row += width)
    for (int j = 1; j < width; j++) {
      int64_t a = first_of(sets, row[0]);
      int64_t b = first_of(sets, row[j]);
      if (a < b) sets[b] = a;
      else sets[a] = b;
    }

  int64_t found = 0;
  for (int64_t item = 0; item < size; item++)
    sets[item] = sets[item] == item ? found++ : sets[sets[item]];
  return found;
}
