"""Model problems, and the fine solution that SLOD is measured against."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from scipy.ndimage import gaussian_filter

import dolfinx_slod as slod

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
PREFIX = {} if dolfinx.__version__.startswith("0.9.") else {"petsc_options_prefix": "fine_"}
SOURCES = ("constant", "linear", "quadratic", "cubic")
DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def data_file(name):
    if not (DATA / name).exists():
        pytest.skip(f"the public data file {name} is not in ../shared/data")
    return DATA / name


def box(n, cell="quadrilateral", size=1.0, comm=MPI.COMM_WORLD, **options):
    dimension = DIMENSIONS[cell]
    n, size = np.broadcast_to(n, dimension).tolist(), np.broadcast_to(size, dimension)
    if dimension == 1:
        return mesh.create_interval(comm, n[0], [0.0, size[0]], **options)
    create = mesh.create_rectangle if dimension == 2 else mesh.create_box
    return create(comm, [np.zeros(dimension), size], n, mesh.CellType[cell], **options)


def random_values(n=128, dimension=2, seed=0):
    """With the defaults, the paper's coefficient."""
    return np.random.default_rng(seed).uniform(0.01, 1, (n,) * dimension)


def channel_values(contrast, seed=0):
    values = 1 + 99 * random_values(seed=seed)
    y, x = (np.indices(values.shape) + 0.5) / len(values)
    for s, t in ((x, y), (y, x)):
        values[(t > 0.5) & (t < 0.525) & (s > 0.025)] = contrast
        values[(t > 0.575) & (t < 0.6) & (s < 0.95)] = contrast
    return values


def constant(domain, value):
    return fem.Constant(domain, np.asarray(value, dtype=default_scalar_type))


def interpolate(V, f):
    function = fem.Function(V)
    function.interpolate(f)
    return function


def boundary_dofs(V, where=lambda x: np.ones(x.shape[1], dtype=bool)):
    dim = V.mesh.topology.dim - 1
    V.mesh.topology.create_connectivity(dim, dim + 1)
    return fem.locate_dofs_topological(V, dim, mesh.locate_entities_boundary(V.mesh, dim, where))


def clamp(V, *where):
    return fem.dirichletbc(fem.Function(V), boundary_dofs(V, *where))


def integrate(form):
    compiled = fem.form(form)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled)).real


@dataclass
class Problem:
    a: ufl.Form
    L: ufl.Form
    bcs: list = field(default_factory=list)
    coefficient: fem.Function = None

    @property
    def V(self):
        return self.a.arguments()[0].ufl_function_space()

    @property
    def mesh(self):
        return self.V.mesh

    @property
    def arguments(self):
        return ufl.TrialFunction(self.V), ufl.TestFunction(self.V)

    @cached_property
    def fine(self):
        return self.solve_fine(self.L)

    def solve_fine(self, L):
        return dolfinx.fem.petsc.LinearProblem(
            self.a, L, bcs=self.bcs, petsc_options=DIRECT, **PREFIX
        ).solve()

    def energy(self, u):
        return np.sqrt(abs(integrate(ufl.action(ufl.action(self.a, u), u))))

    def error(self, uh, fine=None):
        """The relative energy error."""
        fine = self.fine if fine is None else fine
        difference = fem.Function(self.V)
        difference.x.array[:] = fine.x.array - uh.x.array
        return self.energy(difference) / self.energy(fine)

    def value_error(self, uh, fine=None):
        """The largest error in a value, over the span of the fine solution."""
        exact = (self.fine if fine is None else fine).x.array
        own = [abs(uh.x.array - exact), exact.real, -exact.real]
        ends = self.mesh.comm.allgather([part.max(initial=-np.inf) for part in own])
        gap, high, minus_low = np.max(ends, axis=0)
        return gap / (high + minus_low)

    def space(self, coarse, layers=None, **options):
        return slod.SLODSpace(self.a, bcs=self.bcs, coarse=coarse, layers=layers, **options)

    def slod_error(self, coarse, layers=None, **options):
        return self.error(self.space(coarse, layers, **options).solve(self.L, check=False))

    def cellwise_load(self, space, values):
        """The load of a source with the given value on each coarse cell."""
        shape = self.V.ufl_element().reference_value_shape
        f = fem.Function(fem.functionspace(self.mesh, ("DG", 0, shape)))
        by_cell = np.asarray(values)[space.partition.labels]
        f.x.array[: by_cell.size] = by_cell.ravel()
        return ufl.inner(f, self.arguments[1]) * ufl.dx


def diffusion(domain, values=None, degree=1):
    """-div A grad u = 1 with u = 0 on the boundary."""
    V = fem.functionspace(domain, ("Lagrange", degree))
    values = np.ones((1,) * domain.geometry.dim) if values is None else values
    A = values if isinstance(values, fem.Function) else slod.coefficient_from_array(domain, values)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = A * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return Problem(a, ufl.inner(constant(domain, 1), v) * ufl.dx, [clamp(V)], A)


