"""Following a change of the coefficients: only the patches that hold it are solved again."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from dolfinx_slod.arrays import Bools, joined
from dolfinx_slod.construct import choice
from dolfinx_slod.construct.pipeline import Built, build, build_on, plan_for
from dolfinx_slod.construct.rebuild import rebuild
from dolfinx_slod.construct.setting import Setting
from dolfinx_slod.construct.tolerance import renew_to_tolerance
from dolfinx_slod.fem import checks
from dolfinx_slod.fem.discretization import Discretization
from dolfinx_slod.fem.elements import assemble_operator
from dolfinx_slod.linalg.communicator import collect_garbage
from dolfinx_slod.methods.table import METHODS
from dolfinx_slod.partition.graphs import within
from dolfinx_slod.patches.operator import BrokenOperator
from dolfinx_slod.solve.basis import Basis
from dolfinx_slod.solve.calibration import Calibration
from dolfinx_slod.solve.coarse_system import CoarseSystem
from dolfinx_slod.solve.matrices import mended_matrix

#: Up to this share of the fine cells, it pays to assemble those alone.
_FEW = 0.25


@dataclass(frozen=True)
class Change:
    """How the present problem differs from the one that a basis was made for.

    Attributes:
        setting: The present problem.
        cells: The number of coarse cells, on all ranks, whose matrices differ.
        changed: The owned ones among those.
        affected: The owned cells whose patches would now give other functions.
        share: The share of all cells that those are.
    """

    setting: Setting
    cells: int
    changed: Bools
    affected: Bools
    share: float


def has_changed(built: Built) -> bool:
    """Whether a coefficient, a constant or the mesh differs from the setting's. Collective."""
    fine = built.setting.fine
    return fine.comm.allreduce(fine.digest() != built.setting.digest, op=MPI.LOR)


def update(built: Built) -> tuple[Built, int]:
    """The space for the present coefficients, and how many cells changed. Collective."""
    change = find_change(built)
    if change is None:
        new = build_afresh(built)
        return new, _count_changed(built.setting.operator, new.setting.operator)
    return renew(built, change), change.cells


def find_change(built: Built) -> Change | None:
    """Assemble the present form. `None` means that nothing can be kept. Collective.

    That is so if the mesh has moved, or the operator is of another kind or zero elsewhere.
    """
    setting = built.setting
    fine = setting.fine
    collect_garbage(fine.comm)
    digest = fine.digest()
    if fine.comm.allreduce(digest.mesh != setting.digest.mesh, op=MPI.LOR):
        return None
    if fine.comm.allreduce(digest != setting.digest, op=MPI.LOR):
        operator = _assembled_in_part(setting) or _assembled_whole(setting)
        if operator is None:
            return None
        setting = setting.with_operator(operator)

    layout = setting.layout
    operator = setting.floating.anchored
    # The diagonal weighs the fluxes on a rim, so a change beside a patch affects it too.
    rescaled = layout.any_by_cell(built.made_for.diagonal != operator.diagonal)
    changed = _changed(built.made_for, operator)
    marked = np.full(layout.coarse.count, built.cramped)
    marked[joined(fine.comm.allgather(layout.coarse.owned[changed | rescaled]))] = True
    layers = np.zeros(layout.coarse.count, dtype=np.int64)
    layers[layout.coarse.owned] = built.solver.layers
    affected = within(layout.graph, marked, fine.comm.allreduce(layers))
    cells = fine.comm.allreduce(int(changed.sum()))
    return Change(setting, cells, changed, affected[layout.coarse.owned], float(affected.mean()))


def renew(built: Built, change: Change) -> Built:
    """The space that a new build would give; under `tol`, one that meets it. Collective."""
    setting = change.setting
    options = replace(built.options, periodic=False)
    layers = built.solver.layers
    if not change.share and built.made_for is built.setting.floating.anchored:
        same = replace(built.setting, digest=setting.digest, snapshot=setting.snapshot)
        return replace(built, setting=same)
    if not METHODS[options.method].cellwise:
        return build_on(setting, options, _first_layers(built))
    if channels := setting.sources.channels:
        channels = channels.renewed(setting.operator, change.changed)
        setting = setting.with_sources(setting.sources.degree, channels)
    if options.tol is not None:
        adapted = renew_to_tolerance(setting, options, built.basis, layers, change.affected)
        if adapted is None:
            return build_on(setting, options, _first_layers(built))
        return Built.of(setting, options, adapted.system, adapted.layers, adapted.gains)

    job = plan_for(setting, options, _first_layers(built)).job
    blocks = rebuild(setting, options, job, layers, change.affected, built.basis.blocks)
    basis = Basis(setting.layout, blocks, setting.operator.dtype)
    system = _mended_system(built, change, basis)
    if not options.iterated:
        system.check_health()
    new = Built.of(setting, options, system, layers)
    new.solver.control.take_gains(built.solver.control)
    return new


