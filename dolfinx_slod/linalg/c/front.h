/* The two steps that make a front's factors: summing it, and eliminating its pivots. */
#pragma once
#include "lapack.h"
#include "tree.h"

/* One factorization, with the scratch space that its fronts share. */
typedef struct {
  const Blocks *blocks;
  const int8_t *roles;
  bool definite;        /* Cholesky, or else LU */
  const double *scales; /* for each dof, what its pivot is measured against */
  double least_scale;   /* among the eliminated dofs; for LU only */
  int *slot_of;         /* for each dof, its place in the present front */
  int raised;           /* how many pivots were too small so far */
  /* The others have room for the widest front. */
  int *slots;           /* where the rows of a summand go; room for two */
  int *places;          /* which rows of a block those are */
  int *place_at;        /* the same, for each slot */
  uint64_t *set;        /* of slots; empty between uses */
  double *weights;      /* that equilibrate a pivot block */
  lapack_int *swaps;    /* that LAPACK made in it */
} Work;

/* Sum a front: [F11 F12] in `upper`, F22 in `update` and, for LU, F21^T in place of L21^T. */
void assemble(const Tree *tree, const Front *front, Work *work);

Status eliminate_by_cholesky(const Tree *tree, Front *front, const Work *work);
void eliminate_by_lu(const Tree *tree, Front *front, Work *work);
