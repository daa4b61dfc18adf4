"""The build: form, coarse cells, patches, basis."""

import numpy as np

from dolfinx_slod.arrays import Ints
from dolfinx_slod.construct import feasibility
from dolfinx_slod.construct.rebuild import build_blocks
from dolfinx_slod.construct.tolerance import build_to_tolerance
from dolfinx_slod.fem.discretization import FineProblem
from dolfinx_slod.methods.job import SourceJob, group_leaders, uniform_layers
from dolfinx_slod.methods.stabilized import StabilizedJob
from dolfinx_slod.options import Options, SolverOptions
from dolfinx_slod.partition.broken import OwnedCells
from dolfinx_slod.partition.labels import Coarse, label_cells
from dolfinx_slod.partition.layout import Layout
from dolfinx_slod.patches.loop import Job
from dolfinx_slod.periodic.translation import TranslatingJob, require_periodic
from dolfinx_slod.resources import release_freed_memory
from dolfinx_slod.solve.basis import Basis
from dolfinx_slod.solve.floating import Floating
from dolfinx_slod.solve.solver import Solver


def build(
    fine: FineProblem, coarse: Coarse, options: Options, solver_options: SolverOptions
) -> Solver:
    """Build a space. Collective."""
    cells = gather_cells(fine, coarse)
    floating = Floating(cells)
    if options.tol is None:
        layers = uniform_layers(cells, options, options.layers or 2)
        basis = build_basis(cells, options, layers)
    else:
        basis, layers = build_to_tolerance(cells, floating, options, options.tol)
    release_freed_memory()
    solver = Solver(basis, floating, layers, solver_options, options.tol)
    if options.tol is None:  # With `tol`, the accuracy has been measured.
        solver.system.check_health()
    return solver


def gather_cells(fine: FineProblem, coarse: Coarse) -> OwnedCells:
    """Give each coarse cell to a rank, with its fine elements. Collective."""
    masses, free = fine.element_masses(), fine.comm.allreduce(fine.dof_count - len(fine.fixed))
    labelling = label_cells(fine.geometry, coarse, masses.sum(axis=1), free // fine.components)
    feasibility.require_room_for(len(labelling.originals), fine.components, free)
    return OwnedCells(fine, Layout(fine.geometry, labelling, masses.sum(axis=1)), masses)


def build_basis(cells: OwnedCells, options: Options, layers: Ints) -> Basis:
    """The basis of `options.method`, with these `layers` for the owned cells. Collective."""
    owned, leaders = cells.layout.owned, None
    active = np.ones(len(owned), dtype=bool)
    if options.method == "slod-grouped":
        positions = cells.layout.grid_positions("method='slod-grouped'")
        leaders = group_leaders(positions, max(cells.comm.allgather(layers.max(initial=0))))
        active = leaders[owned] == owned
    stabilized = options.method == "lod-stabilized"
    job: Job = StabilizedJob(cells) if stabilized else SourceJob(cells, options, leaders)
    if options.periodic:
        require_periodic(cells)
        job = TranslatingJob(job)
    return Basis(cells, build_blocks(cells, options, job, owned[active], layers[active]))
