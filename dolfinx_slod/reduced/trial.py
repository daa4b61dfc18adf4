"""The functions of a reduced problem: a coarse basis, and a few functions on the fine mesh."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import qr

from dolfinx_slod.arrays import Ints, Scalars
from dolfinx_slod.coarse.space import CoarseSpace
from dolfinx_slod.linalg.communicator import decided
from dolfinx_slod.reduced.terms import Term

#: So many functions share one pass over the basis.
_BATCH = 32


@dataclass(frozen=True, eq=False)
class TrialSpace:
    """X = [P | W], with coefficients that every rank holds whole. Every method is collective.

    Attributes:
        space: The coarse space.
        kept: The global numbers of the basis functions that make P.
        added: A row for each function of W, on the owned dofs. The null space comes first.
        conjugate: Whether the test functions are the conjugates.
    """

    space: CoarseSpace
    kept: Ints
    added: Scalars
    conjugate: bool

    @classmethod
    def of(cls, space: CoarseSpace, *, conjugate: bool) -> Self:
        """The space with its null space, which takes the place of the functions nearest to it."""
        problem, basis = space.problem, space.basis
        layout = problem.layout
        modes = problem.null_space.modes.toarray()
        kept = np.arange(basis.dim)
        if problem.null_space.count:
            loads = space.galerkin.restrict(problem.null_space.regularized @ modes)
            parts = np.concatenate(layout.comm.allgather(space.galerkin.solve_exactly(loads)))
            _, pivots = decided(layout.comm, partial(qr, mode="r", pivoting=True), parts.T)
            kept = np.sort(pivots[modes.shape[1] :])
        return cls(space, kept, layout.from_dofs.insert(modes).T, conjugate)

    def __len__(self) -> int:
        return len(self.kept) + len(self.added)

    @property
    def modes(self) -> Ints:
        """The numbers of the functions that are the null space."""
        return len(self.kept) + np.arange(self.space.problem.null_space.count)

    def extended(self, functions: Scalars | list[Scalars]) -> Self:
        """With further functions at the end."""
        return replace(self, added=np.vstack([self.added, functions]))

    def prolong(self, coefficients: Scalars) -> Scalars:
        """X c on the owned dofs, for a vector or for columns. Missing coefficients are zero."""
        basis = self.space.basis
        count = len(self.kept)
        whole = np.zeros((basis.dim, *coefficients.shape[1:]), coefficients.dtype)
        whole[self.kept] = coefficients[:count]
        broken = basis.prolong(whole[basis.first : basis.first + len(basis.keys)])
        added = self.added[: len(coefficients) - count].T @ coefficients[count:]
        return basis.layout.from_dofs.insert(broken) + added

    def observe(self, functionals: Scalars) -> Scalars:
        """Xᵀ b, for a vector on the owned dofs or for columns."""
        basis = self.space.basis
        layout = basis.layout
        own = basis.restrict((layout.from_dofs.gather(functionals).T * layout.shares).T)
        coarse = np.concatenate(layout.comm.allgather(own))[self.kept]
        return np.concatenate([coarse, layout.comm.allreduce(self.added @ functionals)])

    def restrict(self, loads: Scalars) -> Scalars:
        """The same with the test functions."""
        return self.observe(loads.conj()).conj() if self.conjugate else self.observe(loads)

    def matrix(self, term: Term) -> sparse.csr_array:
        """The matrix of a form between the test functions and X."""
        count = len(self.kept)
        core = term.projected(conjugate=self.conjugate)
        core = core if count == core.shape[0] else core[self.kept][:, self.kept]
        if not len(self.added):
            return core
        batches = np.array_split(self.added, 1 + len(self.added) // _BATCH)
        right = np.hstack([self.restrict(term(batch.T)) for batch in batches])
        if term.operator.traits.symmetric and (term.operator.traits.real or not self.conjugate):
            below = right[:count].conj() if self.conjugate else right[:count]
        else:
            tests = [batch.conj() if self.conjugate else batch for batch in batches]
            below = np.hstack([self.observe(term.transposed(t.T))[:count] for t in tests])
        blocks = [[core, right[:count]], [below.T, right[count:]]]
        return sparse.block_array(
            [list(map(sparse.csr_array, row)) for row in blocks], format="csr"
        )
