"""The user's form and conditions, and the arrays that DOLFINx assembles from them."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, la
from petsc4py import PETSc

from dolfinx_slod.arrays import Floats, Ints, describe_point
from dolfinx_slod.errors import SLODTypeError, SLODValueError, collective
from dolfinx_slod.fem import forms
from dolfinx_slod.fem.compat import owned_dirichlet_dofs
from dolfinx_slod.fem.geometry import Geometry
from dolfinx_slod.linalg.communicator import lasting_communicator
from dolfinx_slod.linalg.loops import digest

type Load = ufl.Form | fem.Form | PETSc.Vec

#: Imaginary parts below this share of the real ones are rounding error.
_REAL_ENOUGH = 1e-13


class FineProblem:
    """A bilinear form with its Dirichlet conditions.

    Arrays over cells, nodes or dofs cover those that this rank owns. Every method is collective.

    Attributes:
        a: The form.
        space: Its function space.
        bcs: The conditions.
        components: Dofs per node.
        fixed: The Dirichlet dofs.
    """

    def __init__(
        self, a: ufl.Form, bcs: Iterable[fem.DirichletBC] | None, **form_options: Any
    ) -> None:
        """Check the problem and note its data. `form_options` go to `fem.form`."""
        self.a = a
        self.space = forms.checked_space(a)
        self.comm = lasting_communicator(self.space.mesh.comm)
        with collective(self.comm):
            self.bcs = forms.checked_conditions(self.space, bcs)
        self.geometry = Geometry(self.space.mesh)
        self.components = self.space.dofmap.index_map_bs
        self.node_count = self.space.dofmap.index_map.size_local
        self.dof_count = self.node_count * self.components
        dofs = [owned_dirichlet_dofs(bc, self.dof_count) for bc in self.bcs]
        self.fixed = np.unique(np.concatenate([np.zeros(0, dtype=np.int32), *dofs]))
        self._form_options = {key: value for key, value in form_options.items() if value}
        with collective(self.comm):  # The first digest compiles the kernels.
            self._snapshot = self._digests()

    def has_changed(self) -> bool:
        """Whether a coefficient, a constant or the mesh differs from when this was made."""
        return self.comm.allreduce(self._digests() != self._snapshot, op=MPI.LOR)

    def compile(self, form: ufl.Form) -> fem.Form:
        """Compile with the user's options."""
        return fem.form(form, **self._form_options)

    def element_nodes(self) -> Ints:
        """Global numbers of each cell's nodes."""
        nodes = self.space.dofmap.list[: self.geometry.count]
        return self.space.dofmap.index_map.local_to_global(nodes.ravel()).reshape(nodes.shape)

    def node_points(self) -> Floats:
        """Coordinates of the nodes."""
        return self.space.tabulate_dof_coordinates()[: self.node_count, : len(self.geometry.low)]

    def element_matrices(self, form: ufl.Form) -> Floats:
        """Each cell's matrix of a bilinear form, by assembly in a discontinuous space."""
        broken = self._broken_space(self.space.ufl_element().reference_value_shape)
        functions = ufl.TestFunction(broken), ufl.TrialFunction(broken)
        matrix = fem.assemble_matrix(
            self.compile(ufl.replace(form, dict(zip(form.arguments(), functions, strict=True))))
        )
        matrix.scatter_reverse()
        nodes = broken.dofmap.list[: self.geometry.count]
        (count, n), c = nodes.shape, self.components
        starts, data = matrix.indptr, self._real(matrix.data, "The form").reshape(-1, n, c, c)
        # A cell's rows hold its own columns, or nothing if no integral covers the cell.
        if (covered := np.diff(starts)[nodes[:, 0]] > 0).all():
            in_order = np.array_equal(nodes.ravel(), np.arange(nodes.size))
            rows = data[: nodes.size] if in_order else data.take(starts.take(nodes) // n, axis=0)
            rows = rows.reshape(count, n, n, c, c)
        else:
            rows = np.zeros((count, n, n, c, c))
            rows[covered] = data[starts[nodes[covered]] // n]
        return rows.transpose(0, 1, 3, 2, 4).reshape(count, n * c, n * c)

    def element_masses(self) -> Floats:
        """The integral of each shape function over each cell."""
        broken = self._broken_space(())
        masses = fem.assemble_vector(self.compile(ufl.conj(ufl.TestFunction(broken)) * ufl.dx))
        return masses.array.real[broken.dofmap.list[: self.geometry.count]]

    def matrix(self, form: ufl.Form | fem.Form) -> PETSc.Mat:
        """DOLFINx's matrix of a bilinear form, on our communicator."""
        compiled = form if isinstance(form, fem.Form) else self.compile(form)
        assembled = dolfinx.fem.petsc.assemble_matrix(compiled)
        assembled.assemble()
        matrix = PETSc.Mat().createAIJ(
            assembled.sizes, self.components, csr=assembled.getValuesCSR(), comm=self.comm
        )
        assembled.destroy()
        return matrix

    def checked_load(self, L: Load) -> fem.Form | PETSc.Vec:
        """A load ready for assembly."""
        if isinstance(L, PETSc.Vec):
            with collective(self.comm):
                if not L:
                    raise SLODValueError("The load vector is destroyed. Keep its owner alive.")
                if L.local_size != self.dof_count:
                    raise SLODValueError(
                        f"The load vector is on another space than `a`: it has {L.local_size} "
                        f"entries on rank {self.comm.rank}, not {self.dof_count}. Assemble it "
                        "from a form on the FunctionSpace of `a`."
                    )
            return L
        if isinstance(L, ufl.ZeroBaseForm) or (isinstance(L, ufl.Form) and L.empty()):
            shape = self.space.ufl_element().reference_value_shape
            zero = fem.Constant(self.space.mesh, np.zeros(shape, dtype=default_scalar_type))
            L = ufl.inner(zero, ufl.TestFunction(self.space)) * ufl.dx
        if isinstance(L, ufl.Form):
            forms.require_arity(L, 1, "The load is not a linear form")
        elif not isinstance(L, fem.Form) or L.rank != 1:
            raise SLODTypeError(
                "The load must be a linear UFL form, a compiled linear form or a PETSc.Vec, "
                f"not this {type(L).__name__}."
            )
        forms.require_space(self.space, L, "The load")
        return L if isinstance(L, fem.Form) else self.compile(L)

    def load(self, L: Load) -> Floats:
        """The assembled load, zero at the Dirichlet dofs."""
        ready = self.checked_load(L)
        if isinstance(ready, fem.Form):
            vector = fem.assemble_vector(ready)
            vector.scatter_reverse(la.InsertMode.add)
            load = vector.array[: self.dof_count]
        else:
            load = ready.array_r.copy()
        load[self.fixed] = 0
        return self._finite(self._real(load, "The load"), "The load")

    def boundary_values(self) -> Floats:
        """The present values at the Dirichlet dofs. As in DOLFINx, the last condition wins."""
        for bc in self.bcs:
            bc.set(self._scratch)
        name = "The Dirichlet data"
        return self._finite(self._real(self._scratch[self.fixed], name), name, self.fixed)

    def values(self, u: fem.Function, name: str) -> Floats:
        """The dofs of a function of this space."""
        self.require_function(u, name)
        return self._finite(self._real(u.x.array[: self.dof_count], name), name)

    def require_function(self, u: fem.Function, name: str) -> None:
        """Refuse anything but a function of this space."""
        if not isinstance(u, fem.Function):
            raise SLODTypeError(f"{name} must be a dolfinx.fem.Function, not {type(u).__name__}.")
        if u.function_space != self.space:
            raise SLODValueError(f"{name} is on another space than `a`. Use that of `a`.")

    def function(self, values: Floats, u: fem.Function | None = None) -> fem.Function:
        """A function with these dofs, and its ghosts up to date."""
        u = fem.Function(self.space) if u is None else u
        u.x.array[: self.dof_count] = values
        u.x.scatter_forward()
        return u

    def cellwise_function(self, values: Floats) -> fem.Function:
        """A DG0 function of the solution's shape, from a row of values per cell."""
        shape = self.space.ufl_element().reference_value_shape
        u = fem.Function(fem.functionspace(self.space.mesh, ("DG", 0, shape)))
        dofs = u.function_space.dofmap.list[: self.geometry.count, 0]
        u.x.array.reshape(-1, self.components)[dofs] = values
        u.x.scatter_forward()
        return u

    @cached_property
    def _scratch(self) -> np.ndarray:
        size = self.node_count + self.space.dofmap.index_map.num_ghosts
        return np.zeros(size * self.components, dtype=default_scalar_type)

    def _digests(self) -> list[int]:
        coefficients = [function.x.array for function in self.a.coefficients()]
        constants = [constant.value for constant in self.a.constants()]
        return list(map(digest, [self.space.mesh.geometry.x, *coefficients, *constants]))

    def _broken_space(self, shape: tuple[int, ...]) -> fem.FunctionSpace:
        like = self.space.ufl_element().basix_element
        element = basix.ufl.element(
            like.family,
            like.cell_type,
            like.degree,
            like.lagrange_variant,
            discontinuous=True,
            shape=shape or None,
        )
        return fem.functionspace(self.space.mesh, element)

    def _real(self, values: np.ndarray, name: str) -> Floats:
        if not np.iscomplexobj(values):
            return values
        sizes = [np.abs(part).max(initial=0) for part in (values.real, values.imag)]
        real, imaginary = np.max(self.comm.allgather(sizes), axis=0)
        if imaginary > _REAL_ENOUGH * real:
            raise SLODValueError(
                f"{name} is complex, and SLOD solves real problems only. Complex loads and data "
                "can be solved for as two real ones; a complex form needs another solver."
            )
        return np.ascontiguousarray(values.real)

    def _finite(self, values: Floats, name: str, dofs: Ints | None = None) -> Floats:
        with collective(self.comm):
            if not np.isfinite(values.sum()):
                bad = int(np.argmin(np.isfinite(values)))
                node = (bad if dofs is None else dofs[bad]) // self.components
                raise SLODValueError(
                    f"{name} is NaN or infinite at {describe_point(self.node_points()[node])}. "
                    "Correct the values there."
                )
        return values