def elasticity(domain, values, degree=1):
    """A clamped body under its own weight, with both Lamé parameters equal to `values`."""
    d = domain.geometry.dim
    V = fem.functionspace(domain, ("Lagrange", degree, (d,)))
    A = slod.coefficient_from_array(domain, values)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    strain = ufl.sym(ufl.grad(u))
    stress = A * (2 * strain + ufl.tr(strain) * ufl.Identity(d))
    a = ufl.inner(stress, ufl.sym(ufl.grad(v))) * ufl.dx
    return Problem(a, ufl.inner(constant(domain, -np.eye(d)[-1]), v) * ufl.dx, [clamp(V)], A)


def paper(n=128, **options):
    return diffusion(box(n), random_values(min(n, 128)), **options)


def channels(contrast, seed=0):
    return diffusion(box(128), channel_values(contrast, seed))


def spe10():
    values = slod.read_grid(data_file("spe10_layer85.txt"))
    return diffusion(box((60, 220), size=(1200.0, 2200.0)), values)


def berea(contrast, n=400):
    pores = slod.read_grid(data_file("berea_slice.png"))[:n, :n] > 0
    return diffusion(box(n), np.where(pores, contrast, 1.0))


def triangulation(points, triangles, comm=MPI.COMM_WORLD, degree=1):
    import basix.ufl

    element = basix.ufl.element("Lagrange", "triangle", degree, shape=(points.shape[1],))
    cells = np.asarray(triangles if comm.rank == 0 else triangles[:0], dtype=np.int64)
    x = points if comm.rank == 0 else points[:0]
    return mesh.create_mesh(comm, cells=cells, x=x, e=ufl.Mesh(element))


def polar_mesh(place, degree=1):
    """A periodic grid of triangles, mapped by `place(turn, across)`, of geometric `degree`."""
    around, across = 64, 16
    i, j = np.indices((around, across)).reshape(2, -1) * degree
    corners = np.array([[(0, 0), (1, 0), (1, 1)], [(0, 0), (1, 1), (0, 1)]]) * degree
    if degree == 2:
        corners = np.concatenate([corners, (corners[:, [1, 0, 0]] + corners[:, [2, 2, 1]]) // 2], 1)
    rows = across * degree + 1
    turns, steps = i[:, None, None] + corners[..., 0], j[:, None, None] + corners[..., 1]
    cells = (turns % (around * degree) * rows + steps).reshape(-1, corners.shape[1])
    t, s = np.indices((around * degree, rows)).reshape(2, -1)
    points = np.column_stack(place(2 * np.pi * t / (around * degree), s / (rows - 1)))
    return triangulation(points, cells, MPI.COMM_WORLD, degree)


def spe11a():
    """The mesh with each triangle cut into four, and a permeability for each facies."""
    import meshio

    file = meshio.gmsh.read(data_file("spe11a.msh"))
    triangles, facies = (
        file.cells_dict["triangle"],
        file.cell_data_dict["gmsh:physical"]["triangle"],
    )
    edges, middle = np.unique(
        np.sort(triangles[:, [[1, 2], [0, 2], [0, 1]]].reshape(-1, 2)), axis=0, return_inverse=True
    )
    nodes = np.hstack([triangles, len(file.points) + middle.reshape(-1, 3)])
    points = np.vstack([file.points, file.points[edges].mean(axis=1)])[:, :2]
    domain = triangulation(points, nodes[:, [0, 5, 4, 1, 3, 5, 2, 4, 3, 3, 4, 5]].reshape(-1, 3))
    A = fem.Function(fem.functionspace(domain, ("DG", 0)))
    permeability = np.array([4e-11, 5e-10, 1e-9, 2e-9, 4e-9, 1e-8, 1e-12])[facies - 1]
    A.x.array[:] = permeability[domain.topology.original_cell_index // 4]
    return diffusion(domain, A)


def inclusions(n, value, seed):
    """Thirty thin ellipses of this value, at random places and angles, in a background of 1."""
    rng, values = np.random.default_rng(seed), np.ones((n, n))
    y, x = (np.indices(values.shape) + 0.5) / n
    for cx, cy, turn, length in rng.random((30, 4)):
        z = (x - cx + 1j * (y - cy)) * np.exp(1j * np.pi * turn)
        values[np.hypot(z.real / (0.03 + 0.15 * length), z.imag / 0.02) < 1] = value
    return values


def lognormal(seed):
    field = gaussian_filter(np.random.default_rng(seed).normal(size=(96, 96)), (1.5, 6))
    return diffusion(box(96), 10 ** (1.3 * field / field.std()))


#: High contrast, each with its `coarse`.
HARD_CASES = {
    "channels 1e4": lambda: (channels(1e4), (16, 16)),
    "channels 1e7": lambda: (channels(1e7), (16, 16)),
    "SPE10": lambda: (spe10(), (12, 22)),
    "SPE11a": lambda: (spe11a(), 256),
    "Berea 1e2": lambda: (berea(1e2, 200), (10, 10)),
    "Berea 1e6": lambda: (berea(1e6, 200), (10, 10)),
    "elastic inclusions 1e4": lambda: (elasticity(box(48), inclusions(48, 1e4, 14)), (8, 8)),
    "lognormal": lambda: (lognormal(11), (12, 12)),
    "inclusions 1e6": lambda: (diffusion(box(96, "triangle"), inclusions(96, 1e6, 12)), 140),
    "inclusions 1e-6": lambda: (diffusion(box(96), inclusions(96, 1e-6, 13)), (12, 12)),
}
