"""The one-line replacement for DOLFINx's `LinearProblem`."""

from collections.abc import Iterable, Sequence
from typing import Any

import ufl
from dolfinx import fem

from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.fem.discretization import FineProblem, Load
from dolfinx_slod.methods.harmonics import RandomHarmonics, SteklovHarmonics
from dolfinx_slod.options import Options, SolverOptions
from dolfinx_slod.partition.labels import Coarse
from dolfinx_slod.space import SLODSpace


class LinearProblem:
    """Solve a(u, v) = L(v) by SLOD, with the arguments of `dolfinx.fem.petsc.LinearProblem`.

    The space is built at the first solve. Each solve uses the present load and Dirichlet
    values, and builds the space anew if a coefficient of `a` or the mesh has changed.

    Args:
        a: The bilinear form.
        L: The load.
        bcs: Dirichlet conditions.
        u: Where to put the solution. A new function is made otherwise.
        P: Not supported, since the fine problem is never iterated on with it; must be `None`.
        kind: Accepted for DOLFINx's sake. There is no fine matrix for it to apply to.
        petsc_options_prefix: Prefix of the coarse solver's PETSc options; `"slod_"` by default.
        petsc_options: PETSc options for the coarse solver, which is direct by default.
        form_compiler_options: Passed to FFCx.
        jit_options: Passed to the C compiler.
        entity_maps: For coefficients that live on other meshes.
        coarse: See `SLODSpace`, as for the rest.
        layers: The oversampling.
        tol: The localization error to reach.
        method: The kind of basis.
        harmonics: How harmonic functions are represented.
        periodic: Whether the operator is the same in every coarse box.
        progress: Whether to show a progress bar.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: Load,
        *,
        bcs: Iterable[fem.DirichletBC] | None = None,
        u: fem.Function | None = None,
        P: None = None,
        kind: str | None = None,
        petsc_options_prefix: str | None = None,
        petsc_options: dict[str, Any] | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
        coarse: Coarse = None,
        layers: int | None = None,
        tol: float | None = None,
        method: str = "slod",
        harmonics: str | RandomHarmonics | SteklovHarmonics | None = None,
        periodic: bool = False,
        progress: bool | None = None,
    ) -> None:
        """Check the problem."""
        if P is not None:
            raise SLODValueError("SLOD has no use for a preconditioning form. Leave out `P`.")
        self._options = Options.checked(layers, tol, method, harmonics, periodic, progress)
        self._solver_options = SolverOptions(
            petsc_options_prefix or "slod_", dict(petsc_options or {})
        )
        self._form_options = {
            "form_compiler_options": form_compiler_options,
            "jit_options": jit_options,
            "entity_maps": entity_maps,
        }
        self._fine = fine = FineProblem(a, bcs, **self._form_options)
        self._coarse, self._load = coarse, fine.checked_load(L)
        self._u = fem.Function(fine.space) if u is None else u
        fine.require_function(self._u, "`u`")
        self._space: SLODSpace | None = None

    @property
    def u(self) -> fem.Function:
        """The solution of the last solve."""
        return self._u

    @property
    def space(self) -> SLODSpace:
        """The space for the present coefficients, built if need be. Collective."""
        if self._fine.has_changed():
            self._space = None
            self._fine = FineProblem(self._fine.a, self._fine.bcs, **self._form_options)
        if self._space is None:
            arguments = self._fine, self._coarse, self._options, self._solver_options
            self._space = SLODSpace.__new__(SLODSpace)._build(*arguments)
        return self._space

    def solve(self) -> fem.Function:
        """Solve, and return `u`."""
        return self.space.solve(self._load, u=self._u)