def keep_basis(built: Built, change: Change, calibration: Calibration | None) -> Built:
    """The old basis with the new operator: a preconditioner, and no more. Collective."""
    system = CoarseSystem(built.basis, change.setting.floating.anchored, None)
    kept = Built.of(change.setting, built.options, system, built.solver.layers)
    kept.solver.control.inherited = calibration
    return replace(kept, made_for=built.made_for)


def build_afresh(built: Built) -> Built:
    """A whole new build on the same coarse cells. Collective."""
    old = built.setting.fine
    options = replace(built.options, periodic=False)
    if options.tol is None:
        options = replace(options, layers=_first_layers(built))
    fine = Discretization(old.a, old.bcs, old.options)
    return build(fine, built.setting.layout.coarse.labelling, options)


def _assembled_in_part(setting: Setting) -> BrokenOperator | None:
    """The present operator, assembled only on the fine cells whose coefficients have changed.

    That takes few such cells, and matrices on them that are plainly as definite as before.
    """
    fine = setting.fine
    traits = setting.operator.traits
    cells = setting.snapshot.changed_cells() if traits.definite else None
    if cells is None or fine.comm.allreduce(len(cells)) > _FEW * fine.geometry.total:
        return None
    matrices = traits.sign * setting.assembler.element_matrices(fine.a, cells)
    touched = matrices.diagonal(axis1=1, axis2=2) != 0
    plain = np.isfinite(matrices).all() and all(checks.classify(matrices))
    if not fine.comm.allreduce(plain and np.array_equal(touched, setting.touched[cells]), MPI.LAND):
        return None
    return setting.operator.replaced(cells, matrices)


def _assembled_whole(setting: Setting) -> BrokenOperator | None:
    """The present operator, unless it is of another kind or zero in other places."""
    elements = assemble_operator(setting.fine, setting.assembler)
    same = elements.traits == setting.operator.traits
    same = same and np.array_equal(elements.touched, setting.touched)
    if not setting.fine.comm.allreduce(same, op=MPI.LAND):
        return None
    return BrokenOperator.gather(setting.layout, elements)


def _first_layers(built: Built) -> int:
    options = built.options
    if options.tol is not None:
        return choice.first_layers(built.setting.sources.degree, options.tol, options.layers)
    return built.setting.fine.comm.allreduce(int(built.solver.layers.max(initial=0)), op=MPI.MAX)


def _changed(old: BrokenOperator, new: BrokenOperator) -> Bools:
    """The owned cells whose matrices differ."""
    width = int(np.prod(new.matrices.shape[1:]))
    starts = [span.start * width for span in new.layout.element_spans]
    entries = (old.matrices != new.matrices).ravel()
    return np.logical_or.reduceat(entries, np.array(starts, dtype=np.int64))


def _count_changed(old: BrokenOperator, new: BrokenOperator) -> int:
    """How many cells differ between two builds: all, if they cannot be compared."""
    comm = new.layout.comm
    same_cells = np.array_equal(old.layout.coarse.owned, new.layout.coarse.owned)
    if not comm.allreduce(same_cells and old.traits.sign == new.traits.sign, op=MPI.LAND):
        return new.layout.coarse.count
    return comm.allreduce(int(_changed(old, new).sum()))


def _mended_system(built: Built, change: Change, basis: Basis) -> CoarseSystem:
    """The coarse system, with all entries kept that the change leaves as they are."""
    comm = basis.layout.comm
    operator = change.setting.floating.anchored
    fitting = built.made_for is built.setting.floating.anchored
    matrix = None
    if comm.allreduce(fitting and np.array_equal(basis.keys, built.basis.keys), op=MPI.LAND):
        renewed = basis.first + np.flatnonzero(change.affected[basis.owning_cells()])
        old = built.solver.system.matrix.matrix
        matrix = mended_matrix(old, basis, operator, joined(comm.allgather(renewed)))
    return CoarseSystem(basis, operator, built.options.solver, matrix)
