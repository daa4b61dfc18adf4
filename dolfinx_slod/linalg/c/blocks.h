/* A matrix given as a sum of small dense blocks: BlockMatrix in blocks.py. */
#pragma once
#include "common.h"

typedef struct {
  int count;
  int widest;             /* the size of the largest block */
  int stacked;            /* whether all have that size, and follow each other in memory */
  const int64_t *offsets; /* where each block begins in `dofs` */
  const int *dofs;
  const scalar *const *entries;
} Blocks;

typedef struct {
  int size;
  const int *dofs;
  const scalar *entries;
} Block;

static inline Block block_at(const Blocks *blocks, int b) {
  return (Block){
      .size = blocks->offsets[b + 1] - blocks->offsets[b],
      .dofs = blocks->dofs + blocks->offsets[b],
      .entries = blocks->entries[b],
  };
}
