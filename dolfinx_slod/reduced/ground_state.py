"""The ground state of a(u, v) + ∫ g(u) v = λ m(u, v) with m(u, u) = 1.

Damped inverse iteration finds it in the coarse space (Henning and Peterseim, SIAM J. Numer. Anal.
58, 2020), and Newton's method sharpens it there. Corrections from the fine residual then take it to
the fine ground state. They alternate between the coarse space and what that misses.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_slod.arrays import Floats, Scalars
from dolfinx_slod.errors import SLODError
from dolfinx_slod.linalg.direct import factorized
from dolfinx_slod.reduced.eigen import Pencil
from dolfinx_slod.reduced.enrichment import Enrichment, split_solution
from dolfinx_slod.reduced.implicit import size
from dolfinx_slod.reduced.projection import slow_rate
from dolfinx_slod.reduced.reaction import Newton, NewtonError, Reaction
from dolfinx_slod.reduced.sampling import Sampling

#: Newton's method gets a try after each so many steps of inverse iteration, so many times.
_STEPS = 12
_TRIES = 15
_DAMPING = 0.7
#: A ground state has one sign. Its samples may have the other, by this share of the largest.
_UNDERSHOOT = 0.1
_MOST_CORRECTIONS = 200
#: The last correction is at most this share of the tolerance.
_SLACK = 0.1


class GroundState:
    """The nonlinear eigenproblem of a pencil. Every method is collective."""

    def __init__(self, pencil: Pencil, g: Callable[[Scalars], Any]) -> None:
        """Project it."""
        self._pencil = pencil
        self._trial = trial = pencil.coarse.extended(Enrichment(pencil.solver.system).functions)
        self._comm = trial.space.problem.layout.comm
        self._sampling = Sampling(trial)
        self._reaction = Reaction(g, self._sampling, trial.space.problem)
        self._stiffness, self._mass = trial.matrix(pencil.stiffness), trial.matrix(pencil.mass)
        self._rate = slow_rate(trial, self._stiffness, self._mass)

    def solve(self, rtol: float, shift: float) -> tuple[float, Floats]:
        """λ, and u on the owned dofs, with λ − `shift` within `rtol`."""
        x, value = self._in_coarse_space()
        solve = factorized(self._jacobian(np.append(x, value)))
        u = self._trial.prolong(x)
        norms = self._pencil.solver.system.norms
        for _ in range(_MOST_CORRECTIONS):
            missed = self._fine_correction(u, value)
            u = u - missed
            excess = (self._comm.allreduce(u @ self._pencil.mass(u)) - 1) / 2
            step = solve(np.append(self._trial.restrict(self._residual(u, value)), -excess))
            coarse = self._trial.prolong(step[:-1])
            u, value = u - coarse, value - step[-1]
            # An error of u acts on λ in the first order.
            change = abs(step[-1]) + np.sqrt(abs(value)) * norms.of_error(missed + coarse)[0]
            if change <= _SLACK * rtol * abs(value - shift):
                return value, u
            if not np.isfinite(change):
                break
        raise _not_found(f"did not reach rtol={rtol:g}")

    def _in_coarse_space(self) -> tuple[Floats, float]:
        """The coefficients and λ."""
        samples = self._sampling.values
        x = self._normalized(self._sampling.loads @ np.ones(samples.shape[0]), self._stiffness)
        norm = sparse.block_diag(
            [self._stiffness + self._rate * self._mass, sparse.coo_array([[1 / self._rate]])], "csr"
        )
        for _ in range(_TRIES):
            for _ in range(_STEPS):
                x = self._inverse_step(x)
            start = np.append(x, x @ (self._stiffness @ x + self._reaction(x)))
            try:
                found = Newton(lambda y: size(norm, y))(
                    self._coarse_residual, self._jacobian, start
                )
            except NewtonError:
                continue
            if (samples @ found[:-1]).min() > -_UNDERSHOOT * (samples @ found[:-1]).max():
                return found[:-1], float(found[-1])
        raise _not_found("was not found")

    def _inverse_step(self, x: Floats) -> Floats:
        """One for the linear problem whose potential is g(u) / u."""
        u = self._sampling.values @ x
        u = np.maximum(np.abs(u), np.finfo(float).eps * np.abs(u).max())
        potential = self._reaction.values(u) / u
        if not np.isfinite(potential).all():
            raise _not_found("was not found, since `reaction` is NaN or infinite")
        plain = self._reaction.matrix(x, np.ones_like).diagonal()
        lift = max(-potential.min(), 0) * np.max(plain / self._mass.diagonal())
        matrix = self._stiffness + self._reaction.matrix(x, lambda _: potential) + lift * self._mass
        x = x + _DAMPING * (self._normalized(self._mass @ x, matrix) - x)
        return x / size(self._mass, x)

    def _normalized(self, load: Floats, matrix: sparse.csr_array) -> Floats:
        x = factorized(matrix + self._rate * self._mass)(load)
        return x / size(self._mass, x)

    def _coarse_residual(self, y: Floats) -> Floats:
        x, value = y[:-1], y[-1]
        inertia = self._mass @ x
        return np.append(
            self._stiffness @ x + self._reaction(x) - value * inertia, (1 - x @ inertia) / 2
        )

    def _jacobian(self, y: Floats) -> sparse.csr_array:
        x, value = y[:-1], y[-1]
        border = sparse.csr_array(-(self._mass @ x)[None])
        matrix = (
            self._stiffness + self._reaction.matrix(x, self._reaction.slopes) - value * self._mass
        )
        return sparse.block_array([[matrix, border.T], [border, None]], format="csr")

    def _residual(self, u: Floats, value: float) -> Floats:
        return (
            self._pencil.stiffness(u) + self._reaction.fine_load(u) - value * self._pencil.mass(u)
        )

    def _fine_correction(self, u: Floats, value: float) -> Floats:
        """What the space misses of the error, scaled by a secant step along it."""
        residual = self._residual(u, value)
        missed = split_solution(self._pencil.solver.system, residual, _SLACK)[1]
        before, after = (
            self._comm.allreduce(missed @ r) for r in (residual, self._residual(u - missed, value))
        )
        return missed * (before / (before - after) if before > max(after, 0) else 1)


def _not_found(what: str) -> SLODError:
    return SLODError(
        f"The ground state {what}. If `reaction` attracts, there may be none. Otherwise use more "
        "`coarse` cells, so that they resolve the potential."
    )
