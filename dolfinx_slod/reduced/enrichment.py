"""What a coarse space misses of the solution for a load.

Adding that part, and again that of the solution for its own mass, matches the first moments of the
transfer function, as in a Krylov method of model reduction (Freund, Acta Numerica 12, 2003).
"""

import numpy as np

from dolfinx_slod.arrays import Scalars
from dolfinx_slod.reduced.terms import Term
from dolfinx_slod.solve.system import MOST_STEPS, PreconditionedSystem

#: A function of which less than this share is new adds nothing but rounding errors.
_NEW = 1e-7
#: The accuracy of a function that only has to point the right way.
ROUGHLY = 0.03


def split_solution(
    system: PreconditionedSystem, load: Scalars, accuracy: float = ROUGHLY
) -> tuple[Scalars, Scalars]:
    """The coarse solution for the balanced part of a load, and the rest to an `accuracy`.

    Both are on the owned dofs, with zero Dirichlet values. Collective.
    """
    dtype = system.problem.operator.dtype
    if np.iscomplexobj(load) and dtype.kind != "c":
        real, imaginary = (
            split_solution(system, part, accuracy) for part in (load.real, load.imag)
        )
        return real[0] + 1j * imaginary[0], real[1] + 1j * imaginary[1]
    layout = system.problem.layout
    null_space = system.problem.null_space
    broken = null_space.balanced(layout.split_load(load.astype(dtype)))
    coarse = null_space.placed(system.two_level.galerkin.project(broken, exactly=True), 0.0)
    coarse = layout.from_dofs.insert(coarse)
    residual = layout.from_dofs.add(broken) - system.product(coarse)
    z = system.precondition(residual)
    size = system.norms.of_error(z)[0]
    if size == 0:
        return coarse, z
    return coarse, system.reduce(
        residual, z, np.array([accuracy * size, np.inf]), MOST_STEPS
    ).solution


class Enrichment:
    """Collects functions that a space misses. Every method is collective.

    Attributes:
        functions: Those so far, orthonormal in the form's norm.
    """

    def __init__(self, system: PreconditionedSystem) -> None:
        """Start with none."""
        self._system = system
        self._norm = system.problem.operator.apply_norm
        self._forces: list[Scalars] = []
        self.functions: list[Scalars] = []

    def respond(self, load: Scalars, accuracy: float, mass: Term | None, moments: int) -> None:
        """Add what is missed of the solution for a load, and of so many further `moments`."""
        for _ in range(1 + moments * (mass is not None)):
            coarse, missed = split_solution(self._system, load, accuracy)
            if not self.add(missed, self._system.norms.of_error(coarse + missed)[0]) or not mass:
                return
            load, accuracy = mass(self.functions[-1]), ROUGHLY

    def add(self, function: Scalars, size: float) -> bool:
        """Add the new part of a function, unless that is nothing beside `size`."""
        comm = self._system.problem.layout.comm
        scatter = self._system.problem.layout.from_dofs
        for _ in range(2 if self.functions else 0):  # Gram and Schmidt's method needs two passes.
            overlaps = comm.allreduce(np.array([np.vdot(f, function) for f in self._forces]))
            for overlap, earlier in zip(overlaps, self.functions, strict=True):
                function = function - overlap * earlier
        forces = scatter.add(self._norm(scatter.gather(function)))
        norm = np.sqrt(abs(comm.allreduce(np.vdot(function, forces))))
        if not norm > _NEW * size:
            return False
        self.functions.append(function / norm)
        self._forces.append(forces / norm)
        return True
