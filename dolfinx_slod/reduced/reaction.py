"""A term ∫ g(u) v dx, and Newton's method for equations that have one."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_slod.arrays import Floats, Scalars, sum_at
from dolfinx_slod.coarse.problem import PartitionedProblem
from dolfinx_slod.errors import SLODError, SLODTypeError, SLODValueError, collective
from dolfinx_slod.fem.callables import numbers
from dolfinx_slod.fem.quadrature import Quadrature
from dolfinx_slod.linalg.direct import factorized
from dolfinx_slod.reduced.sampling import Sampling

#: The share of the largest value by which g is differenced.
_DIFFERENCE = 1e-6
#: Newton's method ends with a step below this share of the solution.
_CONVERGED = 1e-8
#: A factorization is kept while each step is at most this share of the one before.
_CONTRACTION = 0.25
_MOST_STEPS = 100
_LEAST_DAMPING = 1e-15


class NewtonError(SLODError):
    """Newton's method has failed."""

    def __init__(self, where: str = "") -> None:
        """Say what to try."""
        super().__init__(
            f"Newton's method did not converge{where}. If `reaction` falls as u grows, there may "
            "be no solution, or one that blows up. Check that it is finite and smooth for all "
            "values, try a weaker load, or approach the steady state by `heat`."
        )


class Pointwise:
    """The user's g, which acts on each value by itself."""

    def __init__(self, g: Any) -> None:
        """Refuse what is no function."""
        if not callable(g):
            raise SLODTypeError(
                "`reaction` must be a function of an array, such as `lambda u: u**3`."
            )
        self._g = g

    def values(self, u: Scalars) -> Scalars:
        """g(u), which may be NaN."""
        with np.errstate(all="ignore"):
            result = numbers(self._g(u), "`reaction`")
        if result.shape != u.shape:
            raise SLODValueError(
                f"`reaction` gave the shape {result.shape} for values of shape {u.shape}. It must "
                "give one number for each value."
            )
        return result

    def slopes(self, u: Scalars) -> Scalars:
        """g′(u), by differences."""
        step = _DIFFERENCE * (np.abs(u).max(initial=0) or 1)
        return (self.values(u + step) - self.values(u - step)) / (2 * step)


class Reaction:
    """The term ∫ g(u) v dx in coarse coordinates."""

    def __init__(self, g: Pointwise, sampling: Sampling, problem: PartitionedProblem) -> None:
        """Evaluate g at the samples, on the cellwise L² projection of u."""
        self._g = g
        self._sampling = sampling
        self._problem = problem

    def __call__(self, state: Scalars) -> Scalars:
        """Its load on the test functions, for the coefficients of all trial functions."""
        return self._sampling.integrate(self._g.values(self._sampling.values @ state))

    def jacobian(self, state: Scalars) -> sparse.csr_array:
        """The matrix of ∫ g′(u) φ v dx."""
        slopes = self._g.slopes(self._sampling.values @ state)
        return self._sampling.loads @ (sparse.diags_array(slopes) @ self._sampling.values)

    def fine_load(self, values: Scalars) -> Scalars:
        """Its load on the owned dofs, by quadrature on the fine mesh. Collective."""
        layout = self._problem.layout
        shapes, weights = self._rule
        dofs = layout.element_dofs.reshape(len(weights), shapes.shape[1], layout.components)
        dofs = dofs.transpose(2, 0, 1)
        u = layout.from_dofs.gather(values)[dofs] @ shapes.T
        with collective(layout.comm):
            forces = (self._g.values(u.ravel()).reshape(u.shape) * weights) @ shapes
        return layout.from_dofs.add(sum_at(dofs.ravel(), forces.ravel(), len(layout.dofs)))

    @cached_property
    def _rule(self) -> tuple[Floats, Floats]:
        """It is exact for a cubic g."""
        fine, layout = self._problem.fine, self._problem.layout
        rule = Quadrature(fine, 4 * fine.degree)
        corners = layout.from_elements.gather(fine.geometry.cell_points())
        return rule.shapes, rule.weights(corners) * layout.solid[:, None]


class Newton:
    """Damped Newton's method with the natural monotonicity test. It keeps a good Jacobian.

    See Deuflhard, Newton Methods for Nonlinear Problems (2004), section 3.3.
    """

    def __init__(self, norm: Callable[[Scalars], float]) -> None:
        """Measure steps by this norm."""
        self._norm = norm
        self._solve: Callable[[Scalars], Scalars] | None = None

    def __call__(
        self,
        residual: Callable[[Scalars], Scalars],
        jacobian: Callable[[Scalars], sparse.csr_array],
        x: Scalars,
    ) -> Scalars:
        """A zero of the residual, from a first guess."""
        step = None if self._solve is None else self._correction(residual(x))
        for _ in range(_MOST_STEPS):
            fresh = step is None
            if step is None:
                self._factorize(jacobian(x))
                step = self._correction(residual(x))
            size = self._size(step)
            if size <= _CONVERGED * self._size(x - step) < np.inf:
                return x - step
            damping = 1.0
            following = self._correction(residual(x - step))
            while fresh and not self._size(following) < (1 - damping / 4) * size:
                damping /= 2
                if damping < _LEAST_DAMPING:
                    raise NewtonError
                following = self._correction(residual(x - damping * step))
            if fresh or self._size(following) < size:
                x = x - damping * step
            step = following if self._size(following) <= _CONTRACTION * size else None
        raise NewtonError

    def _factorize(self, matrix: sparse.csr_array) -> None:
        if not np.isfinite(matrix.data).all():
            raise NewtonError
        self._solve = factorized(matrix)

    def _correction(self, residual: Scalars) -> Scalars:
        assert self._solve is not None
        if not np.isfinite(residual).all():
            return np.full(len(residual), np.nan)
        try:
            return self._solve(residual)
        except SLODError:  # The Jacobian is singular, or the numbers overflow.
            return np.full(len(residual), np.nan)

    def _size(self, x: Scalars) -> float:
        with np.errstate(all="ignore"):
            return self._norm(x)
